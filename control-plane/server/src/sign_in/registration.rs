//! The route by which a person asks to join a tenant.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::Serialize;
use tenantry_api_types::people::MemberStatus;
use tenantry_identity::{
    attempts::with_min_duration,
    sign_in::registration::{self, Registration},
};
use utoipa::ToSchema;

use crate::{
    api::{Data, Json},
    app::App,
    error::Result,
    route::{Access, Route, route},
    visitor::Visit,
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(register, Access::Anyone)]
}

#[derive(Serialize, ToSchema)]
pub(super) struct Registered {
    status: MemberStatus,
    message: &'static str,
}

/// Ask to join a tenant; the answer is the same whether or not the email is known
#[utoipa::path(post, path = "/auth/v1/register", tag = "anyone", responses((status = ACCEPTED, body = Data<Registered>)))]
async fn register(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<Registration>,
) -> Result<(StatusCode, Data<Registered>)> {
    with_min_duration(registration::register(&app.identity, &visit.from, given)).await?;
    Ok((
        StatusCode::ACCEPTED,
        Registered { status: MemberStatus::Pending, message: "You are registered, and awaiting approval." }.into(),
    ))
}
