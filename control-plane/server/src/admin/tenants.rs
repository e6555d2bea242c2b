//! Tenants, from onboarding to purging.

use std::sync::Arc;

use axum::{
    Extension,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use tenantry_api_types::{
    jobs::Job,
    limits::List,
    operators::Power,
    paging::Page,
    tenant_import::Checked,
    tenants::{NewTenant, Tenant, TenantChange, TenantFilter},
};
use tenantry_catalog::{Error, PageQuery};
use tenantry_fleet::tenants::{find, list};
use tenantry_identity::accounts::operators::Operator;
use tenantry_workflows::tenants::{
    self, Deletion, Rejection, Rotation, TenantUrl, WantedUrl, approve, create, delete, reject, set_suspended,
    undelete, update, url,
};

use crate::{
    api::{Data, JobReply, Json, Lists, Paged, Path, Query},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(check_import, Access::Operator(&[Power::Tenants])),
        route!(list_tenants, ANY_OPERATOR),
        route!(create_tenant, Access::Operator(&[Power::Tenants])),
        route!(show_tenant, ANY_OPERATOR),
        route!(update_tenant, Access::Operator(&[Power::Tenants])),
        route!(delete_tenant, Access::Operator(&[Power::Tenants])),
        route!(approve_tenant, Access::Operator(&[Power::Tenants])),
        route!(add_domain, Access::Operator(&[Power::Tenants])),
        route!(remove_domain, Access::Operator(&[Power::Tenants])),
        route!(reject_tenant, Access::Operator(&[Power::Tenants])),
        route!(resume_tenant, Access::Operator(&[Power::Tenants])),
        route!(rotate_passwords, Access::Operator(&[Power::Tenants])),
        route!(suspend_tenant, Access::Operator(&[Power::Tenants])),
        route!(undelete_tenant, Access::Operator(&[Power::Tenants])),
        route!(tenant_url, Access::Operator(&[Power::All])),
    ]
}

/// Check a list of tenants to create, and create none
#[utoipa::path(post, path = "/v1/import-checks", tag = "tenants", request_body = Vec<NewTenant>,
    responses((status = OK, body = Data<Vec<Checked>>)))]
async fn check_import(State(app): State<Arc<App>>, Lists(list): Lists<List<NewTenant>>) -> Result<Data<Vec<Checked>>> {
    Ok(tenants::check_import(&app.fleet, list).await?.into())
}

/// List tenants, by slug
#[utoipa::path(get, path = "/v1/tenants", tag = "tenants", params(TenantFilter, PageQuery), responses((status = OK, body = Page<Tenant>)))]
async fn list_tenants(
    State(app): State<Arc<App>>,
    Query(filter): Query<TenantFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Tenant>> {
    Ok(list(&app.catalog, filter, page).await?.into())
}

/// Create a tenant
#[utoipa::path(post, path = "/v1/tenants", tag = "tenants",
    params(("Idempotency-Key" = Option<String>, Header, description = "Makes a retry of the same request safe, for as long as the tenant exists")),
    responses((status = CREATED, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn create_tenant(
    State(app): State<Arc<App>>,
    headers: HeaderMap,
    Json(new): Json<NewTenant>,
) -> Result<JobReply<Tenant>> {
    let key = headers.get("idempotency-key").map(|key| {
        let key = key.to_str().ok().filter(|key| (1..=255).contains(&key.len()));
        key.ok_or_else(|| Error::invalid("bad_idempotency_key", "an Idempotency-Key has 1 to 255 ASCII characters"))
    });
    Ok(JobReply(StatusCode::CREATED, create(&app.workflows, &new, key.transpose()?).await?))
}

/// Show a tenant, by slug or id
#[utoipa::path(get, path = "/v1/tenants/{tenant}", tag = "tenants", responses((status = OK, body = Data<Tenant>)))]
async fn show_tenant(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Tenant>> {
    Ok(find(app.catalog.db(), &tenant).await?.into())
}

/// Rename, label, pin or limit a tenant
#[utoipa::path(patch, path = "/v1/tenants/{tenant}", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn update_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(change): Json<TenantChange>,
) -> Result<JobReply<Tenant>> {
    Ok(update(&app.workflows, &tenant, change).await?.into())
}

/// Delete a tenant
#[utoipa::path(delete, path = "/v1/tenants/{tenant}", tag = "tenants", params(Deletion),
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn delete_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Query(deletion): Query<Deletion>,
    Extension(operator): Extension<Operator>,
) -> Result<JobReply<Tenant>> {
    if deletion.purge && deletion.no_backup {
        // A purge without a backup cannot be undone, so it needs the same power as an erasure.
        operator.require(Power::All)?;
    }
    Ok(delete(&app.workflows, &tenant, deletion).await?.into())
}

/// Approve a pending or rejected tenant, which gives it storage
#[utoipa::path(post, path = "/v1/tenants/{tenant}/approve", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn approve_tenant(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<JobReply<Tenant>> {
    Ok(approve(&app.workflows, &tenant).await?.into())
}

/// Route a domain to a tenant
#[utoipa::path(put, path = "/v1/tenants/{tenant}/domains/{domain}", tag = "tenants", responses((status = OK, body = Data<Tenant>)))]
async fn add_domain(
    State(app): State<Arc<App>>,
    Path((tenant, domain)): Path<(String, String)>,
) -> Result<Data<Tenant>> {
    Ok(tenantry_fleet::tenants::add_domain(&app.fleet, &tenant, &domain).await?.into())
}

/// Stop routing a domain to a tenant
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/domains/{domain}", tag = "tenants", responses((status = OK, body = Data<Tenant>)))]
async fn remove_domain(
    State(app): State<Arc<App>>,
    Path((tenant, domain)): Path<(String, String)>,
) -> Result<Data<Tenant>> {
    Ok(tenantry_fleet::tenants::remove_domain(&app.catalog, &tenant, &domain).await?.into())
}

/// Reject a pending tenant; it keeps its slug and the reason until it is purged
#[utoipa::path(post, path = "/v1/tenants/{tenant}/reject", tag = "tenants", responses((status = OK, body = Data<Tenant>)))]
async fn reject_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(rejection): Json<Rejection>,
) -> Result<Data<Tenant>> {
    Ok(reject(&app.catalog, &tenant, rejection).await?.into())
}

/// Resume a suspended tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/resume", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn resume_tenant(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<JobReply<Tenant>> {
    Ok(set_suspended(&app.workflows, &tenant, false).await?.into())
}

/// Give a tenant's two logins new passwords
#[utoipa::path(post, path = "/v1/tenants/{tenant}/rotate-password", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn rotate_passwords(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(rotation): Json<Rotation>,
) -> Result<JobReply<Tenant>> {
    Ok(tenants::rotate_passwords(&app.workflows, &tenant, rotation).await?.into())
}

/// Suspend a tenant: refuse its requests, and cut its direct logins
#[utoipa::path(post, path = "/v1/tenants/{tenant}/suspend", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn suspend_tenant(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<JobReply<Tenant>> {
    Ok(set_suspended(&app.workflows, &tenant, true).await?.into())
}

/// Bring back a deleted tenant that is not purged yet
#[utoipa::path(post, path = "/v1/tenants/{tenant}/undelete", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn undelete_tenant(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<JobReply<Tenant>> {
    Ok(undelete(&app.workflows, &tenant).await?.into())
}

/// Get a postgres:// URL for a tenant
#[utoipa::path(post, path = "/v1/tenants/{tenant}/url", tag = "tenants", responses((status = OK, body = Data<TenantUrl>)))]
async fn tenant_url(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(wanted): Json<WantedUrl>,
) -> Result<Data<TenantUrl>> {
    Ok(url(&app.fleet, &tenant, wanted).await?.into())
}
