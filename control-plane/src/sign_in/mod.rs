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
mod visit;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{DefaultBodyLimit, Request, State},
    middleware::{Next, from_fn_with_state},
    response::Response,
    routing::get,
};
use sqlx::PgConnection;
use tenantry_api_types::error::ErrorReply;
use utoipa::OpenApi;
use utoipa_axum::routes;

use crate::{
    api::{self, Routes, Rules},
    app::App,
    audit,
    error::Result,
    upkeep::is_due,
};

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
    let (routes, mut description) = Routes::with_openapi(Description::openapi())
        .routes(routes!(enter::show_branding))
        .routes(routes!(enter::sign_in))
        .routes(routes!(enter::refresh))
        .routes(routes!(enter::switch_tenant))
        .routes(routes!(enter::sign_out))
        .routes(routes!(handover::continue_session))
        .routes(routes!(phone::send_phone_code))
        .routes(routes!(phone::sign_in_by_phone))
        .routes(routes!(registration::register))
        .routes(routes!(reset::request_reset))
        .routes(routes!(reset::reset_password))
        .routes(routes!(invitation::accept_invitation))
        .merge(account::routes())
        .merge(team::routes())
        .split_for_parts();
    let rules = Arc::new(Rules::of(&mut description));
    let description = axum::Json(api::complete(description));
    routes
        .route_layer(from_fn_with_state((app.clone(), rules), audited))
        // Set here, so that CORS wraps it too and can answer a preflight.
        .method_not_allowed_fallback(api::bad_method)
        .route_layer(app.router.cors())
        .merge(pages::routes(app))
        .route("/auth/v1/openapi.json", get(move || async move { description }))
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
}

async fn audited(State((app, rules)): State<(Arc<App>, Arc<Rules>)>, request: Request, next: Next) -> Response {
    let (is_change, action) = (!request.method().is_safe(), rules.action(&request));
    let response = audit::Request::new(request.headers(), "anonymous", action).covers(next.run(request)).await;
    match action {
        _ if !is_change || !response.status().is_success() => {}
        "refresh" => {}
        // Sessions are not in the catalog's backup, so these do not call for a new one.
        "sign_in" | "sign_in_by_phone" | "switch_tenant" | "sign_out" => app.catch_up().await,
        _ => app.take_effect().await,
    }
    response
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
