//! Jobs: named steps, each safe to repeat, run under a lease by whichever process claims them.
//!
//! A step that fails for good turns the job round, and the undos of the steps so far run in reverse.

pub mod failpoints;
pub mod routes;
mod run;
mod runner;
mod slot;
mod steps;
mod view;

use futures_util::future::BoxFuture;
pub use run::{Run, Stop};
pub use runner::run_jobs;
use serde::Serialize;
use sqlx::{PgConnection, types::Json};
use uuid::Uuid;
pub use view::{Outcome, get, output_of, settle, wait};

use crate::{adoption, backups, clusters, error::Result, fleet, moves, placements, rollouts, splits, tenants};

pub type StepFn = for<'a> fn(&'a Run) -> BoxFuture<'a, Result<(), Stop>>;

pub struct Step {
    pub name: &'static str,
    pub run: StepFn,
    /// Must work however little of the step was done.
    pub undo: Option<StepFn>,
}

/// `step!("name", function)`, or `step!("name", function, undo: function)`.
macro_rules! step {
    ($name:literal, $run:path) => {
        $crate::jobs::Step { name: $name, run: |run| Box::pin($run(run)), undo: None }
    };
    ($name:literal, $run:path, undo: $undo:path) => {
        $crate::jobs::Step { name: $name, run: |run| Box::pin($run(run)), undo: Some(|run| Box::pin($undo(run))) }
    };
}
pub(crate) use step;

pub struct Kind {
    pub name: &'static str,
    pub steps: &'static [Step],
    /// It carries out something that is decided already. It cannot be cancelled, and it outwaits any outage.
    pub must_finish: bool,
    /// It saves a tenant, so it goes before a job that is stuck, and before those that wait behind that one. A job is
    /// stuck if it cannot go on and will not give up.
    pub rescues: bool,
    /// By the time that it can be stuck, it works only on storage that nobody uses. So it then holds up no other job.
    pub steps_aside: bool,
    /// Why `job retry` makes no sense for it.
    pub instead_of_retry: Option<&'static str>,
    /// Runs with the job's id as `$1`, in the transaction that turns it round. An undo may have to wait for a cluster.
    pub on_giving_up: Option<&'static str>,
}

impl Kind {
    /// A job that may fail or be cancelled.
    pub const fn attempt(name: &'static str, steps: &'static [Step]) -> Self {
        Self {
            name,
            steps,
            must_finish: false,
            rescues: false,
            steps_aside: false,
            instead_of_retry: None,
            on_giving_up: None,
        }
    }

    pub const fn obligation(name: &'static str, steps: &'static [Step]) -> Self {
        Self { must_finish: true, ..Self::attempt(name, steps) }
    }

    pub fn names() -> std::collections::BTreeSet<&'static str> {
        KINDS.iter().map(|kind| kind.name).collect()
    }

    fn named(name: &str) -> Option<&'static Self> {
        KINDS.iter().copied().find(|kind| kind.name == name)
    }

    pub fn job(&'static self, label: impl Into<String>) -> NewJob {
        NewJob {
            id: Uuid::now_v7(),
            kind: self,
            label: label.into(),
            subject: None,
            place: None,
            input: serde_json::Value::Null,
            background: false,
        }
    }
}

static KINDS: &[&Kind] = &[
    &backups::BACK_UP,
    &backups::BACK_UP_CATALOG,
    &backups::ERASE,
    &backups::MARK_PURGED,
    &backups::RECOVER,
    &backups::RESTORE,
    &backups::RETIRE,
    &backups::VERIFY,
    &clusters::REMOVE,
    &fleet::CHECK_DRIFT,
    &moves::MOVE,
    &moves::MOVE_MANY,
    &moves::TIDY,
    &placements::BUILD_SPARE,
    &placements::BUILD_TEMPLATE,
    &placements::DROP_UNUSED,
    &rollouts::REHEARSE,
    &rollouts::ROLL_OUT,
    &adoption::ADOPT,
    &adoption::CHECK,
    &splits::SPLIT,
    &tenants::CREATE,
    &tenants::DELETE,
    &tenants::PURGE,
    &tenants::RESUME,
    &tenants::ROTATE_PASSWORDS,
    &tenants::SET_LIMITS,
    &tenants::SUSPEND,
    &tenants::UNDELETE,
];

/// Whether the job `other` must end before the job `j` starts.
macro_rules! holds_up {
    () => {
        "(other.subject = j.subject AND other.finished_at IS NULL AND other.position < j.position
          AND NOT (other.stuck AND other.steps_aside)
          AND NOT (j.rescues AND (other.stuck OR NOT other.rescues) AND EXISTS (
              SELECT FROM jobs WHERE subject = j.subject AND finished_at IS NULL AND position <= other.position AND stuck AND NOT steps_aside)))"
    };
}
pub(crate) use holds_up;

/// Which of the jobs that are waiting out a delay.
pub enum Delayed {
    All,
    /// Those that hold up other jobs on this subject.
    On(Uuid),
    /// Those that hold storage with this tenant's rows.
    Holding(Uuid),
}

/// Has them try again now, so that nobody is told of an outage that is over.
pub async fn hurry(tx: &mut PgConnection, which: Delayed) -> sqlx::Result<()> {
    macro_rules! hurry {
        ($condition:literal) => {
            sqlx::query(concat!(
                "UPDATE jobs SET due_at = now(), attempts = 0 WHERE finished_at IS NULL AND status = 'queued' AND attempts > 0 AND ",
                $condition
            ))
        };
    }
    let update = match which {
        Delayed::All => hurry!("true"),
        Delayed::On(subject) => hurry!("subject = $1 AND NOT (stuck AND steps_aside)").bind(subject),
        Delayed::Holding(tenant) => hurry!("id IN (SELECT job_id FROM placements WHERE tenant_id = $1)").bind(tenant),
    };
    update.execute(tx).await.map(drop)
}

#[must_use]
pub struct NewJob {
    pub id: Uuid,
    kind: &'static Kind,
    /// What it is about, for people.
    label: String,
    subject: Option<Uuid>,
    place: Option<Uuid>,
    input: serde_json::Value,
    background: bool,
}

impl NewJob {
    /// Jobs on one subject run one at a time, in order unless one is stuck.
    pub fn on(self, subject: Uuid) -> Self {
        Self { subject: Some(subject), ..self }
    }

    /// A cluster, or a tenant or a placement on it, whose slots the job takes. The default is its subject.
    pub fn at(self, place: Uuid) -> Self {
        Self { place: Some(place), ..self }
    }

    pub fn with(self, input: impl Serialize) -> Self {
        Self { input: serde_json::json!(input), ..self }
    }

    /// Nobody is waiting for it, so it yields to jobs that somebody is waiting for.
    pub fn in_background(self) -> Self {
        Self { background: true, ..self }
    }

    /// It starts when the transaction commits.
    pub async fn enqueue(self, tx: &mut PgConnection) -> Result<Uuid> {
        if let Some(subject) = self.subject.filter(|_| !self.kind.rescues) {
            hurry(tx, Delayed::On(subject)).await?;
        }
        let sql = "INSERT INTO jobs (id, kind, label, subject, input, background, cancellable, rescues, steps_aside, slot_cluster)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $9, $10, coalesce(
                       (SELECT id FROM clusters WHERE id = $8),
                       (SELECT cluster_id FROM placements WHERE id = coalesce((SELECT placement_id FROM tenants WHERE id = $8), $8))))";
        sqlx::query(sql)
            .bind(self.id)
            .bind(self.kind.name)
            .bind(self.label)
            .bind(self.subject)
            .bind(Json(self.input))
            .bind(self.background)
            .bind(!self.kind.must_finish)
            .bind(self.place.or(self.subject))
            .bind(self.kind.rescues)
            .bind(self.kind.steps_aside)
            .execute(tx)
            .await?;
        Ok(self.id)
    }
}
