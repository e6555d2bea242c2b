//! Forward auth and the public keys, for applications in other languages.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header, request::Parts},
    response::IntoResponse,
    routing::{any, get},
};
use tenantry_protocol::Pattern;
use tenantry_router_core::RouteError;
use tenantry_router_http::{Frontend, Refusal, intended_method};

pub(crate) fn routes<S>(frontend: Arc<Frontend>) -> Router<S> {
    // Some proxies ask with the method of the request that they hold.
    Router::new().route("/auth/v1/check", any(check)).route("/.well-known/jwks.json", get(keys)).with_state(frontend)
}

async fn check(State(frontend): State<Arc<Frontend>>, request: Parts) -> Result<impl IntoResponse, Refusal> {
    let mut caller = frontend.caller(&request).await?;
    let query = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let permissions: Vec<_> = query.filter(|(name, _)| name == "permission").map(|(_, value)| value).collect();
    if permissions.is_empty() {
        caller = caller.reject_guest()?;
    }
    // The service behind the proxy has connections of its own, on which we cannot enforce it.
    if caller.is_read_only() && !intended_method(&request).is_safe() {
        return Err(RouteError::read_only().into());
    }
    for permission in permissions {
        if !permission.parse::<Pattern>().is_ok_and(|pattern| pattern.is_exact()) {
            let message = "a permission is feature.action, such as orders.view, with no wildcard";
            return Err(Refusal::new(StatusCode::FORBIDDEN, "bad_permission", message));
        }
        caller.require(permission.trim())?;
    }
    // Each is sent even when empty, so that a proxy that copies it overwrites the client's own.
    let headers = [
        ("x-tenant-id", Some(caller.tenant().id().to_string())),
        ("x-tenant-slug", Some(caller.tenant().slug().to_string())),
        ("x-user-id", caller.user_id().map(|id| id.to_string())),
        ("x-user-rank", caller.rank().map(|rank| rank.as_str().to_owned())),
        ("x-site-id", caller.site().map(|site| site.id.to_string())),
        ("x-site-level", caller.site_level().map(|level| level.as_str().to_owned())),
        ("x-actor-id", caller.operator().map(str::to_owned)),
        ("cache-control", Some("no-store".to_owned())),
    ];
    Ok(headers.map(|(name, value)| (name, value.unwrap_or_default())))
}

async fn keys(State(frontend): State<Arc<Frontend>>) -> Result<impl IntoResponse, Refusal> {
    let keys = frontend.pipeline.cache.snapshot().await?.platform.keys.clone();
    Ok(([(header::CACHE_CONTROL, "max-age=60")], Json(keys)))
}
