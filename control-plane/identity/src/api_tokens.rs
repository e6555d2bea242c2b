//! API tokens: each opens one tenant, as far as its patterns go, until it expires or is revoked.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_catalog::{
    Catalog, Error, Result, Table,
    input::{self, valid_patterns},
    table, token_hash,
};
use tenantry_fleet::tenants;
use tenantry_protocol::API_TOKEN_PREFIX;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use uuid::Uuid;

pub const TABLE: Table = table!("api_tokens");
const MAX_TOKENS: usize = 200;

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct ApiToken {
    id: Uuid,
    name: String,
    patterns: Vec<String>,
    expires_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[sqlx(skip)]
    token: Option<Secret>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewApiToken {
    name: String,
    patterns: Vec<String>,
    expires_at: Option<DateTime<Utc>>,
}

pub async fn list(catalog: &Catalog, tenant: &str) -> Result<Vec<ApiToken>> {
    let tokens = sqlx::query_as("SELECT * FROM api_tokens WHERE tenant_id = $1 ORDER BY name");
    Ok(tokens.bind(tenants::find(catalog.db(), tenant).await?.id).fetch_all(catalog.db()).await?)
}

pub async fn create(catalog: &Catalog, tenant: &str, new: NewApiToken) -> Result<ApiToken> {
    if new.expires_at.is_some_and(|end| end <= Utc::now()) {
        return Err(Error::invalid("bad_expiry", "the token would have expired already"));
    }
    let mut tx = catalog.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?;
    tenants::require_ready(&tenant)?;
    let count: i64 = sqlx::query_scalar("SELECT count(*) FROM api_tokens WHERE tenant_id = $1")
        .bind(tenant.id)
        .fetch_one(&mut *tx)
        .await?;
    input::at_most(count + 1, MAX_TOKENS, "API tokens in a tenant")?;
    let token =
        Secret::from(format!("{API_TOKEN_PREFIX}{}_{}", Uuid::from(tenant.id).simple(), Secret::generate().expose()));
    let insert = sqlx::query_as("INSERT INTO api_tokens VALUES (gen_random_uuid(), $1, $2, $3, $4, $5) RETURNING *")
        .bind(tenant.id);
    let insert = insert
        .bind(input::plain_name("name", &new.name)?)
        .bind(token_hash(token.expose()))
        .bind(valid_patterns(&new.patterns)?);
    let created = insert.bind(new.expires_at).fetch_one(&mut *tx).await?;
    tx.commit().await?;
    Ok(ApiToken { token: Some(token), ..created })
}

pub async fn revoke(catalog: &Catalog, tenant: &str, name: &str) -> Result<ApiToken> {
    let revoked =
        sqlx::query_as("DELETE FROM api_tokens WHERE tenant_id = $1 AND lower($2) IN (name, id::text) RETURNING *");
    let revoked =
        revoked.bind(tenants::find(catalog.db(), tenant).await?.id).bind(name).fetch_optional(catalog.db()).await?;
    revoked.ok_or_else(|| Error::not_found("api-token", name))
}
