//! The headers that the router and the control plane read and write in the same way.

use std::time::Duration;

use axum::{
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};

/// The token of an `Authorization: Bearer` header.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// The id that came with a request, if it is fit for a log.
pub fn request_id(headers: &HeaderMap) -> Option<&str> {
    let is_plain = |id: &&str| {
        (1..=100).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    headers.get("x-request-id").and_then(|id| id.to_str().ok()).filter(is_plain)
}

/// The method of the request that a proxy is asking about. The header can only make a request count as less safe.
pub fn intended_method(request: &Parts) -> Method {
    let forwarded = request.headers.get("x-forwarded-method").filter(|_| request.method.is_safe());
    forwarded.map_or_else(|| request.method.clone(), |name| Method::from_bytes(name.as_bytes()).unwrap_or(Method::POST))
}

/// Adds the header that a refusal's status calls for. `wait` is for `Retry-After`, which is a second at least.
pub fn add_status_headers(mut response: Response, wait: Duration) -> Response {
    let (name, value) = match response.status() {
        StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            (header::RETRY_AFTER, (wait.as_secs_f64().ceil() as u64).max(1).into())
        }
        _ => return response,
    };
    response.headers_mut().insert(name, value);
    response
}
