//! TLS and plain HTTP on one port, and who may use the latter.

use std::{io, net::SocketAddr, sync::Arc};

use axum::{
    extract::{ConnectInfo, Request, State},
    http::StatusCode,
    middleware::Next,
    response::Response,
};
use ipnet::IpNet;
use tenantry_router_core::Certificate;
use tenantry_router_http::{Encrypted, Refusal};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::socket::Socket;

/// The type of TLS's first record. No HTTP method starts with it.
const HANDSHAKE: u8 = 0x16;

/// The TLS stream is boxed, so that plain connections do not pay for its size.
pub(super) type Stream = Either<Socket, Box<TlsStream<Socket>>>;

/// Shakes hands if there is a certificate and the client opens with TLS.
pub(super) async fn negotiate(socket: Socket, certificate: Option<&Certificate>) -> io::Result<Stream> {
    match certificate {
        Some(certificate) if socket.first_byte().await? == HANDSHAKE => {
            Ok(Either::Right(Box::new(Box::pin(certificate.for_http().accept(socket)).await?)))
        }
        _ => Ok(Either::Left(socket)),
    }
}

/// Refuses plain HTTP that may have crossed a network. A probe sends no secret, and often cannot speak TLS.
pub(crate) async fn require_tls(
    State(trusted_proxies): State<Arc<[IpNet]>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let peer = peer.ip().to_canonical();
    let is_near = peer.is_loopback() || trusted_proxies.iter().any(|proxies| proxies.contains(&peer));
    if is_near || request.extensions().get::<Encrypted>().is_some() || request.uri().path() == "/readyz" {
        return Ok(next.run(request).await);
    }
    let message = "use https:// on this port: plain HTTP is served only to loopback and TENANTRY_TRUSTED_PROXIES";
    Err(Refusal::new(StatusCode::FORBIDDEN, "tls_required", message))
}

#[cfg(test)]
mod tests {
    use axum::{Router, body::Body, middleware::from_fn_with_state};
    use tower::ServiceExt;

    use super::*;

    /// Not with sockets, because a test can count on no address but loopback.
    #[tokio::test]
    async fn plain_http_is_for_loopback_trusted_proxies_and_probes() {
        let proxies: Arc<[IpNet]> = Arc::new(["10.0.0.0/8".parse().unwrap()]);
        let routes = Router::new().fallback(async || ()).layer(from_fn_with_state(proxies, require_tls));
        for (peer, path, is_encrypted, status) in [
            ("192.0.2.1:1", "/a", false, 403),
            ("192.0.2.1:1", "/a", true, 200),
            ("192.0.2.1:1", "/readyz", false, 200),
            ("10.1.2.3:1", "/a", false, 200),
            ("[::ffff:127.0.0.1]:1", "/a", false, 200),
        ] {
            let request = Request::get(path).header("x-forwarded-proto", "https").header("x-forwarded-for", "10.0.0.1");
            let request = request.extension(ConnectInfo(peer.parse::<SocketAddr>().unwrap()));
            let request = if is_encrypted { request.extension(Encrypted) } else { request };
            let response = routes.clone().oneshot(request.body(Body::empty()).unwrap()).await.unwrap();
            assert_eq!(response.status(), status, "{peer} {path}");
        }
    }
}
