//! Resetting a password by mail.

use std::{sync::Arc, time::Duration};

use axum::{extract::State, http::StatusCode};
use serde::Deserialize;
use tenantry_catalog::{audit, input::valid_email};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use super::{
    attempts::{self, Attempt, evenly},
    enter::password_attempt,
    passwords,
    tickets::{Ticket, dead_link},
    unconfirmed::{self, Unconfirmed},
    urls,
};
use crate::{
    api::Json,
    app::App,
    error::Result,
    messages::{self, Message},
    people::User,
    route::{Access, Route, route},
    visitor::Visit,
};

const PURPOSE: &str = "reset";
const LIFETIME: Duration = Duration::from_secs(3600);

pub(super) fn routes() -> Vec<Route> {
    vec![route!(request_reset, Access::Anyone), route!(reset_password, Access::Anyone)]
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Email {
    email: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Reset {
    /// From the link.
    #[schema(value_type = String)]
    token: Secret,
    #[schema(value_type = String)]
    password: Secret,
    /// Turn off TOTP that was set up before the email was confirmed. Any other TOTP stays, and this is refused.
    #[serde(default)]
    reset_totp: bool,
}

/// Mail a link for a new password, if the email is known; the answer is the same either way
#[utoipa::path(post, path = "/auth/v1/reset/request", tag = "anyone", responses((status = NO_CONTENT)))]
async fn request_reset(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<Email>) -> Result<StatusCode> {
    app.channels.require_mail()?;
    Ok(evenly(send(&app, &visit, valid_email(&given.email)?)).await.map(|()| StatusCode::NO_CONTENT)?)
}

async fn send(app: &App, visit: &Visit, email: String) -> tenantry_catalog::Result<()> {
    let _attempt = Attempt::begin(app, visit.address, Some(format!("send to {email}"))).await?;
    let mut tx = app.db().begin().await?;
    // The link leads to a tenant's host only for its own members, and otherwise to the base domain.
    let find = "SELECT id, (SELECT slug FROM memberships m JOIN tenants t ON t.id = tenant_id WHERE (tenant_id, user_id) = ($2, u.id) AND known_as IS NULL)
                FROM users u WHERE email = $1 AND NOT disabled";
    let Some::<(_, Option<String>)>((user, slug)) =
        sqlx::query_as(find).bind(&email).bind(visit.tenant).fetch_optional(&mut *tx).await?
    else {
        return Ok(());
    };
    let (token, origin) =
        (Secret::generate(), slug.map_or_else(|| urls::of_platform(app), |slug| urls::of_tenant(app, &slug)));
    Ticket { user, subject: None }.issue(&mut tx, PURPOSE, token.expose(), LIFETIME).await?;
    let warning = Unconfirmed::paragraph(&mut *tx, user).await?;
    let text = format!(
        "Someone has asked to reset the password of {email}. To choose a new one, open this link within an hour:\n\n\
         {origin}/account/reset?token={}\n\n{warning}If it was not you, do nothing. Your password stays as it is.\n",
        token.expose()
    );
    messages::queue(
        app,
        &mut tx,
        user,
        &Message::Mail { to: email, subject: "Reset your password".into(), text },
        LIFETIME,
    )
    .await?;
    Ok(tx.commit().await?)
}

/// Choose a new password with the token of a link; every session ends
#[utoipa::path(post, path = "/auth/v1/reset", tag = "anyone", responses((status = NO_CONTENT)))]
async fn reset_password(State(app): State<Arc<App>>, visit: Visit, Json(given): Json<Reset>) -> Result<StatusCode> {
    let attempt = Attempt::begin(&app, visit.address, None).await?;
    let (hash, mut tx) = (passwords::hash(given.password).await?, app.db().begin().await?);
    let user = Ticket::spend(&mut tx, PURPOSE, given.token.expose()).await?.ok_or_else(dead_link)?.user;
    audit::set_user(&mut tx, user).await?;
    unconfirmed::set_password(&mut tx, user, &hash, given.reset_totp).await?;
    let email = User::get(&mut *tx, user).await?.email;
    tx.commit().await?;
    attempts::forget(&app, &password_attempt(&email)).await?;
    Ok(attempt.succeed(&app).await.map(|()| StatusCode::NO_CONTENT)?)
}
