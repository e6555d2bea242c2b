//! Carrying a plan out: one move after another, each a job of its own.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tenantry_api_types::{
    ids::JobId,
    jobs::JobStatus,
    moves::{Batch, BatchMove, Destination},
};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::{clusters, tenants};
use tenantry_jobs::{Kind, Outcome, Stop, step};

use super::MOVE;
use crate::{
    context::Context,
    run::{Run, Workflow},
};

pub(crate) static MOVE_MANY: Workflow<Batch> = Kind::cancellable("move-tenants")
    .steps(&[step!("move", move_each, undo: stop_current)])
    .instead_of_retry("make a new plan; it has the tenants that are left");

pub(super) const MAX_MOVES: usize = 10_000;
/// The batch stops after this many consecutive failures, since the next move would probably fail too.
const MAX_FAILURES: usize = 3;

/// The job's output, from its first move on.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Progress {
    moved: usize,
    /// Each says which tenant, and why.
    failures: Vec<String>,
    failures_in_a_row: usize,
    current_job: Option<JobId>,
}

/// Starts one job that runs the moves in order.
pub async fn start_many(cx: &Context, mut batch: Batch) -> Result<Outcome<serde_json::Value>> {
    if !(1..=MAX_MOVES).contains(&batch.moves.len()) {
        return Err(Error::invalid("bad_moves", "give 1 to 10,000 moves"));
    }
    let clusters = clusters::list(cx.db(), None).await?;
    for wanted in &mut batch.moves {
        wanted.tenant = tenants::find(cx.db(), &wanted.tenant).await?.id.to_string();
        if !clusters.iter().any(|cluster| cluster.name.eq_ignore_ascii_case(&wanted.to)) {
            return Err(Error::not_found("cluster", &wanted.to));
        }
    }
    let job = MOVE_MANY.job(format!("of {} tenants", batch.moves.len())).with(batch);
    tenantry_jobs::run_for_output(&cx.jobs, job).await
}

async fn progress(run: &Run) -> Result<Progress, Stop> {
    Ok(tenantry_jobs::get_job(&run.cx.jobs, run.id)
        .await?
        .output
        .and_then(|output| serde_json::from_value(output).ok())
        .unwrap_or_default())
}

async fn move_each(run: &Run) -> Result<(), Stop> {
    let moves = MOVE_MANY.input(run)?.moves;
    let mut progress = progress(run).await?;
    loop {
        if let Some(id) = progress.current_job {
            let job = tenantry_jobs::wait_for_job(&run.cx.jobs, id, Duration::from_secs(30)).await?;
            match (job.status, job.fault()) {
                (JobStatus::Succeeded, _) => {
                    run.warn(job.warnings.iter().map(|warning| format!("{}: {warning}", job.label)).collect()).await?;
                    (progress.moved, progress.failures_in_a_row) = (progress.moved + 1, 0);
                }
                (_, Some(fault)) => {
                    progress.failures.push(fault.message);
                    progress.failures_in_a_row += 1;
                }
                (_, None) => continue,
            }
            progress.current_job = None;
        }
        let next = moves.get(progress.moved + progress.failures.len());
        let next = next.filter(|_| progress.failures_in_a_row < MAX_FAILURES);
        let mut tx = run.tx().await?;
        if let Some(BatchMove { tenant, to, allow_offline }) = next {
            let destination = Destination {
                to: to.clone(),
                isolation: None,
                region: None,
                offline: false,
                allow_offline: *allow_offline,
            };
            match tenants::find(&mut *tx, tenant).await {
                Ok(tenant) if tenant.cluster.as_ref().is_some_and(|now| now.eq_ignore_ascii_case(to)) => {
                    progress.moved += 1
                }
                Ok(tenant) => {
                    progress.current_job =
                        Some(tenants::job_on(&tenant, &MOVE).with(destination).enqueue(&mut tx).await?)
                }
                Err(error) if error.is(Code::NotFound) => {
                    progress.failures.push(format!("the tenant {tenant} has been purged"))
                }
                Err(error) => return Err(error.into()),
            }
        }
        run.output(&progress).execute(&mut *tx).await?;
        tx.commit().await?;
        if next.is_none() {
            let Progress { moved, failures, .. } = progress;
            let causes = failures[..failures.len().min(MAX_FAILURES)].join("; ");
            let failure = format!("{moved} were moved, and {} are where they were: {causes}", moves.len() - moved);
            return if failures.is_empty() { Ok(()) } else { Err(Stop::Failed(failure)) };
        }
    }
}

/// Cancels the move in progress. Finished moves are not rolled back.
async fn stop_current(run: &Run) -> Result<(), Stop> {
    let Some(id) = progress(run).await?.current_job else { return Ok(()) };
    match tenantry_jobs::cancel(&run.cx.jobs, id).await {
        Err(error) if !error.is(Code::NotCancellable) => Err(error.into()),
        _ => Ok(()),
    }
}
