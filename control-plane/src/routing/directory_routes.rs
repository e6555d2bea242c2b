//! The directory over HTTP, for routers that are embedded in applications.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
};
use tenantry_router::internal::{
    AuditEntry, CallerKey, Change, LeaseRequest, MemberRecord, Platform, TenantKey, TenantRecord, UsageReport,
};
use utoipa_axum::routes;

use super::{callers, equip::equip, router_tokens};
use crate::{
    api::{Data, Json, Routes},
    app::App,
    audit,
    error::{ApiError, Result},
    usage,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(platform))
        .routes(routes!(look_up))
        .routes(routes!(list_tenant_ids))
        .routes(routes!(lease))
        .routes(routes!(changes))
        .routes(routes!(look_up_member))
        .routes(routes!(record_share_uses))
        .routes(routes!(report_usage))
        .routes(routes!(equip_tenant))
}

/// For the router library: the base domain and the signing keys
#[utoipa::path(get, path = "/v1/router/platform", tag = "router", responses((status = OK, body = Object)))]
async fn platform(State(app): State<Arc<App>>) -> Result<Data<Platform>> {
    Ok(app.directory.describe().await?.into())
}

/// For the router library: a tenant and its application login
#[utoipa::path(post, path = "/v1/router/lookups", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn look_up(State(app): State<Arc<App>>, Json(key): Json<TenantKey>) -> Result<Data<Option<TenantRecord>>> {
    Ok(app.directory.look_up(&key).await?.into())
}

/// For the router library: the ids of the active tenants
#[utoipa::path(get, path = "/v1/router/tenants", tag = "router", responses((status = OK, body = Object)))]
async fn list_tenant_ids(State(app): State<Arc<App>>) -> Result<Data<Vec<tenantry_router::TenantId>>> {
    Ok(app.directory.active_ids().await?.into())
}

/// For the router library: the member behind a token
#[utoipa::path(post, path = "/v1/router/members", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn look_up_member(State(app): State<Arc<App>>, Json(key): Json<CallerKey>) -> Result<Data<Option<MemberRecord>>> {
    Ok(callers::member(app.db(), &key).await?.into())
}

/// For the router library: add uses of shares to the audit log
#[utoipa::path(post, path = "/v1/router/share-uses", tag = "router", request_body = Vec<Object>, responses((status = OK, body = Object)))]
async fn record_share_uses(State(app): State<Arc<App>>, Json(uses): Json<Vec<AuditEntry>>) -> Result<Data<()>> {
    audit::record_share_uses(app.db(), &uses).await.map(Data::from)
}

/// For the router library: add requests to their tenants' usage
#[utoipa::path(post, path = "/v1/router/usage", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn report_usage(State(app): State<Arc<App>>, Json(report): Json<UsageReport>) -> Result<Data<()>> {
    usage::record(app.db(), &report).await.map(Data::from)
}

/// For the router library: make the router's own tables in a tenant
#[utoipa::path(post, path = "/v1/router/equipment", tag = "router", request_body = String, responses((status = OK, body = Object)))]
async fn equip_tenant(State(app): State<Arc<App>>, Json(tenant): Json<uuid::Uuid>) -> Result<Data<()>> {
    equip(&app, tenant).await.map(Data::from)
}

/// For the router library: renew a slice of a cluster's budget
#[utoipa::path(post, path = "/v1/router/leases", tag = "router", request_body = Object, responses((status = OK, body = Object)))]
async fn lease(State(app): State<Arc<App>>, Json(request): Json<LeaseRequest>) -> Result<Data<u32>> {
    Ok(app.directory.renew(request).await?.into())
}

/// For the router library: changes as they happen, one JSON value a line
#[utoipa::path(get, path = "/v1/router/changes", tag = "router", responses((status = OK, content_type = "application/x-ndjson", body = String)))]
async fn changes(State(app): State<Arc<App>>, headers: HeaderMap) -> Result<impl IntoResponse> {
    let changes = app.notifications.changes.subscribe();
    // A router that connects forgets all that it knows, so it must be able to learn it again.
    if !app.notifications.is_listening() {
        return Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "catalog_unavailable",
            "the catalog is unavailable",
        ));
    }
    let lines = futures_util::stream::unfold((app, headers, changes), |(app, headers, mut changes)| async move {
        let change = app.stopping.run_until_cancelled(changes.recv()).await?.unwrap_or(Change::Everything);
        if matches!(change, Change::Heartbeat) {
            router_tokens::check(&app, &headers).await.ok()?;
        }
        Some((Ok::<_, Infallible>(format!("{}\n", serde_json::json!(change))), (app, headers, changes)))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)))
}
