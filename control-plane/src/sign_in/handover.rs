//! Carries a browser's session to another host, since its cookies cannot go there by themselves.

use std::{sync::Arc, time::Duration};

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Redirect},
};
use serde::Deserialize;
use sqlx::PgConnection;
use tenantry_catalog::{Result, token_hash};
use tenantry_protocol::Claims;
use tenantry_tenant_schema::Secret;
use utoipa::IntoParams;
use uuid::Uuid;

use super::{attempts, cookies, tickets::dead_link};
use crate::{
    api::Query,
    app::App,
    error,
    route::{Access, Route, route},
    visitor::Visit,
};

const LIFETIME: Duration = Duration::from_secs(60);

pub(super) fn routes() -> Vec<Route> {
    vec![route!(continue_session, Access::Anyone)]
}

/// A link that sets the cookies at `origin`, which is the address of the token's tenant.
pub async fn link(
    app: &App,
    tx: &mut PgConnection,
    origin: &str,
    claims: &Claims,
    token: &Secret,
    refresh: Option<&Secret>,
) -> Result<Secret> {
    let (code, tenant) = (Secret::generate(), Uuid::from(claims.tenant_id));
    let insert = sqlx::query(
        "INSERT INTO tickets (hash, purpose, subject, sealed, expires_at) VALUES ($1, 'handover', $2, $3, now() + $4)",
    );
    let sealed = app.catalog.keyring.seal(tenant, &(token, refresh));
    insert.bind(token_hash(code.expose())).bind(tenant).bind(sealed).bind(LIFETIME).execute(tx).await?;
    Ok(format!("{origin}/auth/v1/continue?code={}", code.expose()).into())
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct LinkCode {
    #[param(value_type = String)]
    code: Secret,
}

/// Take up a session that was begun on another host, and go to the tenant's front page
#[utoipa::path(get, path = "/auth/v1/continue", tag = "anyone", params(LinkCode), responses((status = SEE_OTHER)))]
async fn continue_session(
    State(app): State<Arc<App>>,
    visit: Visit,
    Query(LinkCode { code }): Query<LinkCode>,
) -> error::Result<impl IntoResponse> {
    let (_turn, tenant) = (attempts::CHEAP.turn().await?, visit.tenant.ok_or_else(dead_link)?);
    let spend = sqlx::query_scalar(
        "DELETE FROM tickets WHERE hash = $1 AND purpose = 'handover' AND subject = $2 AND expires_at > now() RETURNING sealed",
    );
    let sealed: Vec<u8> =
        spend.bind(token_hash(code.expose())).bind(tenant).fetch_optional(app.db()).await?.ok_or_else(dead_link)?;
    let (token, refresh): (Secret, Option<Secret>) = app.catalog.keyring.unseal(tenant, &sealed)?;
    let cookies = cookies::set(Some(&token), refresh.as_ref(), app.settings.access.session_idle);
    Ok((cookies, [(header::CACHE_CONTROL, "no-store")], Redirect::to("/")))
}
