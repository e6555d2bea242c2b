//! Operators' sessions in the console, and the links that start one.

use std::time::Duration;

use serde::Deserialize;
use sqlx::PgExecutor;
use tenantry_api_types::{ids::AccountId, operators::ConsoleLink};
use tenantry_catalog::{Catalog, Error, Result, token_hash};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use super::operators::Operator;
use crate::context::Identity;

const LIFETIME: Duration = Duration::from_secs(12 * 3600);
const TIME_TO_ENROL: Duration = Duration::from_secs(15 * 60);

#[derive(Clone, Copy, PartialEq, sqlx::Type)]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub(super) enum Stage {
    /// Not yet followed.
    Link,
    /// The password was right, and TOTP is still to be set up.
    Enrolling,
    Open,
}

pub struct ConsoleSession {
    pub operator: Operator,
    pub enrolling: bool,
}

/// The stored hash of a session's secret. It includes the admin token, so changing that ends every session.
fn key(identity: &Identity, secret: &str) -> Vec<u8> {
    token_hash(&format!("{secret} {}", identity.admin_token.expose().trim()))
}

impl ConsoleSession {
    pub fn of_token(operator: Operator) -> Self {
        Self { operator, enrolling: false }
    }

    pub async fn find(identity: &Identity, secret: &str) -> Result<Option<Self>> {
        let sql = "SELECT operator_id, stage FROM console_sessions WHERE hash = $1 AND stage <> 'link' AND expires_at > now()";
        let found = sqlx::query_as(sql).bind(key(identity, secret)).fetch_optional(identity.db()).await?;
        let Some((id, stage)): Option<(Option<AccountId>, Stage)> = found else { return Ok(None) };
        Ok(Some(Self { operator: operator(&identity.catalog, id).await?, enrolling: stage == Stage::Enrolling }))
    }
}

async fn operator(catalog: &Catalog, id: Option<AccountId>) -> Result<Operator> {
    match id {
        Some(id) => Operator::find(catalog.db(), &id.to_string()).await,
        None => Ok(Operator::admin()),
    }
}

async fn insert(
    identity: &Identity,
    db: impl PgExecutor<'_>,
    operator: AccountId,
    stage: Stage,
    life: Duration,
) -> Result<Secret> {
    let sql = "WITH swept AS (DELETE FROM console_sessions WHERE expires_at < now())
               INSERT INTO console_sessions VALUES ($1, $2, $3, now() + $4)";
    let secret = Secret::generate();
    let operator = Some(operator).filter(|id| *id != Operator::admin().id);
    sqlx::query(sql).bind(key(identity, secret.expose())).bind(operator).bind(stage).bind(life).execute(db).await?;
    Ok(secret)
}

/// Starts a session, and returns the secret for its cookie.
pub(super) async fn begin(
    identity: &Identity,
    db: impl PgExecutor<'_>,
    operator: AccountId,
    stage: Stage,
) -> Result<Secret> {
    insert(identity, db, operator, stage, if stage == Stage::Enrolling { TIME_TO_ENROL } else { LIFETIME }).await
}

/// Spends a link, and returns whose it was.
pub(super) async fn redeem(identity: &Identity, code: &str) -> Result<Option<Operator>> {
    let sql =
        "DELETE FROM console_sessions WHERE hash = $1 AND stage = 'link' AND expires_at > now() RETURNING operator_id";
    match sqlx::query_scalar(sql).bind(key(identity, code)).fetch_optional(identity.db()).await? {
        Some(id) => operator(&identity.catalog, id).await.map(Some),
        None => Ok(None),
    }
}

pub async fn end(identity: &Identity, secret: &str) -> Result<()> {
    sqlx::query("DELETE FROM console_sessions WHERE hash = $1")
        .bind(key(identity, secret))
        .execute(identity.db())
        .await?;
    Ok(())
}

pub(super) async fn end_all(db: impl PgExecutor<'_>, operator: AccountId) -> Result<()> {
    sqlx::query("DELETE FROM console_sessions WHERE operator_id = $1").bind(operator).execute(db).await?;
    Ok(())
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewConsoleLink {
    /// How long it may wait to be followed: ten minutes if absent, and at most a day.
    ttl_seconds: Option<u32>,
}

pub async fn create_link(identity: &Identity, operator: Operator, new: NewConsoleLink) -> Result<ConsoleLink> {
    let seconds @ 1..=86_400 = new.ttl_seconds.unwrap_or(600) else {
        return Err(Error::invalid("bad_ttl", "a link lives for at least a second and at most a day"));
    };
    let code = insert(identity, identity.db(), operator.id, Stage::Link, Duration::from_secs(seconds.into())).await?;
    Ok(ConsoleLink { path: format!("/sign-in?code={}", code.expose()).into() })
}
