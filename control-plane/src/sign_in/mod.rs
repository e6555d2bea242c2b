//! `/auth/v1`: what a tenant's own people call, on the router's listener.

mod account;
pub mod attempts;
mod cookies;
mod enter;
pub mod handover;
pub mod invitation;
mod pages;
pub mod passwords;
mod phone;
mod registration;
mod reset;
pub mod sessions;
mod team;
mod tickets;
pub mod totp;
mod unconfirmed;
pub mod urls;

use std::{sync::Arc, time::Duration};

use axum::{Router, extract::DefaultBodyLimit, routing::get};
use sqlx::PgConnection;
use tenantry_api_types::error::ErrorReply;
use tenantry_catalog::{Result, schedules::is_due};
use utoipa::OpenApi;

use crate::{api, app::App, route::assemble};

const MAX_BODY_BYTES: usize = 128 << 10;

#[derive(OpenApi)]
#[openapi(
    info(title = "tenantry sign-in API"),
    components(schemas(ErrorReply)),
    tags(
        (name = "anyone", description = "Needs no token"),
        (name = "account", description = "Needs a member's token"),
        (name = "team", description = "Needs the token of an owner or an admin"),
    )
)]
struct Description;

pub fn routes(app: &Arc<App>) -> Router<Arc<App>> {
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

/// Removes what has expired. Nothing relies on it for safety.
pub async fn sweep(tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "sweep-sessions", Duration::from_secs(60)).await? {
        let sql = "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE expires_at < now() LIMIT 5000 FOR UPDATE SKIP LOCKED);
                   DELETE FROM tickets WHERE expires_at < now(); DELETE FROM attempts WHERE expires_at < now();
                   DELETE FROM messages WHERE expires_at < now()";
        sqlx::Executor::execute(tx, sqlx::raw_sql(sql)).await?;
    }
    Ok(())
}
