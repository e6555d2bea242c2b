//! What an operator can do to a job.

use tenantry_api_types::{ids::JobId, jobs::Job};
use tenantry_catalog::{Code, Error, Result};

use crate::view::{self, Jobs};

pub async fn retry(jobs: &Jobs, id: JobId) -> Result<Job> {
    let job = view::get_job(jobs, id).await?;
    if let Some(help) = jobs.instead_of_retry(&job.kind).filter(|_| job.finished_at.is_some()) {
        return Err(Error::conflict("not_retryable", format!("a {} job is not retried", job.kind)).help(help));
    }
    let sql = "UPDATE jobs SET status = 'queued', due_at = now(), attempts = 0, trouble = NULL, finished_at = NULL,
                               error = CASE WHEN undoing THEN error END, cancel_requested = cancel_requested AND undoing
               WHERE id = $1 AND (status IN ('failed', 'cancelled') OR (status = 'queued' AND attempts > 0))";
    if sqlx::query(sql).bind(id).execute(jobs.db()).await?.rows_affected() == 0 {
        return Err(Error::conflict("not_retryable", "only a failed, cancelled or delayed job can be retried"));
    }
    view::get_job(jobs, id).await
}

pub async fn cancel(jobs: &Jobs, id: JobId) -> Result<Job> {
    let sql = "UPDATE jobs SET cancel_requested = cancel_requested OR NOT undoing,
                               status = CASE status WHEN 'paused' THEN 'queued' ELSE status END,
                               due_at = CASE status WHEN 'running' THEN due_at ELSE now() END
               WHERE id = $1 AND finished_at IS NULL AND cancellable";
    let cancelled = sqlx::query(sql).bind(id).execute(jobs.db()).await?.rows_affected() > 0;
    match view::get_job(jobs, id).await? {
        job if cancelled => Ok(job),
        Job { finished_at: Some(_), .. } => Err(Error::conflict(Code::NotCancellable, "the job has ended already")),
        Job { kind, .. } => {
            Err(Error::conflict(Code::NotCancellable, format!("cancelling this {kind} job would leave it half done"))
                .help("let it finish, and then do the opposite"))
        }
    }
}
