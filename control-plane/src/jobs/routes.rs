use tenantry_api_types::{
    jobs::{Job, JobFilter},
    paging::Page,
};
use uuid::Uuid;

use super::{
    Kind,
    view::{self, select_jobs},
};
use crate::{
    api::PageQuery,
    app::App,
    error::{ApiError, Result},
};

pub async fn list(app: &App, filter: JobFilter, page: PageQuery) -> Result<Page<Job>> {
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
    Ok(page.of(jobs.into_iter().map(view::with_steps).collect(), |job| job.position.to_string()))
}

pub async fn retry(app: &App, id: Uuid) -> Result<Job> {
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
    Ok(view::get(&app, id).await?)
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
