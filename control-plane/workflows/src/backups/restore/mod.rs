//! Restoring and cloning. The copy is built beside whatever is live, checked, migrated, and only then switched in.

mod masked;
mod request;

use std::time::Duration;

pub use request::{clone, restore};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::{ids::ClusterId, tenants::TenantStatus};
use tenantry_catalog::Result;
use tenantry_fleet::{
    clusters, origins,
    placements::{Order, Purpose, StoredPlacement, put_in_use},
    tenants::{self, TenantRecord},
};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_ops::copy::Source;
use tenantry_tenant_schema::{Isolation, TenantId};

use super::{
    create, manifest,
    past::Past,
    retire,
    unpack::{self, Target},
};
use crate::{
    file_stores::{self, Hold},
    files,
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static RESTORE: Workflow<Input> = Kind::cancellable("restore-tenant")
    .rescues()
    .steps_aside()
    .steps(&[
        step!("copy", copy, undo: storage::clean_up),
        step!("switch", switch),
        step!("close-old-storage", retire::close),
        step!("tell-store", unmark_purged),
    ])
    .on_rollback(|run, tx| Box::pin(on_rollback(run, tx)));

async fn on_rollback(run: &Run, tx: &mut PgConnection) -> Result<(), Stop> {
    tenants::remove_unfinished(run.tenant()).execute(&mut *tx).await?;
    // A sweep removes all contents of a tenant that is gone. Those of one that could not be brought back, as in a
    // recovery, may be the only good ones.
    let sql = "SELECT FROM backups WHERE tenant_id = $1 AND NOT EXISTS (SELECT FROM tenants WHERE id = $1) LIMIT 1";
    match sqlx::query(sql).bind(run.tenant()).fetch_optional(&mut *tx).await? {
        Some(_) => file_stores::stop_sweeps(tx, run.tenant()).await?,
        None => file_stores::sweep_within(tx, run.tenant(), Duration::ZERO).await?,
    }
    Ok(())
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    #[serde(flatten)]
    pub(super) past: Option<Past>,
    /// For a clone. With neither this nor a past, the tenant starts empty.
    pub source_id: Option<TenantId>,
    /// The tenant as it will be after the restore. Its id is the job's subject.
    pub tenant: TenantRecord,
    pub cluster: ClusterId,
    pub(super) migration: Migration,
    /// For a restore in place. The tenant may change before the job starts, so only these are fixed by the request.
    pub(super) wishes: Option<Overrides>,
    /// For a clone: whether its rows are masked on the way, and how long it stays once it is ready.
    #[serde(default)]
    pub(super) mask: bool,
    pub(super) ttl: Option<Duration>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Overrides {
    pub cluster: Option<ClusterId>,
    pub isolation: Option<Isolation>,
}

impl Input {
    /// The job's input. For a restore in place, the tenant's record is read again from the catalog.
    async fn of(run: &Run) -> Result<Self, Stop> {
        let mut input: Self = RESTORE.input(run)?;
        let Some(wishes) = &input.wishes else { return Ok(input) };
        let Some(now) = manifest::read_records(run.db(), Some(run.tenant())).await?.pop() else {
            return Err(Stop::Failed("the tenant has been purged since the restore was asked for".into()));
        };
        input.cluster = match wishes.cluster {
            Some(cluster) => cluster,
            None => clusters::prefer(&mut *run.db().acquire().await?, &now.cluster, now.region.as_deref()).await?,
        };
        input.tenant = TenantRecord { isolation: wishes.isolation.unwrap_or(now.isolation), ..now };
        Ok(input)
    }
}

async fn require_region(tx: &mut PgConnection, tenant: TenantId, cluster: ClusterId) -> Result<(), Stop> {
    let sql = "SELECT t.region, c.name FROM tenants t, clusters c WHERE t.id = $1 AND c.id = $2 AND t.region <> coalesce(c.region, '')";
    match sqlx::query_as::<_, (String, String)>(sql).bind(tenant).bind(cluster).fetch_optional(tx).await? {
        Some((region, cluster)) => Err(Stop::Failed(format!(
            "the tenant must stay in the region {region}, and the cluster {cluster} is not there"
        ))),
        None => Ok(()),
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) enum Migration {
    Required,
    /// If it fails, the tenant is switched in all the same, and is behind.
    Tried,
    Skipped,
}

async fn copy(run: &Run) -> Result<(), Stop> {
    let (cx, Input { past, source_id, tenant, cluster, mask, .. }) = (&run.cx, Input::of(run).await?);
    // The request has done this already, unless the job is being retried after a rollback.
    let mut tx = run.tx().await?;
    manifest::put_back(&tenant, &mut tx).await?;
    origins::note_origins(&mut tx, tenant.id, &tenant.origins).await?;
    require_region(&mut tx, tenant.id, cluster).await?;
    tx.commit().await?;
    let target = Target {
        cluster,
        isolation: tenant.isolation,
        alone: false,
        limits: tenant.limits.unwrap_or(cx.fleet.server.fleet_settings().limits),
    };
    match (past, source_id) {
        (Some(past), _) => Box::pin(past.load(run, &target)).await?.restore(run, cluster).await?,
        (None, Some(id)) => copy_live(run, id, &target, mask).await?,
        (None, None) => return start_empty(run, &target).await,
    }
    // The query planner has no statistics yet for the loaded rows.
    let stored = storage::reserved(run).await?;
    let cluster = run.cluster(cluster).await?;
    Ok(tenantry_ops::copy::analyse(
        &*Migrator::new(&cx.fleet, &cluster).own_session(&stored).await?,
        &stored.placement(),
    )
    .await?)
}

async fn start_empty(run: &Run, target: &Target) -> Result<(), Stop> {
    storage::clean_up(run).await?;
    let release = run.cx.fleet.releases.current(&mut *run.db().acquire().await?).await?;
    let cluster = target.cluster;
    let isolation = target.isolation;
    let limits = Some(target.limits);
    storage::build_for_job(
        run,
        Order { purpose: Purpose::Scratch, cluster, isolation, release: &release, limits, copy_of: None },
    )
    .await?;
    storage::run_migrations(run).await
}

/// Needs three connections: the snapshot's, `pg_dump`'s and the target's.
async fn copy_live(run: &Run, source_id: TenantId, target: &Target, mask: bool) -> Result<(), Stop> {
    let source = StoredPlacement::of_tenant(run.db(), source_id)
        .await?
        .ok_or_else(|| Stop::Failed("the tenant has been purged".into()))?;
    let placement = source.placement();

    let locale = storage::locale_of(&source, run).await?;
    let stored = unpack::prepare(run, &placement.schema, Some(&locale), source.position.release_id, target).await?;

    let ends = run.clusters((source.cluster_id, 2), (target.cluster, 1)).await?;
    let reader = Source::open(&ends.from, &placement).await?;
    let hold = if reader.origin.is_supabase() && !mask { Some(Hold::take(run.db(), source_id).await?) } else { None };
    let snapshot = if mask { reader.masked_snapshot().await? } else { reader.snapshot().await? };
    unpack::from_snapshot(run, (source.id, &reader, &snapshot), ends.to(), &stored).await?;
    let Some(_hold) = hold else { return Ok(()) };
    let objects = snapshot.objects().await?;
    drop((snapshot, reader));
    drop(ends);
    files::clone(run, source_id, &objects, target.cluster).await
}

/// Migrates the copy, again if a rollout overtakes it, and makes it the tenant's storage.
async fn switch(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let input = Input::of(run).await?;
    let mut tried = None;
    loop {
        let Some(stored) = StoredPlacement::of_job(cx.db(), run.id).await?.pop() else { return Ok(()) };
        let mut tx = run.tx().await?;
        let current = cx.fleet.releases.current(&mut tx).await?;
        let old = StoredPlacement::of_tenant(&mut *tx, run.tenant()).await?;
        // A pinned tenant is not migrated past its old version, and a canary does not lose its newer one.
        let goal = match &old {
            Some(old) if input.tenant.pinned || old.position.applied > current.length() => old.position.base_release_id,
            None if input.tenant.pinned => None,
            _ => Some(current.id),
        };
        let goal = match goal.filter(|goal| {
            input.migration != Migration::Skipped && tried != Some(*goal) && !stored.position.is_at(*goal)
        }) {
            Some(goal) => Some(cx.fleet.releases.get(&mut tx, goal).await?),
            None => None,
        };
        let Some(goal) = goal else {
            put_in_place(run, &mut tx, &input, &stored, old).await?;
            return Ok(tx.commit().await?);
        };
        tx.rollback().await?;
        match storage::catch_up(run, &stored, &goal).await? {
            Err(failure) if failure.is_transient() => return Err(failure.into()),
            Err(failure) if input.migration == Migration::Required => {
                return Err(Stop::Failed(format!(
                    "the copy could not be migrated: {failure}; --no-migrate leaves it at its own version"
                )));
            }
            _ => tried = Some(goal.id),
        }
    }
}

async fn put_in_place(
    run: &Run,
    tx: &mut PgConnection,
    input: &Input,
    new: &StoredPlacement,
    old: Option<StoredPlacement>,
) -> Result<(), Stop> {
    // A tenant that is new, or was purged, becomes what it was when it was backed up. Any other keeps its state.
    let opening = match input.tenant.deleted {
        true => tenants::recover_deleted(run.tenant(), new.id, run.cx.fleet.server.fleet_settings().delete_grace),
        false => tenants::open(run.tenant(), new.id),
    };
    opening.execute(&mut *tx).await?;
    if input.ttl.is_some() {
        tenants::expire_after(run.tenant(), input.ttl).execute(&mut *tx).await?;
    }
    let status = tenants::replace_storage(tx, run.tenant(), new.id)
        .await?
        .ok_or_else(|| Stop::Failed("the tenant is being purged".into()))?;
    require_region(tx, run.tenant(), new.cluster_id).await?;
    let limits = old.as_ref().and_then(StoredPlacement::limits);
    put_in_use(tx, new.id, limits).await?;
    if status != TenantStatus::Active {
        tenants::SUSPEND_TENANT.job(&input.tenant.slug).on(run.tenant()).enqueue(tx).await?;
    }
    if let Some(old) = old {
        retire::start(tx, &input.tenant, &old, run.id, input.past.as_ref().and_then(Past::backup_id)).await?;
    }
    if let Some(Past::Moment { past_of, .. } | Past::Server { past_of, .. }) = input.past
        && past_of == run.tenant()
        && run.cx.stores.are_set()
    {
        create::start_after_restore(tx, past_of, &input.tenant.slug).await?;
    }
    Past::forget_login(run, tx).await?;
    run.point_of_no_return(tx).await
}

/// Deletes the store's tombstone, so that a recovery includes a purged tenant that has been restored.
async fn unmark_purged(run: &Run) -> Result<(), Stop> {
    // While this step waited for the store, the tenant may have been purged again.
    let lives = sqlx::query("SELECT FROM tenants WHERE id = $1 AND state <> 'purging'").bind(run.tenant());
    if RESTORE.input(run)?.past.is_some() && lives.fetch_optional(run.db()).await?.is_some() {
        super::unmark_purged(run, vec![run.tenant()]).await?;
    }
    file_stores::sweep_within(run.db(), run.tenant(), file_stores::SWEEP_INTERVAL).await?;
    // The restore may have put the tenant in another region.
    run.warn(Vec::from_iter(files::gather_soon(&run.cx, run.tenant()).await?)).await
}
