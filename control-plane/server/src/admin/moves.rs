//! Moves of tenants, and plans of moves.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    jobs::Job,
    moves::{Batch, Destination, Plan},
    operators::Power,
    tenants::Tenant,
};
use tenantry_workflows::moves;

use crate::{
    api::{Data, JobReply, Json, Path},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(plan_drain, ANY_OPERATOR),
        route!(move_tenants, Access::Operator(&[Power::All])),
        route!(plan_rebalance, ANY_OPERATOR),
        route!(move_tenant, Access::Operator(&[Power::Tenants])),
    ]
}

/// The plan that would empty a cluster
#[utoipa::path(get, path = "/v1/clusters/{name}/drain-plan", tag = "clusters", responses((status = OK, body = Data<Plan>)))]
async fn plan_drain(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Plan>> {
    Ok(moves::plan_drain(&app.fleet, &name).await?.into())
}

/// Move tenants one after another, such as those of a plan
#[utoipa::path(post, path = "/v1/moves", tag = "clusters",
    responses((status = OK, body = Data<Object>), (status = ACCEPTED, body = Data<Job>)))]
async fn move_tenants(State(app): State<Arc<App>>, Json(batch): Json<Batch>) -> Result<JobReply<serde_json::Value>> {
    Ok(moves::start_many(&app.workflows, batch).await?.into())
}

/// The plan that would even out the clusters of each region
#[utoipa::path(get, path = "/v1/rebalance-plan", tag = "clusters", responses((status = OK, body = Data<Plan>)))]
async fn plan_rebalance(State(app): State<Arc<App>>) -> Result<Data<Plan>> {
    Ok(moves::plan_rebalance(&app.fleet).await?.into())
}

/// Move a tenant to another cluster or isolation
#[utoipa::path(post, path = "/v1/tenants/{tenant}/move", tag = "tenants",
    responses((status = OK, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
async fn move_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(destination): Json<Destination>,
) -> Result<JobReply<Tenant>> {
    Ok(moves::start(&app.workflows, &tenant, destination).await?.into())
}
