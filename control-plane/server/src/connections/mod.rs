//! Accepts connections and speaks TLS, HTTP/1 and HTTP/2 on them. `axum::serve` would wait for headers for ever.

mod encryption;
mod escaped;
mod socket;
mod target;

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{
    Router,
    body::HttpBody,
    extract::ConnectInfo,
    http::{Request, Version, header},
    response::Response,
    serve::Listener,
};
use futures_util::TryFutureExt;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::{conn::auto::Builder, graceful::GracefulShutdown},
    service::TowerToHyperService,
};
use tenantry_router_core::Certificate;
use tenantry_router_http::{Encrypted, SMALL_ANSWER_BYTES, with_stall_timeout};
use tokio::{
    net::{TcpListener, TcpSocket},
    time::sleep,
};
use tokio_util::either::Either;
use tower::ServiceExt;

pub(crate) use self::encryption::require_tls;
use self::{
    escaped::Escaped,
    socket::{Client, Socket},
};
use crate::app::App;

/// The most concurrent requests on one HTTP/2 connection.
const STREAMS: u32 = 200;
/// The flow-control window of each stream.
const STREAM_WINDOW: u32 = 64 << 10;

pub fn listen(address: SocketAddr, variable: &str) -> anyhow::Result<TcpListener> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it. Nothing else notices that the client of a quiet stream is gone.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    open().map_err(|error| {
        anyhow::anyhow!("cannot listen on {address}: {error}; free it, or set {variable} to another address")
    })
}

/// Ends once the process is stopping and the requests in flight are answered.
pub async fn serve(app: Arc<App>, mut listener: TcpListener, certificate: Option<Arc<Certificate>>, routes: Router) {
    let patience = app.settings.header_timeout;
    let mut http = Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new()).header_read_timeout(patience);
    // A client that stalls within its headers cannot answer a ping.
    http.http2().timer(TokioTimer::new()).keep_alive_interval(patience).keep_alive_timeout(patience);
    // The connection's window covers all its streams, so bodies waiting for memory cannot block one that has it.
    http.http2()
        .max_concurrent_streams(STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAMS * STREAM_WINDOW)
        .max_send_buf_size(SMALL_ANSWER_BYTES);
    let http = Arc::new(http);
    let connections = GracefulShutdown::new();
    while let Some((socket, peer)) = app.stopping.run_until_cancelled(Listener::accept(&mut listener)).await {
        let client = Client::new(app.settings.stall_timeout);
        let socket = Socket::new(socket, client.clone());
        let routes = routes.clone();
        let asker = client.clone();
        let http = http.clone();
        let certificate = certificate.clone();
        let stopping = app.stopping.clone();
        let watcher = connections.watcher();
        let connection = async move {
            let negotiated = stopping.run_until_cancelled(encryption::negotiate(socket, certificate.as_deref())).await;
            let stream = match negotiated {
                Some(Ok(stream)) => stream,
                Some(Err(error)) => return tracing::debug!(%peer, %error, "a TLS handshake has failed"),
                None => return,
            };
            let is_encrypted = matches!(stream, Either::Right(_));
            let service = tower::service_fn(move |mut request: Request<_>| {
                asker.has_asked.store(true, Relaxed);
                request.extensions_mut().insert(ConnectInfo(peer));
                if is_encrypted {
                    request.extensions_mut().insert(Encrypted);
                }
                let client = asker.clone();
                let version = request.version();
                routes.clone().oneshot(request).map_ok(move |response| watched(response, &client, version))
            });
            let stream = TokioIo::new(Escaped::new(stream));
            let _ = watcher.watch(http.serve_connection_with_upgrades(stream, TowerToHyperService::new(service))).await;
        };
        // hyper's timers start only after the handshake, once the first bytes have shown which version this is.
        let silence = async move {
            sleep(patience).await;
            if client.has_asked.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                () = connection => {}
                () = silence => {}
            }
        });
    }
    drop(listener);
    connections.shutdown().await;
}

/// Adds a stall timeout to a response. In HTTP/2 a client can leave one stream unread while its socket stays active.
fn watched(response: Response, client: &Client, version: Version) -> Response {
    let is_small = response.body().size_hint().upper().is_some_and(|size| size <= SMALL_ANSWER_BYTES as u64);
    let is_lines =
        !is_small && response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/x-ndjson");
    client.reads_lines.store(is_lines, Relaxed);
    if is_small || version != Version::HTTP_2 {
        return response;
    }
    response.map(|body| with_stall_timeout(body, client.patience(is_lines)))
}
