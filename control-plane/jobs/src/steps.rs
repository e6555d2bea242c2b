//! Moves a claimed job through its steps, and records where it stops.

use std::{ops::Deref, panic::AssertUnwindSafe, time::Duration};

use futures_util::FutureExt;
use opentelemetry::trace::Status;
use tenantry_api_types::jobs::MAX_ATTEMPTS;
use tenantry_catalog::Result;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::{
    claim::Claim,
    definition::Definition,
    failpoints,
    queue::{self, Delayed},
    stop::Stop,
};

/// The target of spans that are in traces and not in the log.
pub const STEP_SPANS: &str = "tenantry::steps";

#[derive(Clone, Copy)]
pub struct Progress {
    /// The step to run next, or to undo next.
    pub step: i32,
    pub undoing: bool,
    pub attempts: i32,
}

/// Runs forwards to the last step, or backwards to the first.
pub(crate) async fn advance<R: Deref<Target = Claim>>(
    run: &R,
    kind: &Definition<R>,
    progress: &mut Progress,
) -> Result<(), Stop> {
    let at = |index: i32| kind.steps.get(usize::try_from(index).ok()?);
    while let Some(step) = at(progress.step) {
        let (action, next) =
            if progress.undoing { (step.undo, progress.step - 1) } else { (Some(step.run), progress.step + 1) };
        if let Some(action) = action {
            let work = failpoints::around(kind.name, step.name, progress.undoing, || action(run));
            let span =
                tracing::info_span!(target: STEP_SPANS, "step", otel.name = step.name, undoing = progress.undoing);
            let result = AssertUnwindSafe(work).catch_unwind().instrument(span.clone()).await;
            let result = result.unwrap_or_else(|_| Err(Stop::Failed("tenantry failed; see its log".into())));
            if matches!(result, Err(Stop::Failed(_) | Stop::Trouble(_))) {
                [&span, &Span::current()].into_iter().for_each(|span| span.set_status(Status::error("")));
            }
            drop(span);
            result?;
            if at(next).is_some() {
                let sql = "UPDATE jobs SET step = $2, attempts = 0, trouble = NULL, needs_store = NULL WHERE id = $1";
                run.write(sqlx::query(sql).bind(run.id).bind(next)).await?;
            }
        }
        (progress.step, progress.attempts) = (next, 0);
    }
    Ok(())
}

/// Records the result and releases the lease. A retry or rollback takes a new claim, which first terminates this one's
/// database sessions.
pub(crate) async fn conclude<R: Deref<Target = Claim>>(
    run: &R,
    kind: &Definition<R>,
    progress: Progress,
    result: Result<(), Stop>,
) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    let state =
        sqlx::query_as("SELECT cancellable, cancel_requested FROM jobs WHERE id = $1 FOR NO KEY UPDATE").bind(run.id);
    let (cancellable, cancel_requested): (bool, bool) = state.fetch_one(&mut *tx).await?;
    let Progress { mut step, mut undoing, mut attempts } = progress;
    let mut delay = Duration::ZERO;
    let mut trouble = None;
    let mut error = None;
    let given_up = if cancel_requested { "cancelled" } else { "failed" };
    let status = match result {
        Ok(()) if undoing => {
            (step, undoing) = (0, false);
            given_up
        }
        Ok(()) => "succeeded",
        Err(Stop::Pause) if !cancel_requested => "paused",
        Err(Stop::Pause) => "queued",
        Err(Stop::Cancelled) if !cancellable => "queued",
        Err(Stop::Later(time)) => {
            delay = if cancel_requested { Duration::ZERO } else { time };
            "queued"
        }
        Err(Stop::Elsewhere(store)) => {
            tracing::debug!(store, "a job is left to a server that reaches its store");
            sqlx::query("UPDATE jobs SET needs_store = $2 WHERE id = $1")
                .bind(run.id)
                .bind(store)
                .execute(&mut *tx)
                .await?;
            delay = Duration::from_millis(100);
            "queued"
        }
        Err(Stop::Interrupted(cause)) => {
            tracing::warn!(cause, "a job was interrupted");
            delay = Duration::from_millis(250);
            "queued"
        }
        Err(Stop::Trouble(cause)) if !undoing && cancellable && attempts + 1 >= MAX_ATTEMPTS => {
            error = Some(cause);
            given_up
        }
        Err(Stop::Failed(cause)) if !undoing => {
            error = Some(cause);
            given_up
        }
        Err(Stop::Cancelled) => given_up,
        Err(Stop::Trouble(cause) | Stop::Failed(cause)) => {
            delay = Duration::from_millis(250 << attempts.min(6));
            (attempts, trouble) = (attempts + 1, Some(cause));
            "queued"
        }
    };
    let starts_rollback = status == given_up && !progress.undoing && cancellable;
    if let Some(change) = kind.on_rollback.filter(|_| starts_rollback) {
        change(run, &mut tx).await?;
    }
    let has_undo = kind.steps.iter().take(step as usize + 1).any(|step| step.undo.is_some());
    let status = if starts_rollback && has_undo {
        (undoing, attempts) = (true, 0);
        "queued"
    } else {
        status
    };
    let finished = !matches!(status, "queued" | "paused");
    match error.as_ref().or(trouble.as_ref()) {
        Some(cause) => {
            tracing::warn!(cause, step = kind.steps.get(step as usize).map(|step| step.name), "a step failed")
        }
        None if finished && !run.subject.is_nil() => tracing::info!(status, "a job ended"),
        None => tracing::debug!(status, "a job stopped"),
    }
    let sql = "UPDATE jobs SET status = $2, step = $3, undoing = $4, attempts = $5, trouble = $6, error = coalesce($7, error),
                               due_at = now() + $8, finished_at = CASE WHEN $9 THEN now() END
               WHERE id = $1";
    let update =
        sqlx::query(sql).bind(run.id).bind(status).bind(step).bind(undoing).bind(attempts).bind(trouble).bind(error);
    update.bind(delay).bind(finished).execute(&mut *tx).await?;
    if finished && kind.rescues {
        queue::retry_delayed(&mut tx, Delayed::On(run.subject)).await?;
    }
    tx.commit().await?;
    if finished {
        metrics::counter!("tenantry_jobs_total", "kind" => kind.name, "status" => status).increment(1);
    }
    Ok(())
}
