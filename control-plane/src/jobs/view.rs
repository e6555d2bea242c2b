//! A job as operators see it, and waiting for one.

use std::time::Duration;

use axum::http::StatusCode;
use tenantry_api_types::jobs::{Job, JobStatus};
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use super::{Kind, NewJob};
use crate::{
    app::App,
    error::{ApiError, Result},
};

/// How long a request waits for the job that it starts.
const REQUEST_WAIT: Duration = Duration::from_secs(30);

macro_rules! select_jobs {
    ($rest:literal) => {
        concat!(
            "SELECT id, kind, label, subject, status, step, undoing, error, warnings, output, created_at, finished_at, position,
                    coalesce(ahead.trouble, j.trouble) AS trouble, coalesce(ahead.attempts, j.attempts) AS attempts
             FROM jobs j LEFT JOIN LATERAL (
                 SELECT trouble, attempts FROM jobs other WHERE j.status = 'queued' AND ",
            $crate::jobs::holds_up!(),
            " ORDER BY position LIMIT 1) ahead ON true ",
            $rest
        )
    };
}
pub(crate) use select_jobs;

/// Waits for a job on behalf of the request that started it.
pub async fn settle(app: &App, id: Uuid) -> Result<Outcome<Box<Job>>> {
    let job = wait(app, id, REQUEST_WAIT).await?;
    match job.fault() {
        Some(fault) => {
            let status = match job.status {
                _ if job.error.is_some() => StatusCode::FAILED_DEPENDENCY,
                JobStatus::Queued | JobStatus::Running => StatusCode::SERVICE_UNAVAILABLE,
                _ => StatusCode::CONFLICT,
            };
            Err(ApiError::relayed(status, fault))
        }
        None if job.status == JobStatus::Succeeded => Ok(Outcome::Done(job.into())),
        None => Ok(Outcome::Pending(job.into())),
    }
}

/// Starts a job, and answers with its output.
pub async fn output_of(app: &App, job: NewJob) -> Result<Outcome<serde_json::Value>> {
    let id = job.enqueue(&mut *app.db().acquire().await?).await?;
    Ok(settle(app, id).await?.into_output())
}

pub async fn get(app: &App, id: Uuid) -> Result<Job> {
    let job: Option<Job> = sqlx::query_as(select_jobs!("WHERE id = $1")).bind(id).fetch_optional(app.db()).await?;
    job.map(with_steps).ok_or_else(|| ApiError::not_found("job", id))
}

pub fn with_steps(job: Job) -> Job {
    let steps = Kind::named(&job.kind).iter().flat_map(|kind| kind.steps).map(|step| step.name.to_owned()).collect();
    Job { steps, ..job }
}

/// The job once it has settled, or as it is after `patience`.
pub async fn wait(app: &App, id: Uuid, patience: Duration) -> Result<Job> {
    let (deadline, mut announcements) = (Instant::now() + patience, app.notifications.jobs.subscribe());
    loop {
        let job = get(app, id).await?;
        if job.is_settled() || Instant::now() >= deadline || app.stopping.is_cancelled() {
            return Ok(job);
        }
        let announced = async { while announcements.recv().await.is_ok_and(|other| other != id) {} };
        let _ = timeout(deadline.duration_since(Instant::now()).min(Duration::from_millis(500)), announced).await;
    }
}

/// What a request that starts a job has come to.
pub enum Outcome<T> {
    Done(T),
    /// The job is taking long, and goes on.
    Pending(Box<Job>),
}

impl Outcome<Box<Job>> {
    pub fn into_output(self) -> Outcome<serde_json::Value> {
        match self {
            Self::Done(job) => Outcome::Done(job.into_output()),
            Self::Pending(job) => Outcome::Pending(job),
        }
    }
}
