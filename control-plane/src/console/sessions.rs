//! Operators' sessions in the console, and the links that start one.

use std::time::Duration;

use serde::Deserialize;
use sqlx::PgExecutor;
use tenantry_api_types::operators::ConsoleLink;
use tenantry_catalog::{Error, Result, token_hash};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{app::App, operators::Operator};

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

pub struct Session {
    pub operator: Operator,
    pub enrolling: bool,
}

/// A new admin token ends every session, so that none outlives the token that began it.
fn key(app: &App, secret: &str) -> Vec<u8> {
    token_hash(&format!("{secret} {}", app.admin_token.expose().trim()))
}

impl Session {
    pub(super) fn of_token(operator: Operator) -> Self {
        Self { operator, enrolling: false }
    }

    pub(super) async fn find(app: &App, secret: &str) -> Result<Option<Self>> {
        let sql = "SELECT operator_id, stage FROM console_sessions WHERE hash = $1 AND stage <> 'link' AND expires_at > now()";
        let found = sqlx::query_as(sql).bind(key(app, secret)).fetch_optional(app.db()).await?;
        let Some((id, stage)): Option<(Option<Uuid>, Stage)> = found else { return Ok(None) };
        Ok(Some(Self { operator: operator(app, id).await?, enrolling: stage == Stage::Enrolling }))
    }
}

async fn operator(app: &App, id: Option<Uuid>) -> Result<Operator> {
    match id {
        Some(id) => Operator::find(app.db(), &id.to_string()).await,
        None => Ok(Operator::admin()),
    }
}

async fn insert(app: &App, db: impl PgExecutor<'_>, operator: Uuid, stage: Stage, life: Duration) -> Result<Secret> {
    let sql = "WITH swept AS (DELETE FROM console_sessions WHERE expires_at < now())
               INSERT INTO console_sessions VALUES ($1, $2, $3, now() + $4)";
    let (secret, operator) = (Secret::generate(), Some(operator).filter(|id| !id.is_nil()));
    sqlx::query(sql).bind(key(app, secret.expose())).bind(operator).bind(stage).bind(life).execute(db).await?;
    Ok(secret)
}

/// Returns what its cookie holds.
pub(super) async fn begin(app: &App, db: impl PgExecutor<'_>, operator: Uuid, stage: Stage) -> Result<Secret> {
    insert(app, db, operator, stage, if stage == Stage::Enrolling { TIME_TO_ENROL } else { LIFETIME }).await
}

/// Spends a link, and returns whose it was.
pub(super) async fn redeem(app: &App, code: &str) -> Result<Option<Operator>> {
    let sql =
        "DELETE FROM console_sessions WHERE hash = $1 AND stage = 'link' AND expires_at > now() RETURNING operator_id";
    match sqlx::query_scalar(sql).bind(key(app, code)).fetch_optional(app.db()).await? {
        Some(id) => operator(app, id).await.map(Some),
        None => Ok(None),
    }
}

pub(super) async fn end(app: &App, secret: &str) -> Result<()> {
    sqlx::query("DELETE FROM console_sessions WHERE hash = $1").bind(key(app, secret)).execute(app.db()).await?;
    Ok(())
}

pub async fn end_all(db: impl PgExecutor<'_>, operator: Uuid) -> Result<()> {
    sqlx::query("DELETE FROM console_sessions WHERE operator_id = $1").bind(operator).execute(db).await?;
    Ok(())
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewConsoleLink {
    /// How long it may wait to be followed: ten minutes if absent, and at most a day.
    ttl_seconds: Option<u32>,
}

pub async fn create_link(app: &App, operator: Operator, new: NewConsoleLink) -> Result<ConsoleLink> {
    let seconds @ 1..=86_400 = new.ttl_seconds.unwrap_or(600) else {
        return Err(Error::invalid("bad_ttl", "a link lives for at least a second and at most a day"));
    };
    let code = insert(&app, app.db(), operator.id, Stage::Link, Duration::from_secs(seconds.into())).await?;
    Ok(ConsoleLink { path: format!("/sign-in?code={}", code.expose()).into() })
}
