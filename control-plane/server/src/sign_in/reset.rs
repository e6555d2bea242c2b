//! The routes for resetting a password by mail.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::Deserialize;
use tenantry_catalog::input::valid_email;
use tenantry_identity::{
    attempts::with_min_duration,
    sign_in::reset::{self, Reset, send},
};
use utoipa::ToSchema;

use crate::{
    api::Json,
    app::App,
    error::Result,
    route::{Access, Route, route},
    visitor::Visit,
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(request_reset, Access::Anyone), route!(reset_password, Access::Anyone)]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Email {
    email: String,
}

/// Mail a link for a new password, if the email is known; the answer is the same either way
#[utoipa::path(post, path = "/auth/v1/reset/request", tag = "anyone", responses((status = NO_CONTENT)))]
async fn request_reset(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<Email>) -> Result<StatusCode> {
    app.identity.channels.require_mail()?;
    Ok(with_min_duration(send(&app.identity, &visit.from, valid_email(&given.email)?))
        .await
        .map(|()| StatusCode::NO_CONTENT)?)
}

/// Choose a new password with the token of a link; every session ends
#[utoipa::path(post, path = "/auth/v1/reset", tag = "anyone", responses((status = NO_CONTENT)))]
async fn reset_password(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<Reset>) -> Result<StatusCode> {
    reset::finish(&app.identity, &visit.from, given).await?;
    Ok(StatusCode::NO_CONTENT)
}
