//! Resetting a password by mail.

use std::time::Duration;

use serde::Deserialize;
use tenantry_catalog::{Result, audit};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use super::rate_limit_key;
use crate::{
    accounts::{
        passwords,
        unconfirmed::{self, Unconfirmed},
        users::User,
    },
    attempts::{self, Attempt},
    channels::Message,
    context::Identity,
    messages,
    tickets::{Ticket, dead_link},
    urls,
    visitor::Visitor,
};

const PURPOSE: &str = "reset";
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Reset {
    /// From the link.
    #[schema(value_type = String)]
    pub token: Secret,
    #[schema(value_type = String)]
    pub password: Secret,
    /// Turn off TOTP that was set up before the email was confirmed. Any other TOTP stays, and this is refused.
    #[serde(default)]
    pub reset_totp: bool,
}

/// Queues a reset link. Also succeeds for an unknown email, so as not to reveal accounts.
pub async fn send(identity: &Identity, visit: &Visitor, email: String) -> Result<()> {
    let _attempt = Attempt::begin(identity, visit.address, Some(format!("send to {email}"))).await?;
    let mut tx = identity.db().begin().await?;
    // The link leads to a tenant's host only for its own members, and otherwise to the base domain.
    let find = "SELECT id, (SELECT slug FROM memberships m JOIN tenants t ON t.id = tenant_id WHERE (tenant_id, user_id) = ($2, u.id) AND known_as IS NULL)
                FROM users u WHERE email = $1 AND NOT disabled";
    let Some::<(_, Option<String>)>((user, slug)) =
        sqlx::query_as(find).bind(&email).bind(visit.tenant).fetch_optional(&mut *tx).await?
    else {
        return Ok(());
    };
    let token = Secret::generate();
    let origin = slug.map_or_else(|| urls::of_platform(identity), |slug| urls::of_tenant(identity, &slug));
    Ticket { user, subject: None }.issue(&mut tx, PURPOSE, token.expose(), LIFETIME).await?;
    let warning = Unconfirmed::paragraph(&mut *tx, user).await?;
    let text = format!(
        "Someone has asked to reset the password of {email}. To choose a new one, open this link within an hour:\n\n\
         {origin}/account/reset?token={}\n\n{warning}If it was not you, do nothing. Your password stays as it is.\n",
        token.expose()
    );
    messages::queue(
        &identity.catalog,
        &mut tx,
        user,
        &Message::Mail { to: email, subject: "Reset your password".into(), text },
        LIFETIME,
    )
    .await?;
    Ok(tx.commit().await?)
}

/// Consumes a reset link, and sets the new password.
pub async fn finish(identity: &Identity, visit: &Visitor, given: Reset) -> Result<()> {
    let attempt = Attempt::begin(identity, visit.address, None).await?;
    let hash = passwords::hash(given.password).await?;
    let mut tx = identity.db().begin().await?;
    let user = Ticket::spend(&mut tx, PURPOSE, given.token.expose()).await?.ok_or_else(dead_link)?.user;
    audit::set_user(&mut tx, user).await?;
    unconfirmed::set_password(&mut tx, user, &hash, given.reset_totp).await?;
    let email = User::get(&mut *tx, user).await?.email;
    tx.commit().await?;
    attempts::forget(&identity.catalog, &rate_limit_key(&email)).await?;
    attempt.succeed(&identity.catalog).await
}
