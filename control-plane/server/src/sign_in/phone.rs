//! The routes for signing in with a code that is sent to a phone.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use serde::Deserialize;
use tenantry_catalog::input::valid_phone;
use tenantry_identity::{
    accounts::totp::wrong_code,
    attempts::{Attempt, with_min_duration},
    sign_in::{
        phone::{self, send},
        record_failure,
    },
};
use utoipa::ToSchema;

use super::enter::{Answer, SignInOptions, SignedIn, enter};
use crate::{
    api::{Data, Json},
    app::App,
    error,
    route::{Access, Changes, Route, route},
    visitor::Visit,
};

pub(super) fn routes() -> Vec<Route> {
    vec![route!(send_phone_code, Access::Anyone), route!(sign_in_by_phone, Access::Anyone).changing(Changes::Sessions)]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Phone {
    phone: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct PhoneSignIn {
    phone: String,
    code: String,
    totp: Option<String>,
    tenant: Option<String>,
    device_id: Option<String>,
    #[serde(default)]
    cookie: bool,
}

/// Send a code to a phone, if it is an approved member's; the answer is the same either way
#[utoipa::path(post, path = "/auth/v1/phone/code", tag = "anyone", responses((status = NO_CONTENT)))]
async fn send_phone_code(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<Phone>,
) -> error::Result<StatusCode> {
    app.identity.channels.require_sms()?;
    Ok(with_min_duration(send(&app.identity, &visit.from, valid_phone(&given.phone)?))
        .await
        .map(|()| StatusCode::NO_CONTENT)?)
}

/// Sign in with the code that was sent to a phone
#[utoipa::path(post, path = "/auth/v1/phone/sign-in", tag = "anyone", responses((status = OK, body = Data<SignedIn>)))]
async fn sign_in_by_phone(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<PhoneSignIn>,
) -> error::Result<Answer> {
    let PhoneSignIn { phone, code, totp, tenant, device_id, cookie } = given;
    let phone = valid_phone(&phone)?;
    let attempt = Attempt::begin(&app.identity, visit.from.address, Some(format!("code of {phone}"))).await?;
    let mut tx = app.catalog.db().begin().await?;
    let (holder, is_right) = phone::spend_code(&mut tx, &phone, &code).await?;
    if let Some(holder) = holder.filter(|_| is_right) {
        return enter(&app, tx, &visit, attempt, holder, SignInOptions { tenant, totp, device_id, cookie }).await;
    }
    tx.rollback().await?;
    record_failure(&app.catalog, &visit.from, holder.map(|(user, _)| user)).await?;
    Err(wrong_code().into())
}
