//! A rehearsal: each tenant is copied on its own cluster, and the copy is migrated, timed and dropped.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::{StreamExt, TryStreamExt, stream};
use tenantry_api_types::rollouts::RolloutOptions;
use tenantry_catalog::Result;
use tenantry_fleet::{
    clusters,
    placements::{Order, PlacedTenant, Purpose, StoredPlacement, by_database},
};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_migrations::Failure;
use tenantry_ops::copy::{Source, conform, load};
use tenantry_tenant_schema::Isolation;
use tokio::time::Instant;

use super::{Attempt, RolloutRun, trial};
use crate::{
    backups,
    run::{Run, Workflow},
    storage::{self, Migrator, empty_tenant},
};

pub(crate) static REHEARSE: Workflow<RolloutOptions> = Kind::cancellable("rehearsal")
    .steps(&[step!("rehearse", rehearse, undo: storage::clean_up), step!("drop-copies", storage::clean_up)])
    .instead_of_retry("run `tenantry migrate --rehearse` again");

async fn rehearse(run: &Run) -> Result<(), Stop> {
    storage::clean_up(run).await?;
    let mut context = RolloutRun::load(run).await?;
    if context.is_command && context.based_on.is_none() {
        trial::run(run).await?;
        context = RolloutRun::load(run).await?;
    }
    // That is all of a command's dry run.
    if context.options.sample == Some(0) {
        return Ok(());
    }
    let (mut tenants, (tried, _)) = (context.remaining(None).await?, context.tally(false).await?);
    if tenants.is_empty() && tried == 0 {
        // With nobody to copy, an empty tenant still shows whether the SQL runs.
        let cluster = clusters::choose(&mut *run.db().acquire().await?, None, None).await?;
        return Ok(
            storage::catch_up(run, &empty_tenant(run, cluster, &context.release).await?, &context.release).await??
        );
    }
    if let Some(size) = context.options.sample {
        tenants = sample(by_size(run, tenants).await?, (i64::from(size) - tried).max(0) as usize);
    }
    // A pause sets a flag, since returning an error would cancel the copies in progress.
    let context = &context;
    let paused = &AtomicBool::new(false);
    let take_turn = |tenant: PlacedTenant| async move {
        if paused.load(SeqCst) || context.is_paused(&mut *run.db().acquire().await?).await? {
            paused.store(true, SeqCst);
            return Ok(());
        }
        rehearse_one(context, &tenant).await
    };
    let parallel = context.options.parallel.unwrap_or(2) as usize;
    stream::iter(tenants).map(Ok).try_for_each_concurrent(parallel, take_turn).await?;
    if paused.load(SeqCst) { Err(Stop::Pause) } else { Ok(()) }
}

/// Largest first.
async fn by_size(run: &Run, tenants: Vec<PlacedTenant>) -> Result<Vec<PlacedTenant>, Stop> {
    let mut sized = Vec::new();
    for group in by_database(tenants) {
        let placements: Vec<_> = group.iter().map(|tenant| tenant.stored.placement()).collect();
        let sizes =
            run.cluster(group[0].stored.cluster_id).await?.sizes(&placements.iter().collect::<Vec<_>>()).await?;
        sized.extend(sizes.into_iter().zip(group));
    }
    sized.sort_by_key(|(size, _)| std::cmp::Reverse(*size));
    Ok(sized.into_iter().map(|(_, tenant)| tenant).collect())
}

/// Half from the front, and half spread evenly over the rest.
fn sample<T>(mut items: Vec<T>, size: usize) -> Vec<T> {
    let rest = items.split_off(size.div_ceil(2).min(items.len()));
    let wanted = size / 2;
    let stride = rest.len() / (size / 2).max(1);
    items.extend(rest.into_iter().step_by(stride.max(1)).take(wanted));
    items
}

async fn rehearse_one(context: &RolloutRun<'_>, tenant: &PlacedTenant) -> Result<(), Stop> {
    let (RolloutRun { run, release, .. }, source) = (context, &tenant.stored);
    let order = Order {
        purpose: Purpose::Scratch,
        cluster: source.cluster_id,
        isolation: Isolation::Database,
        release,
        limits: source.limits(),
        copy_of: Some(source.schema_name.clone()),
    };
    let mut copy = storage::build_copy(run, order, Some(&storage::locale_of(source, run).await?)).await?;
    copy.position = source.position.clone();

    let (result, took) = match fill(run, source, &copy).await {
        Ok(()) => {
            let cluster = run.cluster(copy.cluster_id).await?;
            let mut migrator = context.migrator(&cluster);
            let mut copy = PlacedTenant { stored: copy.clone(), ..tenant.clone() };
            let started = Instant::now();
            let mut result = context.settle_doubt(&mut migrator, &mut copy.stored).await?;
            if result.is_ok() {
                let course = context.course(&copy.stored.position).await?;
                result = context.migrate_one((&cluster, &mut migrator), &copy, &course).await?.0;
            }
            (result, started.elapsed())
        }
        Err(Stop::Failed(cause) | Stop::Trouble(cause)) => {
            (Err(Failure::new(format!("it could not be copied: {cause}"))), Default::default())
        }
        Err(other) => return Err(other),
    };
    let mut tx = run.tx().await?;
    context
        .record(&mut tx, &[&Attempt { tenant_id: tenant.tenant_id, placement_id: source.id, result, took }], false)
        .await?;
    tx.commit().await?;
    storage::drop_one(run, &copy).await
}

async fn fill(run: &Run, source: &StoredPlacement, copy: &StoredPlacement) -> Result<(), Stop> {
    let cluster = run.cluster_with(source.cluster_id, 2).await?;
    let from = source.placement();
    let to = copy.placement();
    let source = Source::open(&cluster, &from).await?;
    let origin = source.describe().await?;
    backups::apply_origin(&run.cx.settings, &cluster, &to, &origin).await?;
    let session = Migrator::new(&run.cx.fleet, &cluster).own_session(copy).await?;
    load(&session, &to, &origin, source.dump(None).await?).await?;
    Ok(conform(&session, &to, &origin).await?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sample_has_the_largest_and_a_spread_of_the_rest() {
        let sample = |count, size| super::sample((0..count).collect(), size);
        assert_eq!(sample(100, 1), [0]);
        assert_eq!(sample(100, 5), [0, 1, 2, 3, 51]);
        assert_eq!(sample(3, 10), [0, 1, 2]);
    }
}
