//! Carries a browser's session to another host, since its cookies cannot go there by themselves.

use std::sync::Arc;

use axum::{
    extract::State,
    http::header,
    response::{IntoResponse, Redirect},
};
use serde::Deserialize;
use tenantry_identity::{
    attempts,
    tickets::{self, dead_link},
};
use tenantry_tenant_schema::Secret;
use utoipa::IntoParams;

use super::cookies;
use crate::{
    api::Query,
    app::App,
    error,
    route::{Access, Route, route},
    visitor::Visit,
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(continue_session, Access::Anyone)]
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
    let _turn = attempts::CHEAP.turn().await?;
    let tenant = visit.from.tenant.ok_or_else(dead_link)?;
    let (token, refresh) = tickets::spend_handover(&app.catalog, tenant, &code).await?;
    let cookies = cookies::set(Some(&token), refresh.as_ref(), app.settings.access.session_idle);
    Ok((cookies, [(header::CACHE_CONTROL, "no-store")], Redirect::to("/")))
}
