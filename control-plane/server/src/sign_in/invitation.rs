//! The route by which an invitation is accepted.

use std::sync::Arc;

use axum::extract::State;
use tenantry_identity::members::invitation::{self, Acceptance, Accepted};

use crate::{
    api::{Data, Json},
    app::App,
    error,
    route::{Access, Route, route},
    visitor::Visit,
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(accept_invitation, Access::Anyone)]
}

/// Accept an invitation with the token of its link
#[utoipa::path(post, path = "/auth/v1/invitation", tag = "anyone", responses((status = OK, body = Data<Accepted>)))]
async fn accept_invitation(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<Acceptance>,
) -> error::Result<Data<Accepted>> {
    Ok(invitation::accept(&app.identity, &visit.from, given).await?.into())
}
