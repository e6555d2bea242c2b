//! Users: one account for each person, across all tenants.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{ids::AccountId, paging::Page, people::UserChange};
use tenantry_catalog::{
    Catalog, Error, PageQuery, Result, Table,
    input::{self, valid_email, valid_phone},
    table,
};
use tenantry_tenant_schema::TenantId;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::totp;
use crate::{sessions, tickets};

pub const TABLE: Table = table!("users");
pub const ACCOUNTS: Table = table!("accounts");

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct User {
    #[schema(value_type = Uuid)]
    pub id: AccountId,
    pub email: String,
    pub name: Option<String>,
    pub phone: Option<String>,
    #[schema(value_type = Object)]
    pub profile: Value,
    pub disabled: bool,
    pub has_password: bool,
    pub has_totp: bool,
    pub created_at: DateTime<Utc>,
}

macro_rules! select_users {
    ($rest:literal) => {
        concat!("SELECT u.*, password_hash IS NOT NULL AS has_password, totp_confirmed AS has_totp FROM users u JOIN accounts USING (id) ", $rest)
    };
}

impl User {
    /// By email or id.
    pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Self> {
        let found = sqlx::query_as(select_users!("WHERE id = coalesce($1, (SELECT id FROM users WHERE email = $2))"));
        let found = found.bind(name.parse::<Uuid>().ok()).bind(name.trim().to_lowercase()).fetch_optional(db).await?;
        found.ok_or_else(|| {
            Error::not_found("user", name)
                .help("`tenantry user add EMAIL` adds one, and `tenantry user list` shows who there is")
        })
    }

    pub async fn get(db: impl PgExecutor<'_>, id: AccountId) -> Result<Self> {
        Self::find(db, &id.to_string()).await
    }

    /// The id of the user with this email, and whether they had to be added.
    pub async fn ensure(tx: &mut PgConnection, email: &str) -> Result<(AccountId, bool)> {
        Self::ensure_with_id(tx, email, None).await
    }

    /// As [`Self::ensure`]. If an id is given, a new user gets it, and a known one must have it.
    pub async fn ensure_with_id(
        tx: &mut PgConnection,
        email: &str,
        id: Option<AccountId>,
    ) -> Result<(AccountId, bool)> {
        let email = valid_email(email)?;
        if id == Some(Uuid::nil().into()) {
            return Err(Error::invalid("bad_id", "the nil UUID is no user's id: give another, or none"));
        }
        let sql = "WITH added AS (INSERT INTO users (id, email) SELECT coalesce($2, gen_random_uuid()), $1
                                  WHERE NOT EXISTS (SELECT FROM accounts WHERE id = $2) ON CONFLICT DO NOTHING RETURNING id)
                   INSERT INTO accounts TABLE added RETURNING id";
        if let Some(id) = sqlx::query_scalar(sql).bind(&email).bind(id).fetch_optional(&mut *tx).await? {
            return Ok((id, true));
        }
        let Some(id) = id else { return Ok((Self::find(tx, &email).await?.id, false)) };
        let sql = "SELECT id, email FROM users WHERE email = $1 OR id = $2 ORDER BY email <> $1 LIMIT 1";
        let found: Option<(AccountId, String)> = sqlx::query_as(sql).bind(&email).bind(id).fetch_optional(tx).await?;
        match found {
            Some((known, other)) if other == email && known == id => Ok((id, false)),
            Some((known, other)) if other == email => Err(Error::conflict(
                "email_taken",
                format!("{email} has the id {known}, which cannot change to {id}: give no id, or erase the user first"),
            )),
            _ => {
                let holder = found.map_or("an operator".into(), |(_, other)| other);
                Err(Error::conflict(
                    "id_taken",
                    format!("the id {id} belongs to {holder}: give {email} another, or none"),
                ))
            }
        }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UserFilter {
    /// Only users with this text in their email, name or phone.
    search: Option<String>,
}

pub async fn list(catalog: &Catalog, filter: UserFilter, page: PageQuery) -> Result<Page<User>> {
    let sql = select_users!(
        "WHERE email > $1 AND ($2::text IS NULL OR strpos(lower(concat_ws(' ', name, phone)) || ' ' || email, lower($2)) > 0) ORDER BY email LIMIT $3"
    );
    let users = sqlx::query_as(sql)
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(filter.search)
        .bind(page.fetch_limit()?);
    Ok(page.of(users.fetch_all(catalog.db()).await?, |user: &User| user.email.clone()))
}

/// Applies all of a change but the password, which is slow to hash and so is hashed before the transaction begins.
pub async fn change_user(change: &UserChange, tx: &mut PgConnection, id: AccountId) -> Result<()> {
    let sql = "UPDATE users SET email = coalesce($2, email), name = nullif(coalesce($3, name), ''), phone = nullif(coalesce($4, phone), ''),
                   phone_opens = CASE WHEN $4 IS NULL THEN phone_opens END, profile = coalesce($5, profile), disabled = coalesce($6, disabled)
               WHERE id = $1";
    sqlx::query(sql)
        .bind(id)
        .bind(change.email.as_deref().map(valid_email).transpose()?)
        .bind(input::clearable(&change.name, |name| input::line("a person's name", name, 200))?)
        .bind(input::clearable(&change.phone, valid_phone)?)
        .bind(input::object("a profile", &change.profile)?)
        .bind(change.disabled)
        .execute(&mut *tx)
        .await?;
    if change.email.is_some() || change.phone.is_some() {
        // Revoke the links and codes that were sent to the old email or phone.
        tickets::revoke_sent(&mut *tx, id, change.email.is_some()).await?;
    }
    if change.disabled == Some(true) {
        sessions::end_all(&mut *tx, id, None).await?;
    }
    if change.reset_totp { totp::turn_off(tx, id).await } else { Ok(()) }
}

pub(crate) async fn note_personal_tenant(db: impl PgExecutor<'_>, user: AccountId) -> Result<()> {
    sqlx::query("UPDATE users SET had_personal_tenant = true WHERE id = $1").bind(user).execute(db).await?;
    Ok(())
}

/// Returns their name, or `None` if they have had a personal tenant already.
pub(crate) async fn claim_personal_tenant(db: impl PgExecutor<'_>, user: AccountId) -> Result<Option<Option<String>>> {
    let sql = "UPDATE users SET had_personal_tenant = true WHERE id = $1 AND NOT had_personal_tenant RETURNING name";
    Ok(sqlx::query_scalar(sql).bind(user).fetch_optional(db).await?)
}

/// Saves a new user's registration details. Their password and phone are valid only for that tenant.
pub(crate) async fn set_registered(
    db: impl PgExecutor<'_>,
    user: AccountId,
    name: &str,
    profile: Option<Value>,
    tenant: TenantId,
    phone: Option<String>,
) -> Result<()> {
    let sql = "UPDATE users SET name = $2, profile = coalesce($3, profile), password_opens = $4, phone_opens = $4,
                       phone = (SELECT $5 WHERE NOT EXISTS (SELECT FROM users WHERE phone = $5)) WHERE id = $1";
    sqlx::query(sql).bind(user).bind(name).bind(profile).bind(tenant).bind(phone).execute(db).await?;
    Ok(())
}

pub(crate) async fn delete(db: impl PgExecutor<'_>, user: AccountId) -> Result<()> {
    sqlx::query("DELETE FROM accounts WHERE id = $1").bind(user).execute(db).await?;
    Ok(())
}
