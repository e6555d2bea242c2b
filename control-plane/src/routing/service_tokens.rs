//! Tokens with which a service fetches the application URL of some tenants, and can do nothing else.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{Request, State},
    http::StatusCode,
    middleware::Next,
    response::Response,
};
use serde::Serialize;
use tenantry_api_types::{
    service_tokens::{NewServiceToken, ServiceToken},
    tenants::TenantStatus,
};
use tenantry_settings::MAX_DURATION;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Path, Routes, bearer, input, token_hash},
    app::App,
    audit, clusters,
    error::{ApiError, Result},
    placements::StoredPlacement,
    tenants,
};

const MAX_TENANTS: usize = 1000;

/// For operators.
pub fn routes() -> Routes {
    Routes::new().routes(routes!(create_service_token, list_service_tokens)).routes(routes!(revoke_service_token))
}

/// For services, behind a guard of its own.
pub fn service_routes(app: &Arc<App>) -> Routes {
    let guard = axum::middleware::from_fn_with_state(app.clone(), require_service_token);
    Routes::new().routes(routes!(service_url)).route_layer(guard)
}

async fn require_service_token(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Result<Response> {
    let known = sqlx::query_as("SELECT * FROM service_tokens WHERE hash = $1 AND coalesce(expires_at > now(), true)");
    let token: ServiceToken =
        known.bind(token_hash(bearer(request.headers()))).fetch_optional(app.db()).await?.ok_or_else(|| {
            ApiError::new(
                StatusCode::UNAUTHORIZED,
                "unauthorized",
                "the service token is missing, wrong, expired or revoked",
            )
            .help("make one with `tenantry service-token create NAME --tenant SLUG`")
        })?;
    request.extensions_mut().insert(token);
    Ok(next.run(request).await)
}

#[derive(Serialize, ToSchema)]
struct ServiceUrl {
    id: Uuid,
    slug: String,
    /// The application's login. A restore, a move or a new password changes it.
    #[schema(value_type = String)]
    url: Secret,
}

/// Get a tenant's postgres:// URL, with a service token
#[utoipa::path(get, path = "/v1/service/tenants/{tenant}/url", tag = "service", responses((status = OK, body = Data<ServiceUrl>)))]
async fn service_url(
    State(app): State<Arc<App>>,
    Extension(token): Extension<ServiceToken>,
    headers: axum::http::HeaderMap,
    Path(name): Path<String>,
) -> Result<Data<ServiceUrl>> {
    // The same answer whether or not a tenant outside its scope exists.
    let unknown = || ApiError::new(StatusCode::NOT_FOUND, "not_found", "this token opens no such tenant");
    let tenant = match tenants::find(app.db(), &name).await {
        Ok(tenant) if token.opens(&tenant) => tenant,
        Err(error) if !error.is("not_found") => return Err(error),
        _ => return Err(unknown()),
    };
    match tenant.status {
        TenantStatus::Active => {}
        TenantStatus::Suspended => {
            return Err(ApiError::new(StatusCode::FORBIDDEN, "tenant_suspended", "the tenant is suspended"));
        }
        _ => return Err(unknown()),
    }
    let stored = StoredPlacement::of_tenant(app.db(), tenant.id).await?.ok_or_else(unknown)?;
    let (placement, password) = (stored.placement(), stored.passwords(&app.catalog.keyring)?.app);
    let server = clusters::login_for(&app, stored.cluster_id, 0).await?.server;
    let fetch = audit::Request::new(&headers, &format!("service-token:{}", token.name), "service_url");
    fetch
        .covers(audit::record(app.db(), Some(tenant.id), &format!("tenant:{}", tenant.slug), serde_json::json!({})))
        .await?;
    let url = server.login(placement.database(), placement.app(), password).url();
    Ok(ServiceUrl { id: tenant.id, slug: tenant.slug, url }.into())
}

/// Make a token with which a service fetches tenants' URLs
#[utoipa::path(post, path = "/v1/service-tokens", tag = "tokens", responses((status = CREATED, body = Data<ServiceToken>)))]
async fn create_service_token(
    State(app): State<Arc<App>>,
    Json(new): Json<NewServiceToken>,
) -> Result<(StatusCode, Data<ServiceToken>)> {
    let (name, label) =
        (input::plain_name("name", &new.name)?, new.label.map(|label| input::plain_name("label", &label)).transpose()?);
    let scopes = [!new.tenants.is_empty(), label.is_some(), new.all_tenants];
    if scopes.into_iter().filter(|given| *given).count() != 1 || new.tenants.len() > MAX_TENANTS {
        let message =
            format!("a service token opens up to {MAX_TENANTS} named tenants, those of one label, or all: choose one");
        return Err(ApiError::invalid("bad_scope", message));
    }
    let ttl = new.ttl_seconds.map(Duration::from_secs);
    if ttl.is_some_and(|ttl| ttl.is_zero() || ttl > MAX_DURATION) {
        return Err(ApiError::invalid("bad_ttl", "a service token lasts from 1 second to 10 years"));
    }
    let mut ids = BTreeSet::new();
    for tenant in &new.tenants {
        ids.insert(tenants::find(app.db(), tenant).await?.id);
    }
    let token = Secret::generate();
    let sql =
        "INSERT INTO service_tokens VALUES ($1, $2, $3, $4, $5, now() + $6) ON CONFLICT (name) DO NOTHING RETURNING *";
    let insert = sqlx::query_as(sql).bind(name).bind(token_hash(token.expose())).bind(Vec::from_iter(ids)).bind(label);
    let created = insert.bind(new.all_tenants).bind(ttl).fetch_optional(app.db()).await?;
    let created = created.ok_or_else(|| {
        ApiError::conflict("name_taken", "another service token has this name").help("choose another")
    })?;
    Ok((StatusCode::CREATED, ServiceToken { token: Some(token), ..created }.into()))
}

/// List service tokens
#[utoipa::path(get, path = "/v1/service-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<ServiceToken>>)))]
async fn list_service_tokens(State(app): State<Arc<App>>) -> Result<Data<Vec<ServiceToken>>> {
    Ok(sqlx::query_as("SELECT * FROM service_tokens ORDER BY name").fetch_all(app.db()).await?.into())
}

/// Revoke a service token
#[utoipa::path(delete, path = "/v1/service-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<ServiceToken>)))]
async fn revoke_service_token(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<ServiceToken>> {
    let revoked = sqlx::query_as("DELETE FROM service_tokens WHERE name = lower($1) RETURNING *").bind(&name);
    revoked
        .fetch_optional(app.db())
        .await?
        .map(|data| Data { data })
        .ok_or_else(|| ApiError::not_found("service-token", name))
}
