//! Tokens of every kind, signing keys, and PgBouncer's configuration.

use std::sync::Arc;

use axum::{Extension, extract::State, http::StatusCode};
use tenantry_api_types::{
    operators::Power,
    pgbouncer::{PgBouncerFiles, WantedPgBouncer},
    service_tokens::{NewServiceToken, ServiceToken},
    tenants::TenantStatus,
};
use tenantry_catalog::{Code, Error, ErrorKind, audit};
use tenantry_fleet::{clusters, placements::StoredPlacement, tenants};
use tenantry_identity::{
    api_tokens::{self, ApiToken, NewApiToken},
    router_tokens::{self, NewRouterToken, RouterToken},
    service_tokens::{self, ServiceUrl},
    signing::{self, ACTIVATION_DELAY, SigningKey, add_key},
    view_as::{self, NewToken, Token},
};
use tenantry_workflows::pgbouncer;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Path},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(generate_pgbouncer, Access::Operator(&[Power::All])),
        route!(list_router_tokens, Access::Operator(&[Power::ReadOnly])),
        route!(create_router_token, Access::Operator(&[Power::All])),
        route!(revoke_router_token, Access::Operator(&[Power::All])),
        route!(list_service_tokens, Access::Operator(&[Power::ReadOnly])),
        route!(create_service_token, Access::Operator(&[Power::All])),
        route!(revoke_service_token, Access::Operator(&[Power::All])),
        route!(service_url, Access::Service),
        route!(list_signing_keys, Access::Operator(&[Power::ReadOnly])),
        route!(rotate_signing_key, Access::Operator(&[Power::All])),
        route!(retire_signing_key, Access::Operator(&[Power::All])),
        route!(list_api_tokens, Access::Operator(&[Power::ReadOnly])),
        route!(create_api_token, Access::Operator(&[Power::All])),
        route!(revoke_api_token, Access::Operator(&[Power::All])),
        route!(issue_token, Access::Operator(&[Power::All])),
    ]
}

/// Generate the files of a PgBouncer in front of the active tenants
#[utoipa::path(post, path = "/v1/pgbouncer", tag = "tokens", responses((status = OK, body = Data<PgBouncerFiles>)))]
async fn generate_pgbouncer(
    State(app): State<Arc<App>>,
    Json(wanted): Json<WantedPgBouncer>,
) -> Result<Data<PgBouncerFiles>> {
    Ok(pgbouncer::generate(&app.fleet, wanted).await?.into())
}

/// List router tokens
#[utoipa::path(get, path = "/v1/router-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<RouterToken>>)))]
async fn list_router_tokens(State(app): State<Arc<App>>) -> Result<Data<Vec<RouterToken>>> {
    Ok(router_tokens::list(&app.catalog).await?.into())
}

/// Make a token for an application that embeds the router
#[utoipa::path(post, path = "/v1/router-tokens", tag = "tokens", responses((status = CREATED, body = Data<RouterToken>)))]
async fn create_router_token(
    State(app): State<Arc<App>>,
    Json(new): Json<NewRouterToken>,
) -> Result<(StatusCode, Data<RouterToken>)> {
    Ok((StatusCode::CREATED, router_tokens::create(&app.catalog, new).await?.into()))
}

/// Revoke a router token
#[utoipa::path(delete, path = "/v1/router-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<RouterToken>)))]
async fn revoke_router_token(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<RouterToken>> {
    Ok(router_tokens::revoke(&app.catalog, &name).await?.into())
}

/// List service tokens
#[utoipa::path(get, path = "/v1/service-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<ServiceToken>>)))]
async fn list_service_tokens(State(app): State<Arc<App>>) -> Result<Data<Vec<ServiceToken>>> {
    Ok(service_tokens::list(&app.catalog).await?.into())
}

/// Make a token with which a service fetches tenants' URLs
#[utoipa::path(post, path = "/v1/service-tokens", tag = "tokens", responses((status = CREATED, body = Data<ServiceToken>)))]
async fn create_service_token(
    State(app): State<Arc<App>>,
    Json(new): Json<NewServiceToken>,
) -> Result<(StatusCode, Data<ServiceToken>)> {
    Ok((StatusCode::CREATED, service_tokens::create(&app.catalog, new).await?.into()))
}

/// Revoke a service token
#[utoipa::path(delete, path = "/v1/service-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<ServiceToken>)))]
async fn revoke_service_token(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<ServiceToken>> {
    Ok(service_tokens::revoke(&app.catalog, &name).await?.into())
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
    let unknown = || Error::new(ErrorKind::NotFound, Code::NotFound, "this token opens no such tenant");
    let tenant = match tenants::find(app.catalog.db(), &name).await {
        Ok(tenant) if service_tokens::scope_of(&token).opens(tenant.id, &tenant.labels) => tenant,
        Err(error) if !error.is(Code::NotFound) => return Err(error.into()),
        _ => return Err(unknown().into()),
    };
    match tenant.status {
        TenantStatus::Active => {}
        TenantStatus::Suspended => {
            return Err(Error::new(ErrorKind::Forbidden, "tenant_suspended", "the tenant is suspended").into());
        }
        _ => return Err(unknown().into()),
    }
    let stored = StoredPlacement::of_tenant(app.catalog.db(), tenant.id).await?.ok_or_else(unknown)?;
    let placement = stored.placement();
    let password = stored.passwords(&app.catalog.keyring)?.app;
    let server = clusters::login_for(&app.catalog, stored.cluster_id, 0).await?.server;
    let fetch = audit::Request::new(
        tenantry_router_http::request_id(&headers),
        &format!("service-token:{}", token.name),
        "service_url",
    );
    fetch
        .scope(audit::record(
            app.catalog.db(),
            Some(tenant.id),
            &format!("tenant:{}", tenant.slug),
            serde_json::json!({}),
        ))
        .await?;
    let url = server.login(placement.database(), placement.app(), password).url();
    Ok(ServiceUrl { id: tenant.id, slug: tenant.slug, url }.into())
}

/// List the signing keys; the first one signs
#[utoipa::path(get, path = "/v1/signing-keys", tag = "tokens", responses((status = OK, body = Data<Vec<SigningKey>>)))]
async fn list_signing_keys(State(app): State<Arc<App>>) -> Result<Data<Vec<SigningKey>>> {
    Ok(SigningKey::all(app.catalog.db()).await?.into())
}

/// Sign with a new key from now on; tokens of the old ones stay valid until those are retired
#[utoipa::path(post, path = "/v1/signing-keys", tag = "tokens", responses((status = CREATED, body = Data<Vec<SigningKey>>)))]
async fn rotate_signing_key(State(app): State<Arc<App>>) -> Result<(StatusCode, Data<Vec<SigningKey>>)> {
    add_key(app.catalog.db(), &app.catalog.keyring, true).await?;
    tokio::time::sleep(ACTIVATION_DELAY).await;
    Ok((StatusCode::CREATED, SigningKey::all(app.catalog.db()).await?.into()))
}

/// Retire an old key, which revokes every token that it has signed
#[utoipa::path(delete, path = "/v1/signing-keys/{id}", tag = "tokens", responses((status = OK, body = Data<Vec<SigningKey>>)))]
async fn retire_signing_key(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Vec<SigningKey>>> {
    Ok(signing::retire(&app.catalog, id).await?.into())
}

/// List a tenant's API tokens
#[utoipa::path(get, path = "/v1/tenants/{tenant}/api-tokens", tag = "tokens", responses((status = OK, body = Data<Vec<ApiToken>>)))]
async fn list_api_tokens(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<ApiToken>>> {
    Ok(api_tokens::list(&app.catalog, &tenant).await?.into())
}

/// Make an API token, and show it once
#[utoipa::path(post, path = "/v1/tenants/{tenant}/api-tokens", tag = "tokens", responses((status = CREATED, body = Data<ApiToken>)))]
async fn create_api_token(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(new): Json<NewApiToken>,
) -> Result<(StatusCode, Data<ApiToken>)> {
    Ok((StatusCode::CREATED, api_tokens::create(&app.catalog, &tenant, new).await?.into()))
}

/// Revoke an API token
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/api-tokens/{name}", tag = "tokens", responses((status = OK, body = Data<ApiToken>)))]
async fn revoke_api_token(
    State(app): State<Arc<App>>,
    Path((tenant, name)): Path<(String, String)>,
) -> Result<Data<ApiToken>> {
    Ok(api_tokens::revoke(&app.catalog, &tenant, &name).await?.into())
}

/// Issue a JWT for a tenant, or for one of its members
#[utoipa::path(post, path = "/v1/tokens", tag = "tokens", responses((status = CREATED, body = Data<Token>)))]
async fn issue_token(State(app): State<Arc<App>>, Json(new): Json<NewToken>) -> Result<(StatusCode, Data<Token>)> {
    Ok((StatusCode::CREATED, view_as::issue(&app.identity, new).await?.into()))
}
