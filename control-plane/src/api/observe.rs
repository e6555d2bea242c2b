//! Gives each request an id, a span, a line in the log and a place in the metrics.

use std::time::Instant;

use axum::{
    extract::Request,
    http::{HeaderValue, Method},
    middleware::Next,
    response::Response,
};
use tracing::{Instrument, field::Empty};
use uuid::Uuid;

pub(super) async fn request(listener: &'static str, request: Request, next: Next) -> Response {
    let is_plain =
        |id: &&str| id.len() <= 100 && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte));
    let given = request.headers().get("x-request-id").and_then(|id| id.to_str().ok()).filter(is_plain);
    let request_id = given.map_or_else(|| Uuid::new_v4().to_string(), str::to_owned);
    let span = tracing::info_span!("request", request_id, tenant_id = Empty);
    let (method, uri, started) = (request.method().clone(), request.uri().clone(), Instant::now());

    let mut response = next.run(request).instrument(span.clone()).await;

    let (status, elapsed) = (response.status(), started.elapsed());
    // The query string is left out: it holds users' data.
    let (path, code, milliseconds) = (uri.path(), status.as_u16(), elapsed.as_millis() as u64);
    let is_change = listener == "admin" && method != Method::GET && !path.starts_with("/v1/router/");
    if path != "/readyz" && (is_change || status.is_client_error() || status.is_server_error()) {
        tracing::info!(target: "requests", parent: &span, listener, %method, path, status = code, milliseconds);
    } else {
        tracing::debug!(target: "requests", parent: &span, listener, %method, path, status = code, milliseconds);
    }
    let class = ["1xx", "2xx", "3xx", "4xx", "5xx"][usize::from(code / 100).clamp(1, 5) - 1];
    metrics::histogram!("tenantry_request_seconds", "listener" => listener, "status" => class).record(elapsed);
    if let Ok(id) = HeaderValue::try_from(request_id) {
        response.headers_mut().insert("x-request-id", id);
    }
    response
}
