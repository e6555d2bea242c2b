//! Migrates a set of tenants in parallel. One that hits a lock timeout is retried later, and blocks no other.

use std::{
    collections::{HashMap, VecDeque},
    sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    time::Duration,
};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{PlacedTenant, Position},
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_migrations::Failure;
use tenantry_tenant_schema::TenantId;
use tokio::time::{Instant, sleep};

use super::{Attempt, RolloutRun};

/// The most tenants between two writes to the catalog.
const MAX_BATCH: usize = 50;
/// After this long a batch requeues its remaining tenants, so that progress shows and a pause takes effect.
const BATCH_TIME: Duration = Duration::from_secs(1);
/// The number of passes in which a lost connection or an unreachable cluster is retried.
const FORGIVING_PASSES: u32 = 2;

/// Tenants of one cluster, by id.
type Batch = (ClusterId, Vec<TenantId>);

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
pub(super) async fn migrate(
    context: &RolloutRun<'_>,
    mut tenants: Vec<PlacedTenant>,
    canaries: bool,
) -> Result<(), Stop> {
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
            queue: Mutex::new(batches(tenants, parallel)),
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
        sleep(Duration::from_millis(500 << number.min(3)).min(give_up_at.duration_since(Instant::now()))).await;
    }
    Ok(())
}

/// Schema tenants of one host are batched together, so that they share a session.
fn batches(mut tenants: Vec<PlacedTenant>, parallel: usize) -> VecDeque<Batch> {
    let size = tenants.len().div_ceil(parallel).clamp(1, MAX_BATCH);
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

    /// Reloads the tenants, and records the intent to migrate them before any migration runs.
    async fn record_intent(&self, cluster: ClusterId, ids: &[TenantId]) -> Result<Vec<PlacedTenant>, Stop> {
        let mut tx = self.context.run.tx().await?;
        if self.context.is_paused(&mut tx).await? {
            self.paused.store(true, SeqCst);
            return Ok(Vec::new());
        }
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN tenants t ON t.placement_id = p.id WHERE t.id = ANY($1) AND p.cluster_id = $2 AND t.state = 'ready' AND NOT t.pinned ORDER BY t.slug FOR SHARE OF t"
        );
        let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).bind(ids).bind(cluster).fetch_all(&mut *tx).await?;
        let intents: Vec<_> = tenants
            .iter()
            .map(|tenant| (tenant.stored.id, tenant.stored.position.heading_for(&self.context.release)))
            .collect();
        Position::save(&mut tx, intents).await?;
        tx.commit().await?;
        Ok(tenants)
    }

    async fn migrate_batch(&self, cluster_id: ClusterId, ids: &[TenantId]) -> Result<(), Stop> {
        let RolloutRun { run, release, .. } = self.context;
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
        let tenants = self.record_intent(cluster_id, ids).await?;
        let mut migrator = cluster.as_ref().map(|cluster| self.context.migrator(cluster));

        let started = Instant::now();
        let mut attempts = Vec::new();
        for tenant in &tenants {
            if !self.may_go_on() || (started.elapsed() > BATCH_TIME && !attempts.is_empty()) {
                break;
            }
            let began = Instant::now();
            let result = match (&mut migrator, down()) {
                (Ok(migrator), None) => migrator.migrate(&tenant.stored, release).await,
                (Ok(_), Some(failure)) => Err(failure),
                (Err(failure), _) => Err(Failure::clone(failure)),
            };
            let retry = result.as_ref().is_err_and(|failure| self.note_failure(cluster_id, failure));
            attempts.push((Attempt { tenant_id: tenant.tenant_id, result, took: began.elapsed() }, retry));
        }
        drop(migrator);
        drop(cluster);
        self.conclude(cluster_id, tenants, &attempts).await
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
        let position = |(index, PlacedTenant { stored, .. }): (usize, &PlacedTenant)| match attempts.get(index) {
            Some((attempt, _)) => (stored.id, stored.position.after(&self.context.release, &attempt.result)),
            None => (stored.id, stored.position.clone()),
        };
        let positions: Vec<_> = tenants.iter().enumerate().map(position).collect();
        let settled: Vec<_> = attempts.iter().filter(|(_, retry)| !retry).map(|(attempt, _)| attempt).collect();
        let mut tx = self.context.run.tx().await?;
        Position::save(&mut tx, positions).await?;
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
