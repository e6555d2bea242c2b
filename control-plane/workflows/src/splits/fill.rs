//! Builds, fills and opens the tenants of a split, a wave at a time.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use tenantry_api_types::{
    ids::{ClusterId, PlacementId},
    tenants::NewTenant,
};
use tenantry_catalog::Result;
use tenantry_fleet::{placements::StoredPlacement, releases::StoredRelease, tenants};
use tenantry_jobs::Stop;
use tenantry_ops::split::{Split, Target};
use tenantry_tenant_schema::TenantId;

use crate::{run::Run, storage};

/// The most tenants that one reading of the source fills.
const WAVE: usize = 12;
const PARALLEL_BUILDS: usize = 3;

/// A tenant that is still to be made.
pub struct Pending {
    /// Its position among the split's tenants.
    pub at: usize,
    pub id: TenantId,
    /// The tenant column that has its key, where the query says so.
    pub column: String,
    pub new: NewTenant,
}

pub(super) async fn fill(
    run: &Run,
    source: &str,
    split: &Split,
    release: &StoredRelease,
    pending: &[Pending],
) -> Result<(), Stop> {
    for wave in pending.chunks(WAVE) {
        let mut by_cluster = BTreeMap::<ClusterId, Vec<_>>::new();
        let mut builds = Vec::new();
        for tenant in wave {
            let mut tx = run.tx().await?;
            let id = tenants::storage_order(&tenant.new, &run.cx.fleet, &mut tx, release)
                .await?
                .reserve(&run.cx.fleet, &mut tx, run.id)
                .await?;
            let stored = StoredPlacement::get(&mut *tx, id).await?;
            tx.commit().await?;
            builds.push(build(run, stored.clone()));
            by_cluster.entry(stored.cluster_id).or_default().push((tenant, stored));
        }
        stream::iter(builds).buffer_unordered(PARALLEL_BUILDS).try_collect::<()>().await?;
        for (cluster, tenants) in by_cluster {
            for group in tenants.chunks(width(run, cluster).await?) {
                load(run, split, cluster, group).await?;
                for (tenant, stored) in group {
                    activate(run, source, split, tenant, stored.id).await?;
                }
            }
        }
    }
    Ok(())
}

async fn build(run: &Run, stored: StoredPlacement) -> Result<(), Stop> {
    storage::create(run, &stored).await?;
    storage::migrate_new(run, &stored).await
}

/// How many connections to use at once: a quarter of this process's share of the budget, to leave room for tenants.
async fn width(run: &Run, cluster: ClusterId) -> Result<usize, Stop> {
    let sql = "SELECT budget / 4 / greatest(1, (SELECT count(*) FROM budget_leases WHERE cluster_id = $1 AND expires_at > now()))
               FROM clusters WHERE id = $1";
    let share: i64 = sqlx::query_scalar(sql).bind(cluster).fetch_one(run.db()).await?;
    Ok((share as usize).clamp(1, WAVE))
}

async fn load(run: &Run, split: &Split, cluster: ClusterId, group: &[(&Pending, StoredPlacement)]) -> Result<(), Stop> {
    let cluster = &run.cluster_with(cluster, group.len()).await?;
    let mut targets = Vec::new();
    for (tenant, stored) in group {
        let placement = stored.placement();
        let password = stored.passwords(&run.catalog.keyring)?.migrator;
        targets.push(async move {
            let session = cluster.migrator(&placement, &password).await?;
            Ok::<_, Stop>(Target { tenant: tenant.at, placement, session })
        });
    }
    Ok(split.load(&try_join_all(targets).await?).await?)
}

/// Opens the tenant, first migrating it if a new release has come out meanwhile: rollouts skip tenants not yet ready.
async fn activate(
    run: &Run,
    source: &str,
    split: &Split,
    tenant: &Pending,
    placement: PlacementId,
) -> Result<(), Stop> {
    let mut tried = None;
    loop {
        let mut tx = run.tx().await?;
        let current = run.cx.fleet.releases.current(&mut tx).await?;
        let stored = StoredPlacement::get(&mut *tx, placement).await?;
        // It has rows now, so it is left behind where the new release needs a command.
        if stored.position.is_at(current.id) || tried.replace(current.id) == Some(current.id) {
            storage::open_as_tenant(&mut tx, placement, tenant.id, &tenant.new).await?;
            let insert =
                sqlx::query("INSERT INTO split_tenants VALUES ($1, $2, $3, $4, $5)").bind(tenant.id).bind(source);
            let insert =
                insert.bind(&tenant.column).bind(&split.tenants[tenant.at].key).bind(split.checksum_of(tenant.at));
            insert.execute(&mut *tx).await?;
            tx.commit().await?;
            run.catalog.changed.store(true, std::sync::atomic::Ordering::SeqCst);
            return Ok(());
        }
        tx.rollback().await?;
        storage::catch_up(run, &stored, &current).await??;
    }
}
