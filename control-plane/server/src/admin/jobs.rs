//! Jobs.

use std::sync::Arc;

use axum::{Extension, extract::State};
use tenantry_api_types::{
    jobs::{Job, JobFilter},
    missing_rows::remove_keys,
    operators::Power,
    paging::Page,
};
use tenantry_catalog::PageQuery;
use tenantry_identity::accounts::operators::Operator;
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

/// The keys of a tenant's rows are its data, which only the power `all` opens.
pub(super) fn hide_keys(job: &mut Job, operator: &Operator) {
    if job.kind == "restore-rows" && operator.require(Power::All).is_err() {
        job.output.iter_mut().for_each(remove_keys);
    }
}

/// List jobs, newest first
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(JobFilter, PageQuery), responses((status = OK, body = Page<Job>)))]
async fn list_jobs(
    State(app): State<Arc<App>>,
    Extension(operator): Extension<Operator>,
    Query(filter): Query<JobFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Job>> {
    let mut jobs = tenantry_jobs::list_jobs(&app.jobs, filter, page).await?;
    jobs.data.iter_mut().for_each(|job| hide_keys(job, &operator));
    Ok(jobs.into())
}

/// Show a job and its steps
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs", params(WaitQuery), responses((status = OK, body = Data<Job>)))]
async fn show_job(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Extension(operator): Extension<Operator>,
    Query(wait): Query<WaitQuery>,
) -> Result<Data<Job>> {
    let mut job = tenantry_jobs::wait_for_job(&app.jobs, id.into(), wait.duration()).await?;
    hide_keys(&mut job, &operator);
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
