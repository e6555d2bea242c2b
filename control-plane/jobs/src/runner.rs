//! Claims jobs and keeps their leases.

use std::{ops::Deref, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use opentelemetry::trace::TraceContextExt;
use parking_lot::Mutex;
use tenantry_api_types::ids::{ClusterId, JobId, ServerId};
use tenantry_catalog::Result;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use uuid::Uuid;

use crate::{
    claim::{Claim, Lease},
    definition::Definition,
    failpoints, queue,
    slot::{Slot, SlotPool},
    steps::{self, Progress},
    stop::Stop,
    view::Jobs,
};

/// The polling interval. No notification is sent when a lease expires or a delay ends.
const POLL: Duration = Duration::from_millis(250);

/// This process, as one that runs jobs.
pub struct Runner<R: 'static> {
    pub jobs: Arc<Jobs>,
    /// It leaves other kinds of job to servers that know them.
    pub definitions: &'static [&'static Definition<R>],
    pub server_id: ServerId,
    pub lease: Duration,
    /// Adds to a claim whatever else the steps work with.
    pub start: Box<dyn Fn(Arc<Claim>) -> R + Send + Sync>,
}

#[derive(sqlx::FromRow)]
struct Claimed {
    id: JobId,
    kind: String,
    label: String,
    subject: Option<Uuid>,
    slot_cluster: Option<ClusterId>,
    input: serde_json::Value,
    background: bool,
    epoch: i32,
    step: i32,
    undoing: bool,
    attempts: i32,
    cancel_requested: bool,
}

/// Runs until the process is stopping, and then hands its jobs back.
pub async fn run_jobs<R: Deref<Target = Claim> + Send + Sync>(runner: Arc<Runner<R>>) {
    let pools = [false, true].map(SlotPool::new);
    let mut running = JoinSet::new();
    let mut announcements = runner.jobs.catalog.notifications.jobs.subscribe();
    // The jobs that this process is working on. If it is late renewing one, that is no reason to start it again.
    let held = Arc::new(Mutex::new(Vec::new()));
    while !runner.jobs.stopping.is_cancelled() {
        let lease_end = Instant::now() + runner.lease;
        let closed_to = pools.each_ref().map(|pool| pool.closed_to());
        let own = held.lock().clone();
        let claimed = tokio::select! { claimed = claim(&runner, closed_to, own) => claimed,
            () = runner.jobs.stopping.cancelled() => break,
        };
        match claimed {
            Ok(Some(claim)) => {
                let slot = pools[usize::from(claim.background)].take(claim.slot_cluster.unwrap_or_default());
                let tenant_id = claim.subject.filter(|_| claim.kind.ends_with("tenant")).map(tracing::field::display);
                let span = tracing::info_span!(target: "tenantry::jobs", "job", job_id = %claim.id, kind = claim.kind, about = claim.label, tenant_id);
                span.context().span().update_name(format!("job {}", claim.kind));
                let id = claim.id;
                let held = held.clone();
                held.lock().push(id);
                let job = run_claimed(runner.clone(), claim, lease_end, slot).instrument(span);
                running.spawn(async move {
                    // After a panic its lease runs out, and it is claimed again.
                    let _ = AssertUnwindSafe(job).catch_unwind().await;
                    held.lock().retain(|other| *other != id);
                });
                continue;
            }
            Ok(None) => {}
            Err(error) => tracing::debug!(%error, "cannot claim a job"),
        }
        tokio::select! {
            _ = announcements.recv() => announcements = announcements.resubscribe(),
            Some(_) = running.join_next() => {}
            () = sleep(POLL) => {}
        }
    }
    running.join_all().await;
}

async fn claim<R>(
    runner: &Runner<R>,
    [foreground, background]: [Option<Vec<ClusterId>>; 2],
    own: Vec<JobId>,
) -> Result<Option<Claimed>> {
    // After the catalog's own restart or failover every lease looks expired, so their holders get time to renew them.
    let sql = concat!(
        "UPDATE jobs SET status = 'running', epoch = epoch + 1, due_at = now() + $1
         WHERE id = (
             SELECT id FROM jobs j
             WHERE finished_at IS NULL AND status <> 'paused' AND due_at <= now() AND kind = ANY($2) AND id <> ALL($5)
               AND coalesce(slot_cluster, $6) <> ALL(CASE WHEN background THEN $4 ELSE $3 END)
               AND (status = 'queued' OR ($8 AND pg_postmaster_start_time() < now() - $1))
               AND (needs_store IS NULL OR NOT has_better_server(needs_store, $7))
               AND (status = 'running' OR NOT EXISTS (
                   SELECT FROM jobs other WHERE other.subject = j.subject AND other.finished_at IS NULL
                     AND (other.status = 'running' OR ",
        queue::holds_up!(),
        ")))
             ORDER BY background, position LIMIT 1 FOR UPDATE SKIP LOCKED)
         RETURNING *"
    );
    let kinds: Vec<_> = runner.definitions.iter().map(|kind| kind.name).collect();
    Ok(sqlx::query_as(sql)
        .bind(runner.lease)
        .bind(kinds)
        .bind(foreground)
        .bind(background)
        .bind(own)
        .bind(Uuid::nil())
        .bind(runner.server_id)
        .bind(runner.jobs.catalog.health.is_steady_for(runner.lease))
        .fetch_optional(runner.jobs.db())
        .await?)
}

async fn run_claimed<R: Deref<Target = Claim> + Send + Sync>(
    runner: Arc<Runner<R>>,
    claim: Claimed,
    lease_end: Instant,
    slot: Slot,
) {
    let Some(kind) = runner.definitions.iter().find(|kind| kind.name == claim.kind) else { return };
    let lease = Arc::new(Lease(Mutex::new(lease_end)));
    let subject = claim.subject.unwrap_or_default();
    let held = Arc::new(Claim {
        catalog: runner.jobs.catalog.clone(),
        id: claim.id,
        subject,
        epoch: claim.epoch,
        input: claim.input,
        lease,
        slot,
    });
    let run = (runner.start)(held.clone());
    let mut progress = Progress { step: claim.step, undoing: claim.undoing, attempts: claim.attempts };
    let may_cancel = !claim.undoing;
    // Renew in a separate task, so that a step that blocks this one cannot lose the lease.
    let mut renewal = JoinSet::new();
    renewal.spawn(renew(held, runner.lease, may_cancel));
    let result = if claim.cancel_requested && may_cancel {
        Err(Stop::Cancelled)
    } else {
        tokio::select! {
            result = steps::advance(&run, kind, &mut progress) => result,
            Some(Ok(stop)) = renewal.join_next() => Err(stop),
            () = runner.jobs.stopping.cancelled() => Err(Stop::Later(Duration::ZERO)),
        }
    };
    if let Err(error) = steps::conclude(&run, kind, progress, result).await {
        tracing::warn!(?error, "cannot record how the job ended; it will be taken over");
    }
    run.slot.give_back();
}

/// Renews the lease until there is a reason to stop the job.
async fn renew(claim: Arc<Claim>, duration: Duration, may_cancel: bool) -> Stop {
    let Claim { catalog, id, epoch, lease, slot, .. } = &*claim;
    let sql = "UPDATE jobs j SET due_at = now() + $3 WHERE id = $1 AND epoch = $2 AND status = 'running'
               RETURNING cancel_requested, EXISTS (SELECT FROM clusters WHERE id = ANY($4) AND NOT reachable),
                         EXISTS (SELECT FROM jobs WHERE subject = j.subject AND finished_at IS NULL AND rescues AND position > j.position)";
    loop {
        sleep((duration / 5).min(Duration::from_millis(500))).await;
        let asked_at = Instant::now();
        let renewed =
            sqlx::query_as::<_, (bool, bool, bool)>(sql).bind(id).bind(epoch).bind(duration).bind(slot.clusters());
        match renewed.fetch_optional(&catalog.urgent).await {
            Ok(Some((true, ..))) if may_cancel => return Stop::Cancelled,
            // Its cluster is down and a recovery job is waiting. It may be hanging on a dead connection, so stop it.
            Ok(Some((_, true, true))) => return Stop::Trouble("a cluster that it works on is down".into()),
            Ok(Some((_, is_cluster_down, _))) => {
                *lease.0.lock() = asked_at + duration;
                if is_cluster_down {
                    slot.give_back();
                }
            }
            Ok(None) if failpoints::is_off("lease") => {}
            Ok(None) => return Stop::Interrupted("the lease was lost".into()),
            // Safe to go on: an expired lease opens no connection, and the next holder terminates the open ones.
            Err(_) => {}
        }
    }
}
