//! Small rules of HTTP that the router and the control plane share.

use std::time::Duration;

use axum::{
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::Response,
};

/// The token of an `Authorization: Bearer` header.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Adds the header that a refusal's status calls for. `wait` is for `Retry-After`, which is a second at least.
pub fn with_advice(mut response: Response, wait: Duration) -> Response {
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

/// A client for one address. Plain HTTP reads no certificates, which is slow and may find none, and uses no proxy,
/// through which secrets would pass in the clear.
pub fn client_for(url: &str) -> reqwest::ClientBuilder {
    let client = reqwest::Client::builder();
    if url.starts_with("http:") { client.tls_certs_only([]).no_proxy() } else { client }
}
