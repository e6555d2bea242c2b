use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    jobs::{Job, JobFilter},
    paging::Page,
};
use utoipa_axum::routes;
use uuid::Uuid;

use super::{
    Kind,
    view::{self, select_jobs},
};
use crate::{
    api::{Data, PageQuery, Paged, Path, Query, Routes, WaitQuery},
    app::App,
    error::{ApiError, Result},
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_jobs))
        .routes(routes!(show_job))
        .routes(routes!(retry_job))
        .routes(routes!(cancel_job))
}

/// List jobs, newest first
#[utoipa::path(get, path = "/v1/jobs", tag = "jobs", params(JobFilter, PageQuery), responses((status = OK, body = Page<Job>)))]
async fn list_jobs(
    State(app): State<Arc<App>>,
    Query(filter): Query<JobFilter>,
    Query(page): Query<PageQuery>,
) -> Result<Paged<Job>> {
    let sql = select_jobs!(
        "WHERE ($1::text IS NULL OR status = $1) AND ($2::text IS NULL OR kind = $2) AND ($3::text IS NULL OR label = lower($3))
           AND position < $4 ORDER BY position DESC LIMIT $5"
    );
    // Planned anew each time, so that it uses the index of whichever filter is given.
    let query = sqlx::query_as(sql)
        .persistent(false)
        .bind(filter.status)
        .bind(filter.kind)
        .bind(filter.tenant)
        .bind(page.position()?);
    let jobs: Vec<Job> = query.bind(page.fetch()?).fetch_all(app.db()).await?;
    Ok(page.of(jobs.into_iter().map(view::with_steps).collect(), |job| job.position.to_string()).into())
}

/// Show a job and its steps
#[utoipa::path(get, path = "/v1/jobs/{id}", tag = "jobs", params(WaitQuery), responses((status = OK, body = Data<Job>)))]
async fn show_job(
    State(app): State<Arc<App>>,
    Path(id): Path<Uuid>,
    Query(wait): Query<WaitQuery>,
) -> Result<Data<Job>> {
    let job = view::wait(&app, id, wait.duration()).await?;
    app.catch_up().await;
    Ok(job.into())
}

/// Run a failed or cancelled job again, or a delayed one now
#[utoipa::path(post, path = "/v1/jobs/{id}/retry", tag = "jobs", responses((status = OK, body = Data<Job>)))]
async fn retry_job(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Job>> {
    let job = view::get(&app, id).await?;
    if let Some(help) =
        Kind::named(&job.kind).and_then(|kind| kind.instead_of_retry).filter(|_| job.finished_at.is_some())
    {
        return Err(ApiError::conflict("not_retryable", format!("a {} job is not retried", job.kind)).help(help));
    }
    let sql = "UPDATE jobs SET status = 'queued', due_at = now(), attempts = 0, trouble = NULL, finished_at = NULL,
                               error = CASE WHEN undoing THEN error END, cancel_requested = cancel_requested AND undoing
               WHERE id = $1 AND (status IN ('failed', 'cancelled') OR (status = 'queued' AND attempts > 0))";
    if sqlx::query(sql).bind(id).execute(app.db()).await?.rows_affected() == 0 {
        return Err(ApiError::conflict("not_retryable", "only a failed, cancelled or delayed job can be retried"));
    }
    Ok(view::get(&app, id).await?.into())
}

/// Stop a job and undo what it has done
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", tag = "jobs", responses((status = OK, body = Data<Job>)))]
async fn cancel_job(State(app): State<Arc<App>>, Path(id): Path<Uuid>) -> Result<Data<Job>> {
    Ok(cancel(&app, id).await?.into())
}

pub async fn cancel(app: &App, id: Uuid) -> Result<Job> {
    let sql = "UPDATE jobs SET cancel_requested = cancel_requested OR NOT undoing,
                               status = CASE status WHEN 'paused' THEN 'queued' ELSE status END,
                               due_at = CASE status WHEN 'running' THEN due_at ELSE now() END
               WHERE id = $1 AND finished_at IS NULL AND cancellable";
    let cancelled = sqlx::query(sql).bind(id).execute(app.db()).await?.rows_affected() > 0;
    match view::get(app, id).await? {
        job if cancelled => Ok(job),
        Job { finished_at: Some(_), .. } => Err(ApiError::conflict("not_cancellable", "the job has ended already")),
        Job { kind, .. } => {
            Err(ApiError::conflict("not_cancellable", format!("cancelling this {kind} job would leave it half done"))
                .help("let it finish, and then do the opposite"))
        }
    }
}
