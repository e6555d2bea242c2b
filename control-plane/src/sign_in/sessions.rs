//! A person's session on one device: its rotating refresh token, and the short-lived JWTs that it issues.

use chrono::{DateTime, Utc};
use serde::Serialize;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{people::MemberStatus, tenants::TenantStatus};
use tenantry_catalog::{Error, ErrorKind, Result, audit, input, token_hash};
use tenantry_protocol::Claims;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{
    app::App,
    people::members::Membership,
    routing::signing,
    visitor::{Visit, unconfirmed},
};

/// Past this many, a sign-in ends the session that has lain idle longest.
const MAX_DEVICES: i64 = 50;

#[derive(sqlx::FromRow)]
pub struct Session {
    pub id: Uuid,
    pub user_id: Uuid,
    tenant_id: Uuid,
    generation: i32,
    device_id: String,
    pub confined: bool,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Device {
    pub id: Uuid,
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

pub async fn devices(db: impl PgExecutor<'_>, user: Uuid, only_in: Option<Uuid>) -> Result<Vec<Device>> {
    let sql = "SELECT s.*, t.slug AS tenant FROM sessions s JOIN tenants t ON t.id = tenant_id
               WHERE user_id = $1 AND coalesce(tenant_id = $2, true) AND expires_at > now() ORDER BY last_used_at DESC LIMIT 1000";
    Ok(sqlx::query_as(sql).bind(user).bind(only_in).fetch_all(db).await?)
}

pub async fn end_all(db: impl PgExecutor<'_>, user: Uuid, except: Option<Uuid>) -> Result<()> {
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

/// The membership to enter: the one that is asked for, or else the best that is open. `opens` confines the choice.
pub async fn choose(
    db: impl PgExecutor<'_>,
    user: Uuid,
    wanted: Option<&str>,
    opens: Option<Uuid>,
) -> Result<Membership> {
    let is_wanted = |one: &Membership| {
        wanted.is_none_or(|name| one.slug.eq_ignore_ascii_case(name) || name.parse() == Ok(one.tenant_id))
    };
    let mut fitting: Vec<_> = Membership::of(db, user).await?.into_iter().filter(is_wanted).collect();
    let is_within = |one: &Membership| opens.is_none_or(|tenant| tenant == one.tenant_id);
    fitting.sort_by_key(|one| (!is_within(one), !one.is_open()));
    // One who has only registered learns nothing of the account's other tenants.
    let best = fitting.into_iter().next().filter(is_within);
    let best = best.ok_or_else(|| {
        if opens.is_some() { unconfirmed() } else { Error::forbidden("not_a_member", "you are not a member here") }
    })?;
    let (code, message) = match (best.status, best.tenant_status) {
        _ if best.is_open() => return Ok(best),
        (MemberStatus::Invited, _) => ("not_accepted", "accept your invitation first, with the link in its mail"),
        (MemberStatus::Disabled, _) => ("member_disabled", "your membership is disabled"),
        (_, TenantStatus::Suspended) => ("tenant_suspended", "this tenant is suspended"),
        (_, TenantStatus::Rejected) => ("tenant_rejected", "this tenant was not approved"),
        _ => ("awaiting_approval", "you are awaiting approval"),
    };
    Err(Error::forbidden(code, message))
}

fn family_of(refresh: &Secret) -> &str {
    refresh.expose().split('.').next().unwrap_or_default()
}

fn next_refresh(family: &str) -> Secret {
    format!("{family}.{}", Secret::generate().expose()).into()
}

impl Session {
    /// Also returns its refresh token. It takes the place of an earlier session on the same device.
    pub async fn start(
        app: &App,
        tx: &mut PgConnection,
        visit: &Visit,
        user: Uuid,
        tenant: Uuid,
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
        let insert = sqlx::query_as(sql).bind(tenant).bind(user).bind(device).bind(visit.user_agent());
        let insert = insert
            .bind(visit.address.map(|address| address.to_string()))
            .bind(confined)
            .bind(token_hash(family_of(&refresh)));
        let session: Self = insert
            .bind(token_hash(refresh.expose()))
            .bind(app.settings.access.session_idle)
            .fetch_one(&mut *tx)
            .await?;
        session.show_name(tx).await?;
        Ok((session, refresh))
    }

    async fn show_name(&self, tx: &mut PgConnection) -> Result<()> {
        let sql = "UPDATE memberships SET known_as = NULL WHERE (tenant_id, user_id) = ($1, $2) AND known_as IS NOT NULL AND NOT $3";
        sqlx::query(sql).bind(self.tenant_id).bind(self.user_id).bind(self.confined).execute(tx).await?;
        Ok(())
    }

    /// The session and its next refresh token. `None` must be committed too: a token that comes twice ends it.
    pub async fn refresh(app: &App, tx: &mut PgConnection, refresh: &Secret) -> Result<Option<(Self, Secret)>> {
        let next = next_refresh(family_of(refresh));
        let sql = "UPDATE sessions SET refresh_hash = $3, last_used_at = now(), expires_at = now() + $4
                   WHERE family_hash = $1 AND refresh_hash = $2 AND expires_at > now() RETURNING *";
        let rotate = sqlx::query_as(sql)
            .bind(token_hash(family_of(refresh)))
            .bind(token_hash(refresh.expose()))
            .bind(token_hash(next.expose()));
        let session = rotate.bind(app.settings.access.session_idle).fetch_optional(&mut *tx).await?;
        if session.is_none() {
            Self::end_by(tx, refresh).await?;
        }
        Ok(session.map(|session| (session, next)))
    }

    /// Ends the session that any of its refresh tokens belongs to.
    pub async fn end_by(tx: &mut PgConnection, refresh: &Secret) -> Result<()> {
        let find = sqlx::query_as("SELECT id, user_id FROM sessions WHERE family_hash = $1")
            .bind(token_hash(family_of(refresh)));
        if let Some::<(Uuid, Uuid)>((id, user)) = find.fetch_optional(&mut *tx).await? {
            audit::set_user(tx, user).await?;
            sqlx::query("DELETE FROM sessions WHERE id = $1").bind(id).execute(tx).await?;
        }
        Ok(())
    }

    /// Revokes its tokens so far.
    pub async fn switch(tx: &mut PgConnection, id: Option<Uuid>, tenant: Uuid) -> Result<Self> {
        let sql = "UPDATE sessions SET tenant_id = $2, generation = generation + 1, last_used_at = now() WHERE id = $1 AND expires_at > now() RETURNING *";
        let session: Self =
            sqlx::query_as(sql).bind(id).bind(tenant).fetch_optional(&mut *tx).await?.ok_or_else(ended)?;
        session.show_name(tx).await?;
        Ok(session)
    }

    /// What its next token says. It does not outlive an idle session.
    pub async fn claims(&self, app: &App, tx: &mut PgConnection) -> Result<Claims> {
        let membership = choose(tx, self.user_id, Some(&self.tenant_id.to_string()), None).await?;
        let lifetime = app.settings.access.token_lifetime.min(app.settings.access.session_idle);
        let mut claims = signing::claims(app, self.tenant_id, lifetime);
        (claims.sid, claims.generation, claims.device_id) =
            (Some(self.id), Some(self.generation), Some(self.device_id.clone()));
        signing::name_member(&mut claims, self.user_id, membership.kind, membership.rank);
        Ok(claims)
    }
}
