//! Signing in with a code that the platform's webhook sends to a phone.

use std::{sync::Arc, time::Duration};

use axum::{extract::State, http::StatusCode};
use serde::Deserialize;
use sqlx::PgExecutor;
use tenantry_catalog::{ErrorKind, Result, input::valid_phone};
use tenantry_tenant_schema::random_bytes;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    attempts::{Attempt, evenly},
    enter::{Answer, SignedIn, Wish, enter, record_failure},
    sessions,
    tickets::Ticket,
    totp::wrong_code,
};
use crate::{
    api::{Data, Json},
    app::App,
    error,
    messages::{self, Message},
    route::{Access, Changes, Route, route},
    visitor::Visit,
};

const PURPOSE: &str = "phone";
const LIFETIME: Duration = Duration::from_secs(5 * 60);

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

/// The user, and the one tenant that their phone opens, if it is so confined.
async fn holder(db: impl PgExecutor<'_>, phone: &str) -> Result<Option<(Uuid, Option<Uuid>)>> {
    Ok(sqlx::query_as("SELECT id, phone_opens FROM users WHERE phone = $1 AND NOT disabled")
        .bind(phone)
        .fetch_optional(db)
        .await?)
}

/// Send a code to a phone, if it is an approved member's; the answer is the same either way
#[utoipa::path(post, path = "/auth/v1/phone/code", tag = "anyone", responses((status = NO_CONTENT)))]
async fn send_phone_code(
    State(app): State<Arc<App>>,
    visit: Visit,
    Json(given): Json<Phone>,
) -> error::Result<StatusCode> {
    app.channels.require_sms()?;
    Ok(evenly(send(&app, &visit, valid_phone(&given.phone)?)).await.map(|()| StatusCode::NO_CONTENT)?)
}

async fn send(app: &App, visit: &Visit, phone: String) -> Result<()> {
    let _attempt = Attempt::begin(app, visit.address, Some(format!("send to {phone}"))).await?;
    let mut tx = app.db().begin().await?;
    let Some((user, opens)) = holder(&mut *tx, &phone).await? else { return Ok(()) };
    let tenant =
        match sessions::choose(&mut *tx, user, visit.tenant.map(|tenant| tenant.to_string()).as_deref(), opens).await {
            Err(error) if error.kind == ErrorKind::Forbidden => return Ok(()),
            membership => membership?.slug,
        };
    let code = format!("{:06}", u64::from_le_bytes(random_bytes()) % 1_000_000);
    Ticket { user, subject: None }.issue(&mut tx, PURPOSE, &format!("{phone} {code}"), LIFETIME).await?;
    messages::queue(app, &mut tx, user, &Message::PhoneCode { phone, code, tenant }, LIFETIME).await?;
    Ok(tx.commit().await?)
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
    let attempt = Attempt::begin(&app, visit.address, Some(format!("code of {phone}"))).await?;
    let mut tx = app.db().begin().await?;
    let (ticket, holder) =
        (Ticket::spend(&mut tx, PURPOSE, &format!("{phone} {}", code.trim())).await?, holder(&mut *tx, &phone).await?);
    if let Some(holder) = holder.filter(|(user, _)| ticket.is_some_and(|ticket| ticket.user == *user)) {
        return enter(&app, tx, &visit, attempt, holder, Wish { tenant, totp, device_id, cookie }).await;
    }
    tx.rollback().await?;
    record_failure(&app, &visit, holder.map(|(user, _)| user)).await?;
    Err(wrong_code().into())
}
