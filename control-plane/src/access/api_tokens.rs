//! API tokens: each opens one tenant, as far as its patterns go, until it expires or is revoked.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_router::internal::API_TOKEN_PREFIX;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use super::valid_patterns;
use crate::{
    api::{Data, Json, Path, Routes, input, token_hash},
    app::App,
    error::{ApiError, Result},
    tenants,
};

const MAX_TOKENS: usize = 200;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_api_tokens, create_api_token)).routes(routes!(revoke_api_token))
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
struct ApiToken {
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
struct NewApiToken {
    name: String,
    patterns: Vec<String>,
    expires_at: Option<DateTime<Utc>>,
}

/// List a tenant's API tokens
#[utoipa::path(get, path = "/v1/tenants/{tenant}/api-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<ApiToken>>)))]
async fn list_api_tokens(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<ApiToken>>> {
    let tokens = sqlx::query_as("SELECT * FROM api_tokens WHERE tenant_id = $1 ORDER BY name");
    Ok(tokens.bind(tenants::find(app.db(), &tenant).await?.id).fetch_all(app.db()).await?.into())
}

/// Make an API token, and show it once
#[utoipa::path(post, path = "/v1/tenants/{tenant}/api-tokens", tag = "tokens", responses((status = CREATED, body = Data<ApiToken>)))]
async fn create_api_token(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(new): Json<NewApiToken>,
) -> Result<(StatusCode, Data<ApiToken>)> {
    if new.expires_at.is_some_and(|end| end <= Utc::now()) {
        return Err(ApiError::invalid("bad_expiry", "the token would have expired already"));
    }
    let mut tx = app.db().begin().await?;
    let tenant = tenants::lock(&mut tx, &tenant).await?;
    tenants::require_ready(&tenant)?;
    let count: i64 = sqlx::query_scalar("SELECT count(*) FROM api_tokens WHERE tenant_id = $1")
        .bind(tenant.id)
        .fetch_one(&mut *tx)
        .await?;
    input::at_most(count + 1, MAX_TOKENS, "API tokens in a tenant")?;
    let token = Secret::from(format!("{API_TOKEN_PREFIX}{}_{}", tenant.id.simple(), Secret::generate().expose()));
    let insert = sqlx::query_as("INSERT INTO api_tokens VALUES (gen_random_uuid(), $1, $2, $3, $4, $5) RETURNING *")
        .bind(tenant.id);
    let insert = insert
        .bind(input::plain_name("name", &new.name)?)
        .bind(token_hash(token.expose()))
        .bind(valid_patterns(&new.patterns)?);
    let created = insert.bind(new.expires_at).fetch_one(&mut *tx).await?;
    tx.commit().await?;
    Ok((StatusCode::CREATED, ApiToken { token: Some(token), ..created }.into()))
}

/// Revoke an API token
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/api-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<ApiToken>)))]
async fn revoke_api_token(
    State(app): State<Arc<App>>,
    Path((tenant, name)): Path<(String, String)>,
) -> Result<Data<ApiToken>> {
    let revoked =
        sqlx::query_as("DELETE FROM api_tokens WHERE tenant_id = $1 AND lower($2) IN (name, id::text) RETURNING *");
    let revoked = revoked.bind(tenants::find(app.db(), &tenant).await?.id).bind(&name).fetch_optional(app.db()).await?;
    revoked.map(|data| Data { data }).ok_or_else(|| ApiError::not_found("api-token", name))
}
