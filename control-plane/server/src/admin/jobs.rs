//! Jobs.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    jobs::{Job, JobFilter},
    operators::Power,
    paging::Page,
};
use tenantry_catalog::PageQuery;
use tenantry_jobs::cancel;
use uuid::Uuid;

use crate::{
    api::{Data, Paged, Path, Query, WaitQuery},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_jobs, ANY_OPERATOR),
        route!(show_job, ANY_OPERATOR),
        route!(cancel_job, Access::Operator(&[Power::All])),
        route!(retry_job, Access::Operator(&[Power::All])),
    ]
}

/// List jobs, newest first
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(JobFilter, PageQuery), responses((status = OK, body = Page<Job>)))]
async fn list_jobs(
    State(app): State<Arc<App>>,
    Query(filter): Query<JobFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Job>> {
    Ok(tenantry_jobs::list_jobs(&app.jobs, filter, page).await?.into())
}

/// Show a job and its steps
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs", params(WaitQuery), responses((status = OK, body = Data<Job>)))]
async fn show_job(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Query(wait): Query<WaitQuery>,
) -> Result<Data<Job>> {
    let job = tenantry_jobs::wait_for_job(&app.jobs, id.into(), wait.duration()).await?;
    app.catalog.catch_up().await;
    Ok(job.into())
}

/// Stop a job and undo what it has done
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", responses((status = OK, body = Data<Job>)))]
async fn cancel_job(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Job>> {
    Ok(cancel(&app.jobs, id.into()).await?.into())
}

/// Run a failed or cancelled job again, or a delayed one now
#[utoipa::path(post, path = "/v1/jobs/{id}/retry", tag = "jobs", responses((status = OK, body = Data<Job>)))]
async fn retry_job(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Job>> {
    Ok(tenantry_jobs::retry(&app.jobs, id.into()).await?.into())
}
