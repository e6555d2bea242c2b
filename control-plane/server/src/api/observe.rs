//! Gives each request an id, a span, a line in the log and a place in the metrics.

use std::time::Instant;

use axum::{
    extract::{MatchedPath, Request},
    http::{HeaderName, HeaderValue, Method},
    middleware::Next,
    response::Response,
};
use tracing::{Instrument, field::Empty};
use uuid::Uuid;

use crate::monitoring::traces;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub(crate) async fn request(listener: &'static str, mut request: Request, next: Next) -> Response {
    let given = tenantry_router_http::request_id(request.headers());
    let request_id = given.map_or_else(|| Uuid::new_v4().to_string(), str::to_owned);
    let id_header = HeaderValue::try_from(&request_id).expect("an id is plain text");
    request.headers_mut().insert(REQUEST_ID, id_header.clone());
    let method = request.method().clone();
    let uri = request.uri().clone();
    let started = Instant::now();

    let route = request.extensions().get::<MatchedPath>().cloned();
    // Probes and the renewals of embedded routers would outnumber all other traces.
    let span = if matches!(uri.path(), "/readyz" | "/metrics" | "/v1/router/leases" | "/v1/router/usage") {
        tracing::info_span!(target: traces::CHORES, "request", request_id)
    } else {
        let span = tracing::info_span!(target: "tenantry::requests", "request", request_id, tenant_id = Empty, trace_id = Empty, otel.kind = Empty);
        traces::begin_request(&span, listener, &method, route.as_ref().map(MatchedPath::as_str), request.headers());
        span
    };
    let mut response = next.run(request).instrument(span.clone()).await;
    traces::end_request(&span, response.status());

    let status = response.status();
    let elapsed = started.elapsed();
    // The query string is left out, and so is an email in the path: they are users' data.
    let path = route.as_ref().map(MatchedPath::as_str).filter(|route| route.contains("{user}")).unwrap_or(uri.path());
    let code = status.as_u16();
    let milliseconds = elapsed.as_millis() as u64;
    let is_change = listener == "admin" && method != Method::GET && !path.starts_with("/v1/router/");
    if path != "/readyz" && (is_change || status.is_client_error() || status.is_server_error()) {
        tracing::info!(target: "requests", parent: &span, listener, %method, path, status = code, milliseconds);
    } else {
        tracing::debug!(target: "requests", parent: &span, listener, %method, path, status = code, milliseconds);
    }
    let class = ["1xx", "2xx", "3xx", "4xx", "5xx"][usize::from(code / 100).clamp(1, 5) - 1];
    metrics::histogram!("tenantry_request_seconds", "listener" => listener, "status" => class).record(elapsed);
    response.headers_mut().insert(REQUEST_ID, id_header);
    response
}
