//! A request's body on its way to the application, and whose turn it is, so that a delay is blamed on the right side.

use std::time::Duration;

use axum::{
    body::{Body, HttpBody},
    http::{HeaderMap, HeaderValue, StatusCode, header},
};
use futures_util::{StreamExt, stream};
use tenantry_router_http::Refusal;
use tokio::{sync::watch, time::timeout};

enum Turn {
    Client,
    Upstream,
    Failed(Refusal),
}

pub(crate) struct Upload(watch::Sender<Turn>);

impl Upload {
    /// Returns the body to send, and adds its framing to `headers`: the client's own is never copied.
    pub(crate) fn start(body: Body, headers: &mut HeaderMap, stall_timeout: Duration) -> (Self, Body) {
        let turn = watch::Sender::new(Turn::Upstream);
        if body.is_end_stream() {
            return (Self(turn), Body::empty());
        }
        match body.size_hint().exact() {
            Some(length) => headers.insert(header::CONTENT_LENGTH, length.into()),
            None => headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let pieces = stream::unfold((body.into_data_stream(), turn.clone()), move |(mut pieces, turn)| async move {
            turn.send_replace(Turn::Client);
            let piece = match timeout(stall_timeout, pieces.next()).await {
                Ok(piece) => piece.transpose().map_err(|error| {
                    Refusal::new(StatusCode::BAD_REQUEST, "bad_body", format!("the body did not arrive whole: {error}"))
                }),
                Err(_) => {
                    let message = format!("no more of the body arrived for {} s", stall_timeout.as_secs());
                    Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, "body_timeout", message))
                }
            };
            turn.send_replace(piece.as_ref().map_or_else(|refusal| Turn::Failed(refusal.clone()), |_| Turn::Upstream));
            Some((piece.transpose()?, (pieces, turn)))
        });
        (Self(turn), Body::from_stream(pieces.fuse()))
    }

    /// Why the body broke off, if it was the client's doing.
    pub(crate) fn failure(&self) -> Option<Refusal> {
        match &*self.0.borrow() {
            Turn::Failed(refusal) => Some(refusal.clone()),
            Turn::Client | Turn::Upstream => None,
        }
    }

    /// Returns once the application has had its turn for `limit` at a stretch.
    pub(crate) async fn upstream_silent_for(&self, limit: Duration) {
        let mut turn = self.0.subscribe();
        while timeout(limit, turn.changed()).await.is_ok() || matches!(*turn.borrow(), Turn::Client) {}
    }
}
