//! Forward auth and the public keys, for applications in other languages.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{header, request::Parts},
    response::IntoResponse,
    routing::{any, get},
};
use tenantry_router_http::{Frontend, Refusal, caller_headers};

pub(crate) fn routes<S>(frontend: Arc<Frontend>) -> Router<S> {
    // Some proxies ask with the method of the request that they hold.
    Router::new().route("/auth/v1/check", any(check)).route("/.well-known/jwks.json", get(keys)).with_state(frontend)
}

async fn check(State(frontend): State<Arc<Frontend>>, request: Parts) -> Result<impl IntoResponse, Refusal> {
    let query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let permissions: Vec<_> = query.filter(|(name, _)| name == "permission").map(|(_, value)| value).collect();
    let caller = frontend.check(&request, &permissions).await?;
    // Each is sent even when empty, so that a proxy that copies it overwrites the client's own.
    let identity = caller_headers(&caller).map(|(name, value)| (name, value.unwrap_or_default()));
    Ok((identity, [(header::CACHE_CONTROL, "no-store")], ()))
}

async fn keys(State(frontend): State<Arc<Frontend>>) -> Result<impl IntoResponse, Refusal> {
    let keys = frontend.pipeline.cache.snapshot().await?.platform.keys.clone();
    Ok(([(header::CACHE_CONTROL, "max-age=60")], Json(keys)))
}
