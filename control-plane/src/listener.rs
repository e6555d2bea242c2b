//! Accepts connections and speaks HTTP/1 and HTTP/2 on them. `axum::serve` would wait for headers for ever.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use axum::{Router, extract::ConnectInfo, http::Request, serve::Listener};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::{conn::auto::Builder, graceful::GracefulShutdown},
    service::TowerToHyperService,
};
use tokio::{
    net::{TcpListener, TcpSocket},
    time::sleep,
};
use tower::ServiceExt;

use crate::app::App;

pub fn listen(address: SocketAddr, variable: &str) -> anyhow::Result<TcpListener> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    open().map_err(|error| {
        anyhow::anyhow!("cannot listen on {address}: {error}; free it, or set {variable} to another address")
    })
}

/// Ends once the process is stopping and the requests in flight are answered.
pub async fn serve(app: Arc<App>, mut listener: TcpListener, routes: Router) {
    let patience = app.settings.header_timeout;
    let mut http = Builder::new(TokioExecutor::new());
    http.http1().timer(TokioTimer::new()).header_read_timeout(patience);
    // A client that stalls within its headers cannot answer a ping.
    http.http2().timer(TokioTimer::new()).keep_alive_interval(patience).keep_alive_timeout(patience);
    let connections = GracefulShutdown::new();
    while let Some((socket, peer)) = app.stopping.run_until_cancelled(Listener::accept(&mut listener)).await {
        let _ = socket.set_nodelay(true);
        let has_asked = Arc::new(AtomicBool::new(false));
        let (routes, asks) = (routes.clone(), has_asked.clone());
        let service = tower::service_fn(move |mut request: Request<_>| {
            asks.store(true, Relaxed);
            request.extensions_mut().insert(ConnectInfo(peer));
            routes.clone().oneshot(request)
        });
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(service));
        let connection = connections.watch(connection.into_owned());
        // hyper's timers start only once the first bytes have shown which version this is.
        let silence = async move {
            sleep(patience).await;
            if has_asked.load(Relaxed) {
                std::future::pending::<()>().await;
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = silence => {}
            }
        });
    }
    drop(listener);
    connections.shutdown().await;
}
