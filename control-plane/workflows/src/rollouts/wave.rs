//! Migrates a set of tenants in parallel. One that hits a lock timeout is retried later, and blocks no other.

use std::{
    collections::{HashMap, VecDeque},
    sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tenantry_api_types::ids::{ClusterId, PlacementId};
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{self, Course, PlacedTenant, Position},
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_migrations::Failure;
use tenantry_tenant_schema::{Cluster, TenantId};
use tokio::time::{Instant, sleep};

use super::{Attempt, RolloutRun, runs};
use crate::storage::Migrator;

/// The most tenants between two writes to the catalog.
const MAX_BATCH: usize = 50;
/// After this long a batch requeues its remaining tenants, so that progress shows and a pause takes effect.
const BATCH_TIME: Duration = Duration::from_secs(1);
/// The number of passes in which a lost connection or an unreachable cluster is retried.
const FORGIVING_PASSES: u32 = 2;

/// Tenants of one cluster, by id.
type Batch = (ClusterId, Vec<TenantId>);

/// A tenant that a worker has claimed. It has no course yet if that takes a look at the tenant or the catalog.
struct Heading {
    tenant: PlacedTenant,
    course: Option<Course>,
}

impl Heading {
    fn intent(&self, context: &RolloutRun<'_>) -> Option<(PlacementId, Position)> {
        let stored = &self.tenant.stored;
        Some((stored.id, self.course.as_ref()?.intent(&stored.position, context.is_command)))
    }

    /// The outcome for a tenant in which nothing could be run.
    async fn fail(&self, context: &RolloutRun<'_>, failure: Failure) -> Result<(Result<(), Failure>, Position), Stop> {
        let (from, result) = (&self.tenant.stored.position, Err(failure));
        let position = context.course(from).await?.after(from, &result, false);
        Ok((result, position))
    }
}

/// One try of each tenant that is left.
struct Pass<'a> {
    context: &'a RolloutRun<'a>,
    canaries: bool,
    retry_busy: bool,
    retry_unreachable: bool,
    queue: Mutex<VecDeque<Batch>>,
    /// How many workers each cluster has.
    workers: Mutex<HashMap<ClusterId, usize>>,
    again: Mutex<Vec<PlacedTenant>>,
    /// Clusters that did not answer. Their other tenants fail at once, instead of each waiting for a timeout.
    down: Mutex<HashMap<ClusterId, Failure>>,
    failures_left: &'a AtomicI64,
    paused: AtomicBool,
}

/// Returns when each tenant has a result, or the limit of failures is reached.
pub(super) async fn migrate(context: &RolloutRun<'_>, tenants: Vec<PlacedTenant>, canaries: bool) -> Result<(), Stop> {
    // An earlier holder of the job may have left some.
    context.run.write(placements::end_rollout_claims(None, context.run.id)).await?;
    for tenant in &tenants {
        context.course(&tenant.stored.position).await?;
    }
    let result = in_passes(context, tenants, canaries).await;
    if context.is_command && matches!(result, Ok(()) | Err(Stop::Pause)) {
        runs::close_all(context.run).await?;
    }
    result
}

async fn in_passes(context: &RolloutRun<'_>, mut tenants: Vec<PlacedTenant>, canaries: bool) -> Result<(), Stop> {
    let options = &context.options;
    let settings = &context.run.cx.settings;
    let parallel = options.parallel.unwrap_or(8) as usize;
    let limit = options.max_failures.map_or(i64::MAX, |limit| limit.max(1).into());
    let failures_left = AtomicI64::new(limit - context.tally(canaries).await?.1);
    let patience = Duration::from_millis(options.lock_retry_ms.unwrap_or(settings.lock_retry).into());
    let mut give_up_at = None;
    for number in 0.. {
        let pass = Pass {
            context,
            canaries,
            retry_busy: give_up_at.map_or(!patience.is_zero(), |time| Instant::now() < time),
            retry_unreachable: number < FORGIVING_PASSES,
            // A command is slow enough to have its intent and its result saved for each tenant.
            queue: Mutex::new(batches(tenants, parallel, if context.is_command { 1 } else { MAX_BATCH })),
            workers: Mutex::default(),
            again: Mutex::default(),
            down: Mutex::default(),
            failures_left: &failures_left,
            paused: false.into(),
        };
        try_join_all((0..parallel).map(|_| pass.work())).await?;
        if pass.paused.load(SeqCst) {
            return Err(Stop::Pause);
        }
        tenants = pass.again.into_inner();
        if tenants.is_empty() || failures_left.load(SeqCst) <= 0 {
            break;
        }
        // Backs off, so that the tenant's own queries can run between attempts.
        let give_up_at = *give_up_at.get_or_insert(Instant::now() + patience);
        let left = give_up_at.duration_since(Instant::now()).max(Duration::from_millis(100));
        sleep(Duration::from_millis(500 << number.min(3)).min(left)).await;
    }
    Ok(())
}

/// Schema tenants of one host are batched together, so that they share a session.
fn batches(mut tenants: Vec<PlacedTenant>, parallel: usize, most: usize) -> VecDeque<Batch> {
    let size = tenants.len().div_ceil(parallel).clamp(1, most);
    let place = |tenant: &PlacedTenant| (tenant.stored.host_id, tenant.stored.cluster_id);
    tenants.sort_by_key(place);
    let groups = tenants.chunk_by(|left, right| place(left) == place(right));
    let chunks =
        groups.flat_map(|group| group.chunks(if group[0].stored.host_id.is_some() { size } else { size.min(8) }));
    chunks.map(|chunk| (chunk[0].stored.cluster_id, chunk.iter().map(|tenant| tenant.tenant_id).collect())).collect()
}

impl Pass<'_> {
    fn may_go_on(&self) -> bool {
        !self.paused.load(SeqCst) && self.failures_left.load(SeqCst) > 0
    }

    async fn work(&self) -> Result<(), Stop> {
        while let Some((cluster, ids)) = self.may_go_on().then(|| self.next_batch()).flatten() {
            self.migrate_batch(cluster, &ids).await?;
            self.workers.lock().entry(cluster).and_modify(|count| *count -= 1);
        }
        Ok(())
    }

    /// Takes a batch of the cluster with the fewest workers. Otherwise all workers would end up on the slowest cluster.
    fn next_batch(&self) -> Option<Batch> {
        let mut queue = self.queue.lock();
        let mut workers = self.workers.lock();
        let index = (0..queue.len()).min_by_key(|index| workers.get(&queue[*index].0).copied().unwrap_or(0))?;
        *workers.entry(queue[index].0).or_default() += 1;
        queue.remove(index)
    }

    /// Reloads the tenants, and records the intent to migrate them before any migration runs. Those that another line's
    /// rollout is migrating are left for the next pass.
    async fn record_intent(&self, cluster: ClusterId, ids: &[TenantId]) -> Result<Vec<Heading>, Stop> {
        let context = self.context;
        let mut tx = context.run.tx().await?;
        if context.is_paused(&mut tx).await? {
            self.paused.store(true, SeqCst);
            return Ok(Vec::new());
        }
        let sql = "SELECT placement_id FROM tenants WHERE id = ANY($1) AND state = 'ready' AND NOT pinned ORDER BY slug FOR SHARE";
        let storage: Vec<PlacementId> = sqlx::query_scalar(sql).bind(ids).fetch_all(&mut *tx).await?;
        let claimed = placements::claim_for_rollout(&mut tx, &storage, context.run.id).await?;
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN tenants t ON t.placement_id = p.id WHERE p.id = ANY($1) ORDER BY t.slug"
        );
        let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).bind(&storage).fetch_all(&mut *tx).await?;
        let is_ours =
            |tenant: &PlacedTenant| claimed.contains(&tenant.stored.id) && tenant.stored.cluster_id == cluster;
        let (tenants, later): (Vec<_>, Vec<_>) = tenants.into_iter().partition(is_ours);
        self.again.lock().extend(later);
        let head = |tenant: PlacedTenant| Heading { course: context.known_course(&tenant.stored.position), tenant };
        let headings: Vec<_> = tenants.into_iter().map(head).collect();
        let intents: Vec<_> = headings.iter().filter_map(|heading| heading.intent(context)).collect();
        Position::save(&mut tx, intents).await?;
        tx.commit().await?;
        Ok(headings)
    }

    /// Returns the tenant's position too.
    async fn attempt(
        &self,
        (cluster, migrator): (&Cluster, &mut Migrator<'_>),
        heading: &mut Heading,
    ) -> Result<(Result<(), Failure>, Position), Stop> {
        let context = self.context;
        let course = match &heading.course {
            Some(course) => course.clone(),
            None => {
                if let Err(failure) = context.settle_doubt(migrator, &mut heading.tenant.stored).await? {
                    return heading.fail(context, failure).await;
                }
                let course = heading.course.insert(context.course(&heading.tenant.stored.position).await?).clone();
                let mut tx = context.run.tx().await?;
                Position::save(&mut tx, heading.intent(context)).await?;
                tx.commit().await?;
                course
            }
        };
        let (result, ran_command) = context.migrate_one((cluster, migrator), &heading.tenant, &course).await?;
        let position = course.after(&heading.tenant.stored.position, &result, ran_command);
        Ok((result, position))
    }

    async fn migrate_batch(&self, cluster_id: ClusterId, ids: &[TenantId]) -> Result<(), Stop> {
        let run = self.context.run;
        let down = || self.down.lock().get(&cluster_id).cloned();
        let cluster = match down() {
            Some(failure) => Err(failure),
            None => match run.cluster(cluster_id).await {
                Err(Stop::Trouble(cause) | Stop::Failed(cause)) => {
                    Err(Failure { unreachable: true, ..Failure::new(cause) })
                }
                cluster => Ok(cluster?),
            },
        };
        let mut headings = self.record_intent(cluster_id, ids).await?;
        let mut migrator = cluster.as_ref().map(|cluster| (cluster, self.context.migrator(cluster)));

        let started = Instant::now();
        let mut attempts = Vec::new();
        for heading in &mut headings {
            if !self.may_go_on() || (started.elapsed() > BATCH_TIME && !attempts.is_empty()) {
                break;
            }
            let began = Instant::now();
            let (result, position) = match (&mut migrator, down()) {
                (Ok((cluster, migrator)), None) => self.attempt((cluster, migrator), heading).await?,
                (Ok(_), Some(failure)) => heading.fail(self.context, failure).await?,
                (Err(failure), _) => heading.fail(self.context, Failure::clone(failure)).await?,
            };
            heading.tenant.stored.position = position;
            let retry = result.as_ref().is_err_and(|failure| self.note_failure(cluster_id, failure));
            attempts.push((
                Attempt {
                    tenant_id: heading.tenant.tenant_id,
                    placement_id: heading.tenant.stored.id,
                    result,
                    took: began.elapsed(),
                },
                retry,
            ));
        }
        drop(migrator);
        drop(cluster);
        self.conclude(cluster_id, headings.into_iter().map(|heading| heading.tenant).collect(), &attempts).await
    }

    /// Returns whether the tenant gets another try.
    fn note_failure(&self, cluster: ClusterId, failure: &Failure) -> bool {
        // Without an SQLSTATE, the error did not come from PostgreSQL.
        if failure.unreachable && failure.cause.code.is_none() {
            self.down.lock().insert(cluster, failure.clone());
        }
        let retry = if failure.busy { self.retry_busy } else { failure.is_transient() && self.retry_unreachable };
        self.failures_left.fetch_sub((!retry).into(), SeqCst);
        retry
    }

    /// Saves the results. `attempts` covers the first tenants; the rest get their old position back and are requeued.
    async fn conclude(
        &self,
        cluster: ClusterId,
        tenants: Vec<PlacedTenant>,
        attempts: &[(Attempt, bool)],
    ) -> Result<(), Stop> {
        let positions: Vec<_> =
            tenants.iter().map(|tenant| (tenant.stored.id, tenant.stored.position.clone())).collect();
        let claims =
            placements::end_rollout_claims(Some(positions.iter().map(|(id, _)| *id).collect()), self.context.run.id);
        let settled: Vec<_> = attempts.iter().filter(|(_, retry)| !retry).map(|(attempt, _)| attempt).collect();
        let mut tx = self.context.run.tx().await?;
        Position::save(&mut tx, positions).await?;
        claims.execute(&mut *tx).await?;
        self.context.record(&mut tx, &settled, self.canaries).await?;
        tx.commit().await?;

        let untried: Vec<_> = tenants[attempts.len()..].iter().map(|tenant| tenant.tenant_id).collect();
        // In halves, so that slow tenants spread over the workers.
        self.queue.lock().extend(untried.chunks(untried.len().div_ceil(2).max(1)).map(|ids| (cluster, ids.to_vec())));
        self.again
            .lock()
            .extend(tenants.into_iter().zip(attempts).filter(|(_, (_, retry))| *retry).map(|(tenant, _)| tenant));
        Ok(())
    }
}
