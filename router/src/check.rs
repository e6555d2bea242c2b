//! The door for other languages: forward auth, and the public keys.

use axum::{
    Json, Router,
    extract::State,
    http::{header, request::Parts},
    response::IntoResponse,
    routing::{any, get},
};

use crate::{Refusal, Tenancy};

pub(crate) fn routes() -> Router<Tenancy> {
    // Some proxies ask with the method of the request that they hold.
    Router::new().route("/auth/v1/check", any(check)).route("/.well-known/jwks.json", get(keys))
}

async fn check(State(tenancy): State<Tenancy>, request: Parts) -> Result<impl IntoResponse, Refusal> {
    let tenant = tenancy.caller(&request).await?.tenant;
    Ok([
        ("x-tenant-id", tenant.id().to_string()),
        ("x-tenant-slug", tenant.slug().to_string()),
        // Sent even when empty, so that a proxy that copies it overwrites the client's own.
        ("x-user-id", String::new()),
        ("cache-control", "no-store".to_owned()),
    ])
}

async fn keys(State(tenancy): State<Tenancy>) -> Result<impl IntoResponse, Refusal> {
    let keys = tenancy.0.cache.site().await?.platform.keys.clone();
    Ok(([(header::CACHE_CONTROL, "max-age=60")], Json(keys)))
}
