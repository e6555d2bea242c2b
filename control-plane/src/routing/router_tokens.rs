//! Tokens for embedded routers. One opens the directory, and so every tenant's application login, but nothing else.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    middleware::Next,
    response::Response,
};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::{
    api::{Data, Json, Path, Routes, bearer, input, token_hash},
    app::App,
    error::{ApiError, Result},
};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(create_router_token, list_router_tokens)).routes(routes!(revoke_router_token))
}

pub(super) async fn check(app: &App, headers: &HeaderMap) -> Result<()> {
    let known = sqlx::query("SELECT FROM router_tokens WHERE hash = $1")
        .bind(token_hash(bearer(headers)))
        .fetch_optional(app.db());
    known.await?.map(drop).ok_or_else(|| {
        ApiError::new(StatusCode::UNAUTHORIZED, "unauthorized", "the router token is missing, wrong or revoked")
            .help("make one with `tenantry router-token create NAME`")
    })
}

pub async fn require_router_token(State(app): State<Arc<App>>, request: Request, next: Next) -> Result<Response> {
    check(&app, request.headers()).await?;
    Ok(next.run(request).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewRouterToken {
    name: String,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
struct RouterToken {
    name: String,
    created_at: DateTime<Utc>,
    /// Shown once, when it is made.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    #[sqlx(skip)]
    token: Option<Secret>,
}

/// Make a token for an application that embeds the router
#[utoipa::path(post, path = "/v1/router-tokens", tag = "tokens", responses((status = CREATED, body = Data<RouterToken>)))]
async fn create_router_token(
    State(app): State<Arc<App>>,
    Json(new): Json<NewRouterToken>,
) -> Result<(StatusCode, Data<RouterToken>)> {
    let (name, token) = (input::plain_name("name", &new.name)?, Secret::generate());
    let insert = sqlx::query_as("INSERT INTO router_tokens (name, hash) VALUES ($1, $2) RETURNING *").bind(name);
    let created = insert.bind(token_hash(token.expose())).fetch_one(app.db()).await?;
    Ok((StatusCode::CREATED, RouterToken { token: Some(token), ..created }.into()))
}

/// List router tokens
#[utoipa::path(get, path = "/v1/router-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<RouterToken>>)))]
async fn list_router_tokens(State(app): State<Arc<App>>) -> Result<Data<Vec<RouterToken>>> {
    Ok(sqlx::query_as("SELECT * FROM router_tokens ORDER BY name").fetch_all(app.db()).await?.into())
}

/// Revoke a router token
#[utoipa::path(delete, path = "/v1/router-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<RouterToken>)))]
async fn revoke_router_token(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<RouterToken>> {
    let revoked = sqlx::query_as("DELETE FROM router_tokens WHERE name = lower($1) RETURNING *")
        .bind(&name)
        .fetch_optional(app.db());
    revoked.await?.map(|data| Data { data }).ok_or_else(|| ApiError::not_found("router-token", name))
}
