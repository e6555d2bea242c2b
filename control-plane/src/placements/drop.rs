//! Dropping the storage that belongs to a job. The catalog's row goes last.

use tenantry_tenant_schema::Host;
use uuid::Uuid;

use super::StoredPlacement;
use crate::{
    catalog::Lock,
    jobs::{Run, Stop},
};

/// Drops every placement that still names the job, and the hosts that this leaves empty. It is a step or an undo.
pub async fn clean_up(run: &Run) -> Result<(), Stop> {
    for stored in StoredPlacement::of_job(run.app.db(), run.id).await? {
        drop_one(run, &stored).await?;
    }
    let hosts: Vec<(Uuid, Uuid)> = sqlx::query_as("SELECT id, cluster_id FROM hosts WHERE job_id = $1")
        .bind(run.id)
        .fetch_all(run.app.db())
        .await?;
    for (host, cluster) in hosts {
        run.cluster(cluster).await?.drop_host(Host(host)).await?;
        run.write(sqlx::query("DELETE FROM hosts WHERE id = $1").bind(host)).await?;
    }
    Ok(())
}

/// A host that this leaves empty passes to the job, for its [`clean_up`].
pub async fn drop_one(run: &Run, stored: &StoredPlacement) -> Result<(), Stop> {
    run.cluster(stored.cluster_id).await?.drop_placement(&stored.placement()).await?;
    let mut tx = run.tx().await?;
    if stored.host_id.is_some() {
        Lock::Hosts(stored.cluster_id).take(&mut tx).await?;
    }
    sqlx::query("DELETE FROM placements WHERE id = $1").bind(stored.id).execute(&mut *tx).await?;
    let retire =
        "UPDATE hosts SET job_id = $2 WHERE id = $1 AND NOT EXISTS (SELECT FROM placements WHERE host_id = $1)";
    sqlx::query(retire).bind(stored.host_id).bind(run.id).execute(&mut *tx).await?;
    Ok(tx.commit().await?)
}
