use std::sync::Arc;

use aws_lc_rs::{constant_time, digest};
use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::Response,
};

use crate::{
    app::App,
    error::{ApiError, Result},
};

/// The bearer token, or nothing.
pub fn bearer(headers: &HeaderMap) -> &str {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    value.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim())
}

pub fn token_hash(token: &str) -> Vec<u8> {
    digest::digest(&digest::SHA256, token.as_bytes()).as_ref().to_vec()
}

pub(super) async fn operator(State(app): State<Arc<App>>, request: Request, next: Next) -> Result<Response> {
    let [given, expected] = [bearer(request.headers()), app.admin_token.expose().trim()].map(token_hash);
    if constant_time::verify_slices_are_equal(&given, &expected).is_err() {
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", "the operator's token is missing or wrong")
            .help("send the server's TENANTRY_ADMIN_TOKEN as `Authorization: Bearer`; the command line reads it from TENANTRY_TOKEN"));
    }
    Ok(next.run(request).await)
}
