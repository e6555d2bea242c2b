//! Removing a cluster that has no tenants, and with it all that tenantry made there.

use std::time::Duration;

use serde::Deserialize;
use sqlx::PgConnection;
use tenantry_api_types::{
    clusters::Cluster,
    ids::ClusterId,
    tenants::{CopyKind, TenantCopy},
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{
    clusters,
    leftovers::Leftover,
    placements::{StoredPlacement, delete_on_cluster, take_cluster},
    select_placements, tenants,
};
use tenantry_jobs::{Delayed, Kind, Outcome, Stop, step};
use tenantry_tenant_schema::TenantId;
use utoipa::IntoParams;
use uuid::Uuid;

use crate::{
    backups,
    context::Context,
    run::{Run, Workflow},
    storage,
};

pub(crate) static REMOVE: Workflow = Kind::must_finish("remove-cluster").steps(&[
    step!("collect", collect),
    step!("drop-storage", storage::clean_up),
    step!("forget", forget),
]);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Removal {
    /// Forget it without connecting to it, for a server that is gone.
    #[serde(default)]
    force: bool,
}

pub async fn remove(cx: &Context, name: &str, removal: Removal) -> Result<Outcome<Cluster>> {
    let mut tx = cx.db().begin().await?;
    clusters::mark_removing(&mut *tx, name).await?;
    let mut cluster = clusters::find(&mut *tx, name).await?;
    let kept = "SELECT count(*) FROM tenants JOIN placements p ON p.id = placement_id WHERE cluster_id = $1 AND state <> 'purging'";
    let kept: i64 = sqlx::query_scalar(kept).bind(cluster.id).fetch_one(&mut *tx).await?;
    if kept > 0 {
        return Err(Error::conflict(
            "cluster_in_use",
            format!("the cluster {} still has {kept} tenants, counting deleted ones", cluster.name),
        )
        .help(format!("purge them first, or move them with `tenantry cluster drain {}`", cluster.name)));
    }
    if removal.force {
        cluster.warnings = abandon(&mut tx, cluster.id).await?;
        tx.commit().await?;
        return Ok(Outcome::Done(cluster));
    }
    let job = REMOVE.job(&cluster.name).on(cluster.id).enqueue(&mut tx).await?;
    tx.commit().await?;
    let settled = tenantry_jobs::outcome_of(&cx.jobs, job)
        .await
        .map_err(|error| error.help("if the server is gone for good, add --force"))?;
    Ok(match settled {
        Outcome::Done(_) => Outcome::Done(cluster),
        Outcome::Pending(job) => Outcome::Pending(job),
    })
}

/// Removes the cluster from the catalog without connecting to it. Returns warnings about tenant data left there.
async fn abandon(tx: &mut PgConnection, id: ClusterId) -> Result<Vec<String>> {
    let sql = select_placements!("", "WHERE cluster_id = $1 AND tenant_id IS NOT NULL FOR UPDATE");
    let mut left = Vec::new();
    for stored in sqlx::query_as::<_, StoredPlacement>(sql).bind(id).fetch_all(&mut *tx).await? {
        if let Some(leftover) = Leftover::record(tx, &stored, CopyKind::Abandoned).await? {
            let TenantCopy { place, remedy, .. } = leftover.describe();
            left.push(format!("rows of {} are in {place}: {remedy}", leftover.slug));
        }
    }
    left.extend(backups::archives::left_by_forced_removal(tx, id).await?);
    // Wakes the jobs that are waiting for this cluster, so that they see that it is gone.
    tenantry_jobs::retry_delayed(tx, Delayed::All).await?;
    let purging = "SELECT t.id, slug FROM tenants t JOIN placements p ON p.id = placement_id WHERE cluster_id = $1";
    let purging: Vec<(TenantId, String)> = sqlx::query_as(purging).bind(id).fetch_all(&mut *tx).await?;
    let subjects: Vec<Uuid> = purging.iter().map(|(tenant, _)| Uuid::from(*tenant)).chain([id.into()]).collect();
    tenantry_jobs::abandon(tx, &subjects).await?;
    tenants::delete_on_cluster(tx, id).await?;
    delete_on_cluster(tx, id).await?;
    clusters::delete(id).execute(&mut *tx).await?;
    for (tenant, slug) in purging {
        backups::MARK_PURGED.job(slug).on(tenant).enqueue(tx).await?;
    }
    Ok(left)
}

/// Assigns the spares and templates to this job for dropping, once no other job is working on the cluster's storage.
async fn collect(run: &Run) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    // Locks the rows, so that no other job can claim one between the check and the update.
    sqlx::query("SELECT FROM placements WHERE cluster_id = $1 FOR NO KEY UPDATE")
        .bind(run.subject)
        .execute(&mut *tx)
        .await?;
    let others = "SELECT max(trouble) FROM jobs WHERE finished_at IS NULL AND id <> $2
                  AND id IN (SELECT job_id FROM placements WHERE cluster_id = $1 UNION SELECT job_id FROM hosts WHERE cluster_id = $1)
                  HAVING count(*) > 0";
    match sqlx::query_scalar(others).bind(run.subject).bind(run.id).fetch_optional(&mut *tx).await? {
        Some(Some(trouble)) => return Err(Stop::Trouble(trouble)),
        Some(None) => return Err(Stop::Later(Duration::from_millis(100))),
        None => {}
    }
    take_cluster(&mut tx, run.subject.into(), run.id).await?;
    Ok(tx.commit().await?)
}

async fn forget(run: &Run) -> Result<(), Stop> {
    backups::archives::stop(run).await?;
    run.write(clusters::delete(run.subject.into())).await
}
