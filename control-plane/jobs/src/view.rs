//! A job as operators see it, and waiting for one.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tenantry_api_types::{
    ids::JobId,
    jobs::{Job, JobFilter, JobStatus},
    paging::Page,
};
use tenantry_catalog::{Catalog, Error, ErrorKind, PageQuery, Result};
use tokio::{
    sync::broadcast::Receiver,
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{definition::Definition, kind::NewJob};

/// How long a request waits for the job that it starts.
const REQUEST_WAIT: Duration = Duration::from_secs(30);

/// What a process needs to show jobs, and to wait for them.
pub struct Jobs {
    pub catalog: Arc<Catalog>,
    kinds: BTreeMap<&'static str, KnownKind>,
    pub stopping: CancellationToken,
}

struct KnownKind {
    steps: Vec<String>,
    instead_of_retry: Option<&'static str>,
}

impl Jobs {
    pub fn new<R>(catalog: Arc<Catalog>, definitions: &[&Definition<R>], stopping: CancellationToken) -> Self {
        let known = |kind: &&Definition<R>| {
            let steps = kind.steps.iter().map(|step| step.name.to_owned()).collect();
            (kind.name, KnownKind { steps, instead_of_retry: kind.instead_of_retry })
        };
        Self { catalog, kinds: definitions.iter().map(known).collect(), stopping }
    }

    pub fn db(&self) -> &sqlx::PgPool {
        self.catalog.db()
    }

    pub fn kinds(&self) -> impl Iterator<Item = &'static str> {
        self.kinds.keys().copied()
    }

    pub(crate) fn instead_of_retry(&self, kind: &str) -> Option<&'static str> {
        self.kinds.get(kind)?.instead_of_retry
    }

    fn with_steps(&self, job: Job) -> Job {
        Job { steps: self.kinds.get(job.kind.as_str()).map(|kind| kind.steps.clone()).unwrap_or_default(), ..job }
    }
}

macro_rules! select_jobs {
    ($rest:literal) => {
        concat!(
            "SELECT id, kind, label, subject, status, step, undoing, error, warnings, output, created_at, finished_at, position,
                    coalesce(ahead.trouble, j.trouble) AS trouble, coalesce(ahead.attempts, j.attempts) AS attempts
             FROM jobs j LEFT JOIN LATERAL (
                 SELECT trouble, attempts FROM jobs other WHERE j.status = 'queued' AND ",
            $crate::queue::holds_up!(),
            " ORDER BY position LIMIT 1) ahead ON true ",
            $rest
        )
    };
}

/// Waits for a job on behalf of the request that started it.
pub async fn outcome_of(jobs: &Jobs, id: JobId) -> Result<Outcome<Box<Job>>> {
    let job = wait_for_job(jobs, id, REQUEST_WAIT).await?;
    match job.fault() {
        Some(fault) => {
            let kind = match job.status {
                _ if job.error.is_some() => ErrorKind::JobFailed,
                JobStatus::Queued | JobStatus::Running => ErrorKind::Unavailable,
                _ => ErrorKind::Conflict,
            };
            Err(Error::of(kind, fault))
        }
        None if job.status == JobStatus::Succeeded => Ok(Outcome::Done(job.into())),
        None => Ok(Outcome::Pending(job.into())),
    }
}

/// Starts a job, and answers with its output.
pub async fn run_for_output(jobs: &Jobs, job: NewJob) -> Result<Outcome<serde_json::Value>> {
    let id = job.enqueue(&mut *jobs.db().acquire().await?).await?;
    Ok(outcome_of(jobs, id).await?.into_output())
}

pub async fn get_job(jobs: &Jobs, id: JobId) -> Result<Job> {
    let job: Option<Job> = sqlx::query_as(select_jobs!("WHERE id = $1")).bind(id).fetch_optional(jobs.db()).await?;
    job.map(|job| jobs.with_steps(job)).ok_or_else(|| Error::not_found("job", id))
}

/// The job once it has settled, or as it is after `patience`.
pub async fn wait_for_job(jobs: &Jobs, id: JobId, patience: Duration) -> Result<Job> {
    let deadline = Instant::now() + patience;
    let mut announcements = jobs.catalog.notifications.jobs.subscribe();
    loop {
        let job = get_job(jobs, id).await?;
        if job.is_settled() || Instant::now() >= deadline || jobs.stopping.is_cancelled() {
            return Ok(job);
        }
        wait_for_news(&mut announcements, id, deadline.duration_since(Instant::now())).await;
    }
}

/// Waits until the job is announced, or for `patience`. An announcement can be lost, so it never waits over half a second.
pub async fn wait_for_news(announcements: &mut Receiver<JobId>, id: JobId, patience: Duration) {
    let announced = async { while announcements.recv().await.is_ok_and(|other| other != id) {} };
    let _ = timeout(patience.min(Duration::from_millis(500)), announced).await;
}

/// The result of a request that starts a job.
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

pub async fn list_jobs(jobs: &Jobs, filter: JobFilter, page: PageQuery) -> Result<Page<Job>> {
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
    let found: Vec<Job> = query.bind(page.fetch_limit()?).fetch_all(jobs.db()).await?;
    Ok(page.of(found.into_iter().map(|job| jobs.with_steps(job)).collect(), |job| job.position.to_string()))
}
