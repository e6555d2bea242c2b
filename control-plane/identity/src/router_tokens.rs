//! Tokens for embedded routers. One opens the directory, and so every tenant's application login, but nothing else.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_catalog::{Catalog, Error, ErrorKind, Result, input, token_hash};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

pub async fn check(catalog: &Catalog, token: &str) -> Result<()> {
    let known =
        sqlx::query("SELECT FROM router_tokens WHERE hash = $1").bind(token_hash(token)).fetch_optional(catalog.db());
    known.await?.map(drop).ok_or_else(|| {
        Error::new(ErrorKind::Unauthenticated, "unauthorized", "the router token is missing, wrong or revoked")
            .help("make one with `tenantry router-token create NAME`")
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRouterToken {
    name: String,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct RouterToken {
    name: String,
    created_at: DateTime<Utc>,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[sqlx(skip)]
    token: Option<Secret>,
}

pub async fn create(catalog: &Catalog, new: NewRouterToken) -> Result<RouterToken> {
    let name = input::plain_name("name", &new.name)?;
    let token = Secret::generate();
    let insert = sqlx::query_as("INSERT INTO router_tokens (name, hash) VALUES ($1, $2) RETURNING *").bind(name);
    let created = insert.bind(token_hash(token.expose())).fetch_one(catalog.db()).await?;
    Ok(RouterToken { token: Some(token), ..created })
}

pub async fn list(catalog: &Catalog) -> Result<Vec<RouterToken>> {
    Ok(sqlx::query_as("SELECT * FROM router_tokens ORDER BY name").fetch_all(catalog.db()).await?)
}

pub async fn revoke(catalog: &Catalog, name: &str) -> Result<RouterToken> {
    let revoked = sqlx::query_as("DELETE FROM router_tokens WHERE name = lower($1) RETURNING *")
        .bind(name)
        .fetch_optional(catalog.db());
    revoked.await?.ok_or_else(|| Error::not_found("router-token", name))
}

pub async fn restore(db: impl PgExecutor<'_>, name: &str, hash: &[u8], created_at: &DateTime<Utc>) -> Result<()> {
    sqlx::query("INSERT INTO router_tokens VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
        .bind(name)
        .bind(hash)
        .bind(created_at)
        .execute(db)
        .await?;
    Ok(())
}
