//! The directory over HTTP, for routers that are embedded in applications.

use std::sync::Arc;

use axum::{extract::State, http::HeaderMap, response::IntoResponse};
use tenantry_catalog::{Code, Error, ErrorKind, audit};
use tenantry_fleet::{leases, usage};
use tenantry_identity::{members, router_tokens};
use tenantry_protocol::{
    AuditEntry, CallerKey, Change, LeaseRequest, MemberRecord, Platform, TenantKey, TenantRecord, UsageReport,
};
use tenantry_workflows::directory::equip;

use crate::{
    api::{self, Data, Json, bearer},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(changes, Access::Router),
        route!(equip_tenant, Access::Router),
        route!(lease, Access::Router),
        route!(look_up, Access::Router),
        route!(look_up_member, Access::Router),
        route!(platform, Access::Router),
        route!(record_share_uses, Access::Router),
        route!(list_tenant_ids, Access::Router),
        route!(report_usage, Access::Router),
    ]
}

/// For the router library: changes as they happen, one JSON value a line
#[utoipa::path(get, path = "/v1/router/changes", tag = "router", responses((status = OK, content_type = "application/x-ndjson", body = String)))]
async fn changes(State(app): State<Arc<App>>, headers: HeaderMap) -> Result<impl IntoResponse> {
    let changes = app.catalog.notifications.changes.subscribe();
    // A router clears its cache when it connects, so refuse it while the catalog cannot refill that cache.
    if !app.catalog.notifications.is_listening() {
        return Err(Error::new(ErrorKind::Unavailable, Code::CatalogUnavailable, "the catalog is unavailable").into());
    }
    let lines = futures_util::stream::unfold((app, headers, changes), |(app, headers, mut changes)| async move {
        let change = app.stopping.run_until_cancelled(changes.recv()).await?.unwrap_or(Change::Everything);
        if matches!(change, Change::Heartbeat) {
            router_tokens::check(&app.catalog, bearer(&headers)).await.ok()?;
        }
        Some((format!("{}\n", serde_json::json!(change)), (app, headers, changes)))
    });
    Ok(api::lines(lines))
}

/// For the router library: make the router's own tables in a tenant
#[utoipa::path(post, path = "/v1/router/equipment", tag = "router", request_body = String, responses((status = OK, body = Object)))]
async fn equip_tenant(State(app): State<Arc<App>>, Json(tenant): Json<uuid::Uuid>) -> Result<Data<()>> {
    Ok(equip(&app.fleet, tenant.into()).await.map(Data::from)?)
}

/// For the router library: renew a slice of a cluster's budget
#[utoipa::path(post, path = "/v1/router/leases", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn lease(State(app): State<Arc<App>>, Json(request): Json<LeaseRequest>) -> Result<Data<u32>> {
    Ok(leases::renew(&app.catalog, request, app.settings.lease).await?.into())
}

/// For the router library: a tenant and its application login
#[utoipa::path(post, path = "/v1/router/lookups", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn look_up(State(app): State<Arc<App>>, Json(key): Json<TenantKey>) -> Result<Data<Option<TenantRecord>>> {
    Ok(app.directory.look_up(&key).await?.into())
}

/// For the router library: the member behind a token
#[utoipa::path(post, path = "/v1/router/members", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn look_up_member(State(app): State<Arc<App>>, Json(key): Json<CallerKey>) -> Result<Data<Option<MemberRecord>>> {
    Ok(members::behind_token(app.catalog.db(), &key).await?.into())
}

/// For the router library: the base domain and the signing keys
#[utoipa::path(get, path = "/v1/router/platform", tag = "router", responses((status = OK, body = Object)))]
async fn platform(State(app): State<Arc<App>>) -> Result<Data<Platform>> {
    Ok(app.directory.describe().await?.into())
}

/// For the router library: add uses of shares to the audit log
#[utoipa::path(post, path = "/v1/router/share-uses", tag = "router", request_body = Vec<Object>, responses((status = OK, body = Object)))]
async fn record_share_uses(State(app): State<Arc<App>>, Json(uses): Json<Vec<AuditEntry>>) -> Result<Data<()>> {
    Ok(audit::record_share_uses(app.catalog.db(), &uses).await.map(Data::from)?)
}

/// For the router library: the ids of the active tenants
#[utoipa::path(get, path = "/v1/router/tenants", tag = "router", responses((status = OK, body = Object)))]
async fn list_tenant_ids(State(app): State<Arc<App>>) -> Result<Data<Vec<tenantry_tenant_schema::TenantId>>> {
    Ok(app.directory.active_ids().await?.into())
}

/// For the router library: add requests to their tenants' usage
#[utoipa::path(post, path = "/v1/router/usage", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn report_usage(State(app): State<Arc<App>>, Json(report): Json<UsageReport>) -> Result<Data<()>> {
    Ok(usage::record(app.catalog.db(), &report).await.map(Data::from)?)
}
