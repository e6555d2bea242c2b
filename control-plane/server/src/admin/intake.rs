//! Adopting existing storage, and splitting a shared database.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    adoption::{Comparison, NewAdoption, SchemaSearch},
    jobs::Job,
    operators::Power,
    splits::{NewSplit, SplitReport},
};
use tenantry_workflows::{adoption, splits};

use crate::{
    api::{Data, JobReply, Json, Query},
    app::App,
    error::Result,
    route::{Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(adoptable_schemas, Access::Operator(&[Power::All])),
        route!(adopt, Access::Operator(&[Power::All])),
        route!(start_split, Access::Operator(&[Power::All])),
    ]
}

/// List a database's schemas that are not adopted yet
#[utoipa::path(get, path = "/v1/adoptions", tag = "intake", params(SchemaSearch), responses((status = OK, body = Data<Vec<String>>)))]
async fn adoptable_schemas(
    State(app): State<Arc<App>>,
    Query(search): Query<SchemaSearch>,
) -> Result<Data<Vec<String>>> {
    Ok(adoption::adoptable_schemas(&app.fleet, search).await?.into())
}

/// Adopt a database or a schema as a tenant
#[utoipa::path(post, path = "/v1/adoptions", tag = "intake",
    responses((status = OK, body = Data<Comparison>), (status = ACCEPTED, body = Data<Job>)))]
async fn adopt(State(app): State<Arc<App>>, Json(new): Json<NewAdoption>) -> Result<JobReply<serde_json::Value>> {
    Ok(adoption::start(&app.workflows, new).await?.into())
}

/// Split a shared database into a tenant each, or go on doing so
#[utoipa::path(post, path = "/v1/splits", tag = "intake",
    responses((status = OK, body = Data<SplitReport>), (status = ACCEPTED, body = Data<Job>)))]
async fn start_split(State(app): State<Arc<App>>, Json(new): Json<NewSplit>) -> Result<JobReply<serde_json::Value>> {
    Ok(splits::start(&app.workflows, new).await?.into())
}
