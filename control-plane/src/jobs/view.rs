//! A job as operators see it, and waiting for one.

use std::time::Duration;

use axum::http::StatusCode;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Kind, NewJob, steps::MAX_ATTEMPTS};
use crate::{
    api::Outcome,
    app::App,
    error::{ApiError, Result},
};

/// How long a request waits for the job that it starts.
const REQUEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, sqlx::Type, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[sqlx(type_name = "text", rename_all = "lowercase")]
pub enum JobStatus {
    Queued,
    Running,
    Paused,
    Succeeded,
    Failed,
    Cancelled,
}

#[derive(Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    pub id: Uuid,
    pub kind: String,
    /// What it is about, such as a tenant's slug.
    pub label: String,
    /// The id of the tenant or cluster that it works on.
    pub subject: Option<Uuid>,
    pub status: JobStatus,
    #[sqlx(skip)]
    pub steps: Vec<String>,
    /// The position in `steps` of the step to run next, or to undo next.
    pub step: i32,
    pub undoing: bool,
    /// Why it failed, or is being undone.
    pub error: Option<String>,
    /// Why it, or a job that it waits for, cannot go on for now.
    pub trouble: Option<String>,
    /// How many times in a row that has been so.
    pub attempts: i32,
    /// What it has left out, even if it has succeeded.
    #[serde(default)]
    pub warnings: Vec<String>,
    #[schema(value_type = Option<Object>)]
    pub output: Option<serde_json::Value>,
    pub created_at: DateTime<Utc>,
    pub finished_at: Option<DateTime<Utc>>,
    #[serde(skip)]
    pub position: i64,
}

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
pub(super) use select_jobs;

impl Job {
    pub async fn get(app: &App, id: Uuid) -> Result<Self> {
        let job: Option<Self> = sqlx::query_as(select_jobs!("WHERE id = $1")).bind(id).fetch_optional(app.db()).await?;
        job.map(Self::with_steps).ok_or_else(|| ApiError::not_found("job", id))
    }

    pub(super) fn with_steps(self) -> Self {
        let steps =
            Kind::named(&self.kind).iter().flat_map(|kind| kind.steps).map(|step| step.name.to_owned()).collect();
        Self { steps, ..self }
    }

    /// Whether waiting longer is pointless: it has ended, is paused, or is stuck until something else changes.
    pub fn is_settled(&self) -> bool {
        let patience = if self.undoing { 1 } else { MAX_ATTEMPTS };
        self.finished_at.is_some() || self.status == JobStatus::Paused || self.attempts >= patience
    }

    /// What to tell whoever started a job that has settled without success.
    pub fn fault(&self) -> Option<ApiError> {
        let (id, what) = (self.id, format!("{} {}", self.kind, self.label));
        let error = match (self.status, &self.error, &self.trouble) {
            (JobStatus::Succeeded, ..) => return None,
            _ if !self.is_settled() => return None,
            (_, Some(error), _) => {
                ApiError::new(StatusCode::FAILED_DEPENDENCY, "job_failed", format!("{what} failed: {error}"))
                    .help(format!("remove the cause and try again; `tenantry job show {id}` has the steps"))
            }
            (JobStatus::Queued | JobStatus::Running, _, Some(trouble)) => ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "job_delayed",
                format!("{what} is not done yet: {trouble}"),
            )
            .help(format!("it is tried again until it succeeds; `tenantry job show {id}` follows it")),
            (JobStatus::Paused, ..) => ApiError::conflict("job_paused", format!("{what} is paused")),
            _ => ApiError::conflict("job_cancelled", format!("{what} was cancelled")),
        };
        Some(error.detail("jobId", id))
    }

    /// With its warnings, if it has any.
    pub fn into_output(self) -> serde_json::Value {
        let mut output = self.output.unwrap_or_default();
        if let Some(fields) = output.as_object_mut().filter(|_| !self.warnings.is_empty()) {
            fields.insert("warnings".into(), self.warnings.into());
        }
        output
    }

    /// The job once it has settled, or as it is after `patience`.
    pub async fn wait(app: &App, id: Uuid, patience: Duration) -> Result<Self> {
        let (deadline, mut announcements) = (Instant::now() + patience, app.notifications.jobs.subscribe());
        loop {
            let job = Self::get(app, id).await?;
            if job.is_settled() || Instant::now() >= deadline || app.stopping.is_cancelled() {
                return Ok(job);
            }
            let announced = async { while announcements.recv().await.is_ok_and(|other| other != id) {} };
            let _ = timeout(deadline.duration_since(Instant::now()).min(Duration::from_millis(500)), announced).await;
        }
    }
}

pub enum Settled {
    Done(Box<Job>),
    Pending(Box<Job>),
}

/// Waits for a job on behalf of the request that started it.
pub async fn settle(app: &App, id: Uuid) -> Result<Settled> {
    let job = Job::wait(app, id, REQUEST_WAIT).await?;
    match job.fault() {
        Some(error) => Err(error),
        None if job.status == JobStatus::Succeeded => Ok(Settled::Done(job.into())),
        None => Ok(Settled::Pending(job.into())),
    }
}

impl Settled {
    pub fn into_output(self, status: StatusCode) -> Outcome<serde_json::Value> {
        match self {
            Self::Done(job) => Outcome::Done(status, job.into_output()),
            Self::Pending(job) => Outcome::Pending(job),
        }
    }
}

/// Starts a job, and answers with its output.
pub async fn output_of(app: &App, job: NewJob, status: StatusCode) -> Result<Outcome<serde_json::Value>> {
    let id = job.enqueue(&mut *app.db().acquire().await?).await?;
    Ok(settle(app, id).await?.into_output(status))
}
