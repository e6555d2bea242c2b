//! Clusters and their archives.

use std::sync::Arc;

use axum::{extract::State, http::StatusCode};
use tenantry_api_types::{
    archives::{Archive, ArchiveChange},
    clusters::{Cluster, ClusterChange, NewCluster},
    jobs::Job,
    operators::Power,
};
use tenantry_fleet::clusters::{self, add, list};
use tenantry_workflows::{
    backups::archives,
    clusters::{Removal, remove},
};

use crate::{
    api::{Data, JobReply, Json, Path, Query},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_clusters, ANY_OPERATOR),
        route!(add_cluster, Access::Operator(&[Power::All])),
        route!(update_cluster, Access::Operator(&[Power::All])),
        route!(remove_cluster, Access::Operator(&[Power::All])),
        route!(list_archives, ANY_OPERATOR),
        route!(get_archive, ANY_OPERATOR),
        route!(set_archive, Access::Operator(&[Power::All])),
        route!(stop_archive, Access::Operator(&[Power::All])),
    ]
}

/// List clusters
#[utoipa::path(get, path = "/v1/clusters", tag = "clusters", responses((status = OK, body = Data<Vec<Cluster>>)))]
async fn list_clusters(State(app): State<Arc<App>>) -> Result<Data<Vec<Cluster>>> {
    Ok(list(app.catalog.db(), None).await?.into())
}

/// Add a cluster
#[utoipa::path(post, path = "/v1/clusters", tag = "clusters", responses((status = CREATED, body = Data<Cluster>)))]
async fn add_cluster(State(app): State<Arc<App>>, Json(new): Json<NewCluster>) -> Result<(StatusCode, Data<Cluster>)> {
    Ok((StatusCode::CREATED, add(&app.fleet, new, app.workflows.stores.are_set()).await?.into()))
}

/// Change a cluster's URL, budget, capacity or region, or cordon it
#[utoipa::path(patch, path = "/v1/clusters/{name}", tag = "clusters", responses((status = OK, body = Data<Cluster>)))]
async fn update_cluster(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<ClusterChange>,
) -> Result<Data<Cluster>> {
    Ok(clusters::update(&app.fleet, &name, change).await?.into())
}

/// Remove a cluster that has no tenants
#[utoipa::path(delete, path = "/v1/clusters/{name}", tag = "clusters", params(Removal),
    responses((status = OK, body = Data<Cluster>), (status = ACCEPTED, body = Data<Job>)))]
async fn remove_cluster(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Query(removal): Query<Removal>,
) -> Result<JobReply<Cluster>> {
    Ok(remove(&app.workflows, &name, removal).await?.into())
}

/// List clusters' archives, with the moments that each can restore
#[utoipa::path(get, path = "/v1/archives", tag = "clusters", responses((status = OK, body = Data<Vec<Archive>>)))]
async fn list_archives(State(app): State<Arc<App>>) -> Result<Data<Vec<Archive>>> {
    Ok(archives::list(app.catalog.db()).await?.into())
}

/// Show a cluster's archive
#[utoipa::path(get, path = "/v1/clusters/{name}/archive", tag = "clusters", responses((status = OK, body = Data<Archive>)))]
async fn get_archive(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Archive>> {
    Ok(archives::find(app.catalog.db(), &name).await?.into())
}

/// Start or change a cluster's archive, and wait until a restore is possible
#[utoipa::path(put, path = "/v1/clusters/{name}/archive", tag = "clusters",
    responses((status = OK, body = Data<Archive>), (status = ACCEPTED, body = Data<Job>)))]
async fn set_archive(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<ArchiveChange>,
) -> Result<JobReply<Archive>> {
    Ok(archives::change(&app.workflows, &name, change).await?.into())
}

/// Stop archiving a cluster
#[utoipa::path(delete, path = "/v1/clusters/{name}/archive", tag = "clusters",
    responses((status = OK, body = Data<Archive>), (status = ACCEPTED, body = Data<Job>)))]
async fn stop_archive(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<JobReply<Archive>> {
    Ok(archives::turn_off(&app.workflows, &name).await?.into())
}
