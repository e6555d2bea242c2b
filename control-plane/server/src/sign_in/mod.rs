//! `/auth/v1`: what a tenant's own people call, on the router's listener.

mod account;
mod cookies;
mod enter;
pub mod handover;
pub mod invitation;
mod pages;
mod phone;
mod registration;
mod reset;
mod team;

use std::sync::Arc;

use axum::{Router, extract::DefaultBodyLimit, routing::get};
use tenantry_api_types::error::ErrorReply;
use utoipa::OpenApi;

use crate::{api, app::App, route::assemble};

const MAX_BODY_BYTES: usize = 128 << 10;

#[derive(OpenApi)]
#[openapi(
    info(title = "tenantry sign-in API", description = "A database-per-tenant control plane for PostgreSQL"),
    components(schemas(ErrorReply)),
    tags(
        (name = "anyone", description = "Needs no token"),
        (name = "account", description = "Needs a member's token"),
        (name = "team", description = "Needs the token of an owner or an admin"),
    )
)]
struct Description;

pub(crate) fn routes(app: &Arc<App>) -> Router<Arc<App>> {
    let all = [
        account::routes(),
        enter::routes(),
        handover::routes(),
        invitation::routes(),
        phone::routes(),
        registration::routes(),
        reset::routes(),
        team::routes(),
    ];
    let (routes, description) = assemble(app, Description::openapi(), all.into_iter().flatten());
    let description = axum::Json(description);
    routes
        // Set here, so that CORS wraps it too and can answer a preflight.
        .method_not_allowed_fallback(api::bad_method)
        .route_layer(app.router.cors())
        .merge(pages::routes(app))
        .route("/auth/v1/openapi.json", get(move || async move { description }))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}
