//! A person's session on one device: its rotating refresh token, and the short-lived JWTs that it issues.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::{AccountId, SessionId};
use tenantry_catalog::{Error, ErrorKind, Result, audit, input, token_hash};
use tenantry_settings::Settings;
use tenantry_tenant_schema::{Secret, TenantId};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::visitor::Visitor;

pub(crate) const SWEEP: &str = "DELETE FROM sessions WHERE id IN (SELECT id FROM sessions WHERE expires_at < now() LIMIT 5000 FOR UPDATE SKIP LOCKED)";
/// Past this many, a sign-in ends the session that has lain idle longest.
const MAX_DEVICES: i64 = 50;

#[derive(sqlx::FromRow)]
pub struct Session {
    pub id: SessionId,
    pub user_id: AccountId,
    pub tenant_id: TenantId,
    pub generation: i32,
    pub device_id: String,
    pub confined: bool,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Device {
    #[schema(value_type = Uuid)]
    pub id: SessionId,
    /// The slug of the tenant that it is in.
    pub tenant: String,
    /// Null where an operator has issued its token.
    pub device_id: Option<String>,
    pub user_agent: Option<String>,
    pub address: Option<String>,
    /// Who is viewing as this person.
    pub operator: Option<String>,
    pub created_at: DateTime<Utc>,
    pub last_used_at: DateTime<Utc>,
}

pub async fn devices(db: impl PgExecutor<'_>, user: AccountId, only_in: Option<TenantId>) -> Result<Vec<Device>> {
    let sql = "SELECT s.*, t.slug AS tenant FROM sessions s JOIN tenants t ON t.id = tenant_id
               WHERE user_id = $1 AND coalesce(tenant_id = $2, true) AND expires_at > now() ORDER BY last_used_at DESC LIMIT 1000";
    Ok(sqlx::query_as(sql).bind(user).bind(only_in).fetch_all(db).await?)
}

pub async fn end_all(db: impl PgExecutor<'_>, user: AccountId, except: Option<SessionId>) -> Result<()> {
    sqlx::query("DELETE FROM sessions WHERE user_id = $1 AND id IS DISTINCT FROM $2")
        .bind(user)
        .bind(except)
        .execute(db)
        .await?;
    Ok(())
}

pub fn ended() -> Error {
    Error::new(ErrorKind::Unauthenticated, "session_ended", "the session has ended; sign in again")
}

fn family_of(refresh: &Secret) -> &str {
    refresh.expose().split('.').next().unwrap_or_default()
}

fn next_refresh(family: &str) -> Secret {
    format!("{family}.{}", Secret::generate().expose()).into()
}

impl Session {
    /// Starts a session, replacing any earlier one on the same device. Also returns its refresh token.
    pub async fn start(
        settings: &Settings,
        tx: &mut PgConnection,
        visit: &Visitor,
        user: AccountId,
        tenant: TenantId,
        device: Option<&str>,
        confined: bool,
    ) -> Result<(Self, Secret)> {
        let device = device
            .map_or_else(|| Ok(Uuid::new_v4().to_string()), |device| input::line("a device's id", device, 100))?;
        let make_room = "DELETE FROM sessions WHERE user_id = $1 AND (confined OR NOT $4) AND (device_id = $2 OR id IN (
                             SELECT id FROM sessions WHERE user_id = $1 AND device_id IS NOT NULL ORDER BY last_used_at DESC OFFSET $3 - 1))";
        sqlx::query(make_room).bind(user).bind(&device).bind(MAX_DEVICES).bind(confined).execute(&mut *tx).await?;
        let refresh = next_refresh(Secret::generate().expose());
        let sql = "INSERT INTO sessions (id, tenant_id, user_id, device_id, user_agent, address, confined, family_hash, refresh_hash, expires_at)
                   VALUES (gen_random_uuid(), $1, $2, $3, $4, $5, $6, $7, $8, now() + $9) RETURNING *";
        let insert = sqlx::query_as(sql).bind(tenant).bind(user).bind(device).bind(&visit.user_agent);
        let insert = insert
            .bind(visit.address.map(|address| address.to_string()))
            .bind(confined)
            .bind(token_hash(family_of(&refresh)));
        let session: Self =
            insert.bind(token_hash(refresh.expose())).bind(settings.access.session_idle).fetch_one(&mut *tx).await?;

        Ok((session, refresh))
    }

    /// Rotates the refresh token. Commit even on `None`: reuse of an old token ends the session.
    pub async fn refresh(
        settings: &Settings,
        tx: &mut PgConnection,
        refresh: &Secret,
    ) -> Result<Option<(Self, Secret)>> {
        let next = next_refresh(family_of(refresh));
        let sql = "UPDATE sessions SET refresh_hash = $3, last_used_at = now(), expires_at = now() + $4
                   WHERE family_hash = $1 AND refresh_hash = $2 AND expires_at > now() RETURNING *";
        let rotate = sqlx::query_as(sql)
            .bind(token_hash(family_of(refresh)))
            .bind(token_hash(refresh.expose()))
            .bind(token_hash(next.expose()));
        let session = rotate.bind(settings.access.session_idle).fetch_optional(&mut *tx).await?;
        if session.is_none() {
            Self::end_by(tx, refresh).await?;
        }
        Ok(session.map(|session| (session, next)))
    }

    /// Ends the session that any of its refresh tokens belongs to.
    pub async fn end_by(tx: &mut PgConnection, refresh: &Secret) -> Result<()> {
        let find = sqlx::query_as("SELECT id, user_id FROM sessions WHERE family_hash = $1")
            .bind(token_hash(family_of(refresh)));
        if let Some::<(SessionId, AccountId)>((id, user)) = find.fetch_optional(&mut *tx).await? {
            audit::set_user(tx, user).await?;
            end(tx, id).await?;
        }
        Ok(())
    }

    /// Switches the session to another tenant, which revokes the JWTs that it has issued.
    pub async fn switch(tx: &mut PgConnection, id: Option<SessionId>, tenant: TenantId) -> Result<Self> {
        let sql = "UPDATE sessions SET tenant_id = $2, generation = generation + 1, last_used_at = now() WHERE id = $1 AND expires_at > now() RETURNING *";
        let session: Self =
            sqlx::query_as(sql).bind(id).bind(tenant).fetch_optional(&mut *tx).await?.ok_or_else(ended)?;

        Ok(session)
    }
}

/// How much of its user's account a token may access.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// An operator or an identity provider has issued it.
    None,
    /// The user signed in with unconfirmed credentials, which are valid for one tenant only.
    OneTenant,
    Whole,
}

pub fn unconfirmed() -> Error {
    Error::forbidden("unconfirmed", "what you registered with opens only the tenant that you registered at")
        .help("confirm your email by resetting your password, and sign in with that")
}

pub async fn reach(db: impl PgExecutor<'_>, session: Option<SessionId>) -> Result<Reach> {
    let confined = sqlx::query_scalar("SELECT confined FROM sessions WHERE id = $1 AND device_id IS NOT NULL")
        .bind(session)
        .fetch_optional(db)
        .await?;
    Ok(confined.map_or(Reach::None, |confined| if confined { Reach::OneTenant } else { Reach::Whole }))
}

pub async fn end(db: impl PgExecutor<'_>, session: SessionId) -> Result<()> {
    sqlx::query("DELETE FROM sessions WHERE id = $1").bind(session).execute(db).await?;
    Ok(())
}

pub(crate) async fn end_in_tenant(db: impl PgExecutor<'_>, tenant: TenantId, user: AccountId) -> Result<()> {
    sqlx::query("DELETE FROM sessions WHERE (tenant_id, user_id) = ($1, $2)")
        .bind(tenant)
        .bind(user)
        .execute(db)
        .await?;
    Ok(())
}

/// Starts a session for a token that an operator issues. It expires with that token.
pub(crate) async fn start_for_token(
    db: impl PgExecutor<'_>,
    id: Option<SessionId>,
    tenant: TenantId,
    user: Option<AccountId>,
    operator: Option<&str>,
    lifetime: Duration,
) -> Result<()> {
    let sql = "INSERT INTO sessions (id, tenant_id, user_id, operator, confined, expires_at) VALUES ($1, $2, $3, $4, true, now() + $5)";
    sqlx::query(sql).bind(id).bind(tenant).bind(user).bind(operator).bind(lifetime).execute(db).await?;
    Ok(())
}

/// Ends an operator's view-as sessions in a tenant, and returns how many.
pub(crate) async fn end_views_in(db: impl PgExecutor<'_>, operator: String, tenant: TenantId) -> Result<u64> {
    Ok(sqlx::query("DELETE FROM sessions WHERE operator = $1 AND tenant_id = $2")
        .bind(operator)
        .bind(tenant)
        .execute(db)
        .await?
        .rows_affected())
}

/// Ends all of an operator's view-as sessions.
pub(crate) async fn end_views(db: impl PgExecutor<'_>, email: &str) -> Result<()> {
    sqlx::query("DELETE FROM sessions WHERE operator = $1").bind(email).execute(db).await?;
    Ok(())
}

/// Ends one of the user's own sessions. False if there is no such session.
pub async fn end_own(
    db: impl PgExecutor<'_>,
    id: SessionId,
    user: AccountId,
    only_in: Option<TenantId>,
) -> Result<bool> {
    let end = sqlx::query("DELETE FROM sessions WHERE id = $1 AND user_id = $2 AND coalesce(tenant_id = $3, true)")
        .bind(id)
        .bind(user)
        .bind(only_in);
    Ok(end.execute(db).await?.rows_affected() > 0)
}
