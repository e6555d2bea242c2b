//! Lets an operator through to a route that their powers cover, and puts what they do there in the audit log.

use aws_lc_rs::digest;
use axum::http::HeaderMap;

/// The bearer token, or nothing.
pub fn bearer(headers: &HeaderMap) -> &str {
    tenantry_router::internal::bearer(headers).unwrap_or_default()
}

pub fn token_hash(token: &str) -> Vec<u8> {
    digest::digest(&digest::SHA256, token.as_bytes()).as_ref().to_vec()
}
