//! A WebSocket: its handshake's headers, and then bytes in both directions, unread.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderValue, Method, Version, header, request::Parts};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{self, AsyncWriteExt},
    time::timeout,
};

use crate::headers::items;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// No other upgrade is passed on. After one to `h2c`, a client could send the application requests that nobody checks.
pub(crate) fn is_upgrade(headers: &HeaderMap) -> bool {
    items(headers, header::UPGRADE) == ["websocket"]
}

/// The client's connection, if the request opens a WebSocket.
pub(crate) fn take_upgrade(request: &mut Parts) -> Option<OnUpgrade> {
    let upgrade = request.extensions.remove::<OnUpgrade>()?;
    let is_handshake = request.method == Method::GET
        && request.version == Version::HTTP_11
        && is_upgrade(&request.headers)
        && items(&request.headers, header::CONNECTION).iter().any(|item| item == "upgrade");
    is_handshake.then_some(upgrade)
}

pub(crate) fn add_upgrade(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Copies until either side closes, or until `end`.
pub(crate) async fn tunnel(client: OnUpgrade, upstream: OnUpgrade, end: impl Future<Output = ()>) {
    let Ok((client, upstream)) = tokio::try_join!(client, upstream) else { return };
    let (mut from_client, mut to_client) = io::split(TokioIo::new(client));
    let (mut from_upstream, mut to_upstream) = io::split(TokioIo::new(upstream));
    let open = metrics::gauge!("tenantry_websockets_open");
    open.increment(1);
    tokio::select! {
        _ = io::copy(&mut from_client, &mut to_upstream) => {}
        _ = io::copy(&mut from_upstream, &mut to_client) => {}
        () = end => {}
    }
    let _ = timeout(CLOSE_TIMEOUT, async { tokio::join!(to_client.shutdown(), to_upstream.shutdown()) }).await;
    open.decrement(1);
}
