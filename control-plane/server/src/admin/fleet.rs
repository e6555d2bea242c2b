//! All tenants at once: status, drift, queries, the gateway, `doctor` and `apply`.

use std::sync::Arc;

use axum::{extract::State, response::Response};
use tenantry_api_types::{
    apply::{AppliedFile, FileToApply},
    doctor::Check,
    fleet::{DriftFix, DriftPattern, DriftReport, Drifted, FixOptions, FleetQuery, FleetStatus, Selection},
    gateway::{GatewayFilter, GatewayStatus},
    jobs::Job,
    operators::Power,
};
use tenantry_fleet::{drift_patterns, gateways};
use tenantry_workflows::{apply, doctor, drift, query, status};

use crate::{
    api::{self, Data, JobReply, Json, Path, Query},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(apply_file, Access::Operator(&[Power::All])),
        route!(doctor, ANY_OPERATOR),
        route!(last_drift, ANY_OPERATOR),
        route!(check_drift, Access::Operator(&[Power::Migrations])),
        route!(fix_drift, Access::Operator(&[Power::Migrations])),
        route!(list_drift_patterns, ANY_OPERATOR),
        route!(add_drift_pattern, Access::Operator(&[Power::Migrations])),
        route!(remove_drift_pattern, Access::Operator(&[Power::Migrations])),
        route!(gateway_status, ANY_OPERATOR),
        route!(query_fleet, Access::Operator(&[Power::All])),
        route!(fleet_status, ANY_OPERATOR),
    ]
}

/// Make roles, types and backup policies what a TOML file says: all of it, or nothing
#[utoipa::path(post, path = "/v1/apply", tag = "fleet", responses((status = OK, body = Data<AppliedFile>)))]
async fn apply_file(State(app): State<Arc<App>>, Json(file): Json<FileToApply>) -> Result<Data<AppliedFile>> {
    Ok(apply::apply_file(&app.catalog, file).await?.into())
}

/// Check the settings, the clusters and the stores
#[utoipa::path(get, path = "/v1/doctor", tag = "fleet", responses((status = OK, body = Data<Vec<Check>>)))]
async fn doctor(State(app): State<Arc<App>>) -> Result<Data<Vec<Check>>> {
    Ok(doctor::examine(&app.workflows).await?.into())
}

/// List the tenants that had drifted when they were last checked
#[utoipa::path(get, path = "/v1/drift", tag = "fleet", responses((status = OK, body = Data<Vec<Drifted>>)))]
async fn last_drift(State(app): State<Arc<App>>) -> Result<Data<Vec<Drifted>>> {
    Ok(drift::last_found(&app.catalog).await?.into())
}

/// Check tenants for drift now
#[utoipa::path(post, path = "/v1/drift", tag = "fleet", responses((status = OK, body = Data<DriftReport>), (status = ACCEPTED, body = Data<Job>)))]
async fn check_drift(
    State(app): State<Arc<App>>,
    Json(selection): Json<Selection>,
) -> Result<JobReply<serde_json::Value>> {
    Ok(drift::check_now(&app.workflows, selection).await?.into())
}

/// List the statements that bring a tenant back to its release, or back it up and run them
#[utoipa::path(post, path = "/v1/tenants/{tenant}/fix-drift", tag = "fleet", responses((status = OK, body = Data<DriftFix>), (status = ACCEPTED, body = Data<Job>)))]
async fn fix_drift(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(options): Json<FixOptions>,
) -> Result<JobReply<serde_json::Value>> {
    Ok(drift::fix_now(&app.workflows, &tenant, options).await?.into())
}

/// List the patterns of unexpected objects that are not drift
#[utoipa::path(get, path = "/v1/drift/patterns", tag = "fleet", responses((status = OK, body = Data<Vec<String>>)))]
async fn list_drift_patterns(State(app): State<Arc<App>>) -> Result<Data<Vec<String>>> {
    Ok(drift_patterns::list(app.catalog.db()).await?.into())
}

/// Add such a pattern; the answer has all of them
#[utoipa::path(post, path = "/v1/drift/patterns", tag = "fleet", responses((status = OK, body = Data<Vec<String>>)))]
async fn add_drift_pattern(State(app): State<Arc<App>>, Json(new): Json<DriftPattern>) -> Result<Data<Vec<String>>> {
    Ok(drift::add_pattern(&app.catalog, &new.pattern).await?.into())
}

/// Remove such a pattern; the answer has the others
#[utoipa::path(delete, path = "/v1/drift/patterns", tag = "fleet", params(DriftPattern), responses((status = OK, body = Data<Vec<String>>)))]
async fn remove_drift_pattern(
    State(app): State<Arc<App>>,
    Query(old): Query<DriftPattern>,
) -> Result<Data<Vec<String>>> {
    Ok(drift::remove_pattern(&app.catalog, &old.pattern).await?.into())
}

/// Count the gateway's clients on all servers, and those that pin a connection
#[utoipa::path(get, path = "/v1/gateway", tag = "fleet", params(GatewayFilter), responses((status = OK, body = Data<GatewayStatus>)))]
async fn gateway_status(
    State(app): State<Arc<App>>,
    Query(filter): Query<GatewayFilter>,
) -> Result<Data<GatewayStatus>> {
    Ok(gateways::status(&app.catalog, filter).await?.into())
}

/// Run one read-only statement on every tenant, as its owner
///
/// The answer has one JSON object a line: `{"tenant": {slug, columns}}` and then a `{"row": [values]}` for each row, or
/// `{"failure": {slug, message}}`; and last `{"end": {tenants}}`.
#[utoipa::path(post, path = "/v1/queries", tag = "fleet", responses((status = OK, content_type = "application/x-ndjson", body = String)))]
async fn query_fleet(State(app): State<Arc<App>>, Json(query): Json<FleetQuery>) -> Result<Response> {
    Ok(api::lines(query::run_on_all(&app.workflows, query).await?))
}

/// Count tenants by version, and group their failures by cause
#[utoipa::path(get, path = "/v1/status", tag = "fleet", responses((status = OK, body = Data<FleetStatus>)))]
async fn fleet_status(State(app): State<Arc<App>>) -> Result<Data<FleetStatus>> {
    Ok(status::status(&app.workflows).await?.into())
}
