//! Once a day for each tenant that has files: deletes the contents that no row names, and takes the others home.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use futures_util::future::try_join_all;
use sqlx::PgConnection;
use tenantry_catalog::Result;
use tenantry_fleet::placements::StoredPlacement;
use tenantry_jobs::{Kind, Stop, step};
use tenantry_ops::objects;
use uuid::Uuid;

use super::{discover, gather::gather, must_yield, remove, versions};
use crate::{
    file_stores::{
        AT_ONCE, claim_due, contents, folder, forget_released, keep_unnamed, kept_for, released, sweep_within,
    },
    run::{Run, Workflow},
};

pub(crate) static SWEEP: Workflow = Kind::cancellable("sweep-files").steps(&[step!("sweep", sweep)]);

/// A younger content may be waiting for its row.
const GRACE: Duration = Duration::from_secs(24 * 3600);

/// A sweep is no background job, because the tenant's other jobs would wait with it for a slot.
pub(crate) async fn start_due(tx: &mut PgConnection) -> Result<()> {
    for (tenant, slug) in claim_due(tx).await? {
        SWEEP.job(slug).on(tenant).enqueue(tx).await?;
    }
    Ok(())
}

async fn sweep(run: &Run) -> Result<(), Stop> {
    let tenant = run.tenant();
    let keep = kept_for(run.db(), tenant).await?;
    // Read before the rows, which then have all that a restore has brought back.
    let released = released(run.db(), tenant, keep).await?;
    let is_done = match StoredPlacement::of_tenant(run.db(), tenant).await? {
        Some(stored) => delete_unnamed(run, &stored, &released, keep).await? && gather(run, true).await?,
        None => remove(run, tenant).await?.map(|()| true).map_err(Stop::Failed)?,
    };
    match is_done {
        true => Ok(forget_released(run.db(), tenant, &released).await?),
        false => Ok(sweep_within(run.db(), tenant, Duration::ZERO).await?),
    }
}

/// Returns false if it had to yield.
async fn delete_unnamed(run: &Run, stored: &StoredPlacement, released: &[Uuid], keep: Duration) -> Result<bool, Stop> {
    let files = &run.cx.files;
    let tenant = run.tenant();
    let cutoff = SystemTime::now() - GRACE;
    let admin = run.cluster(stored.cluster_id).await?.admin_in(stored.placement().database()).await?;
    let Some(rows) = objects::list(&admin).await? else {
        run.warn(vec!["the tenant has no table storage.objects, so none of its files was deleted".into()]).await?;
        return Ok(true);
    };
    drop(admin);
    let named = versions(&rows);
    let released: HashSet<_> = released.iter().collect();

    let unlisted = discover(run, tenant).await?;
    for address in [files.places(tenant).await?.stores, unlisted].concat() {
        let store = files.open(&address).await?;
        store.abandon_old(&folder(tenant), cutoff).await?;
        let mut found = contents(&store, tenant).await?;
        found.retain(|version, listed| {
            named.binary_search(version).is_err() && (listed.written_at < cutoff || released.contains(version))
        });
        if !keep.is_zero() {
            keep_unnamed(run.db(), tenant, &Vec::from_iter(found.keys().copied()), &named).await?;
            found.retain(|version, _| released.contains(version));
        }
        let keys: Vec<_> = found.into_values().map(|listed| listed.key).collect();
        for batch in keys.chunks(AT_ONCE) {
            if must_yield(run).await? {
                return Ok(false);
            }
            let deleted = try_join_all(batch.iter().map(|key| store.delete(key)));
            run.while_leased(deleted).await?;
        }
    }
    Ok(true)
}
