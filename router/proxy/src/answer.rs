//! The body of the application's answer, on its way to the client.

use std::time::Duration;

use axum::{
    BoxError,
    body::Body,
    http::{HeaderMap, header},
};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

pub(crate) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
    kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("text/event-stream"))
}

/// Server-sent events may pause for any time. They end in order at `end`, upon which a browser reconnects.
pub(crate) fn events(body: Body, end: impl Future<Output = ()> + Send + 'static) -> Body {
    Body::from_stream(body.into_data_stream().take_until(end))
}

/// Fails once the application has sent nothing for `limit`, so that the client cannot take a part for the whole.
pub(crate) fn download(body: Body, limit: Duration) -> Body {
    let pieces = stream::try_unfold(body.into_data_stream(), move |mut pieces| async move {
        let piece = timeout(limit, pieces.next()).await.map_err(BoxError::from);
        let piece = piece.and_then(|piece| Ok(piece.transpose()?)).inspect_err(|cause| {
            tracing::warn!(%cause, "an answer of the application at TENANTRY_UPSTREAM broke off");
            metrics::counter!("tenantry_upstream_broken_answers_total").increment(1);
        })?;
        Ok::<_, BoxError>(piece.map(|piece| (piece, pieces)))
    });
    Body::from_stream(pieces)
}
