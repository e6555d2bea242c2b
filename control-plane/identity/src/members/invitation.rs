//! Invitations. The link goes to the person's mailbox alone, so whoever invites them gains no hold on their account.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::{
    ids::AccountId,
    people::{MemberChange, MemberStatus, UserChange},
    tenants::Tenant,
};
use tenantry_catalog::{Error, Result, audit};
use tenantry_fleet::tenants;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use super::{Authority, set_member};
use crate::{
    accounts::{
        passwords,
        unconfirmed::{self, Unconfirmed},
        users::{self, User},
    },
    attempts::Attempt,
    channels::Message,
    context::Identity,
    messages,
    tickets::{Ticket, dead_link},
    urls,
    visitor::Visitor,
};

const PURPOSE: &str = "invitation";
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

pub(super) async fn send(identity: &Identity, tx: &mut PgConnection, tenant: &Tenant, user: AccountId) -> Result<()> {
    identity.channels.require_mail()?;
    let token = Secret::generate();
    let name = &tenant.name;
    Ticket { user, subject: Some(tenant.id) }.issue(tx, PURPOSE, token.expose(), LIFETIME).await?;
    let origin =
        if tenant.lacks_approval() { urls::of_platform(identity) } else { urls::of_tenant(identity, &tenant.slug) };
    let warning = Unconfirmed::paragraph(&mut *tx, user).await?;
    let text = format!(
        "You are invited to join {name}. To accept, open this link within seven days:\n\n{origin}/account/invitation?token={}\n\n\
         {warning}If you do not want to join, do nothing.\n",
        token.expose()
    );
    let mail = Message::Mail {
        to: User::get(&mut *tx, user).await?.email,
        subject: format!("You are invited to {name}"),
        text,
    };
    messages::queue(&identity.catalog, tx, user, &mail, LIFETIME).await
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Acceptance {
    /// From the link.
    #[schema(value_type = String)]
    token: Secret,
    /// Needed if you have none yet, or only the one that you registered with, which it replaces. Ignored otherwise.
    #[schema(value_type = Option<String>)]
    password: Option<Secret>,
    name: Option<String>,
    /// With such a password: turn off TOTP that was set up before the email was confirmed.
    #[serde(default)]
    reset_totp: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Accepted {
    email: String,
    /// Where to sign in.
    url: String,
    password_set: bool,
}

pub async fn accept(identity: &Identity, visit: &Visitor, given: Acceptance) -> Result<Accepted> {
    let attempt = Attempt::begin(identity, visit.address, None).await?;
    let hash = passwords::hash_if_any(given.password).await?;
    let mut tx = identity.db().begin().await?;
    let Ticket { user, subject } =
        Ticket::spend(&mut tx, PURPOSE, given.token.expose()).await?.ok_or_else(dead_link)?;
    let tenant = tenants::lock(&mut tx, &subject.ok_or_else(dead_link)?.to_string()).await.map_err(|_| dead_link())?;
    let sql = "SELECT email, password_hash IS NULL OR password_opens IS NOT NULL FROM memberships JOIN users u ON u.id = user_id JOIN accounts USING (id)
               WHERE (tenant_id, user_id) = ($1, $2) AND status = 'invited' AND NOT disabled";
    let (email, password_set) =
        sqlx::query_as(sql).bind(tenant.id).bind(user).fetch_optional(&mut *tx).await?.ok_or_else(dead_link)?;
    audit::set_user(&mut tx, user).await?;
    if password_set {
        let hash =
            hash.ok_or_else(|| Error::invalid("password_required", "choose a password to accept the invitation"))?;
        unconfirmed::set_password(&mut tx, user, &hash, given.reset_totp).await?;
        users::change_user(&UserChange { name: given.name, ..UserChange::default() }, &mut tx, user).await?;
    }
    let approve = MemberChange { status: Some(MemberStatus::Approved), ..MemberChange::default() };
    set_member(identity, &mut tx, &tenant, user, &approve, Authority::Operator).await?;
    sqlx::query("UPDATE memberships SET known_as = NULL WHERE (tenant_id, user_id) = ($1, $2)")
        .bind(tenant.id)
        .bind(user)
        .execute(&mut *tx)
        .await?;
    tx.commit().await?;
    attempt.succeed(&identity.catalog).await?;
    Ok(Accepted { email, url: urls::of_tenant(identity, &tenant.slug), password_set })
}
