//! Dropping the storage that belongs to a job. The catalog's row goes last.

use sqlx::types::Json;
use tenantry_api_types::{
    ids::{ClusterId, HostId},
    tenants::CopyKind,
};
use tenantry_catalog::{Lock, Result};
use tenantry_fleet::{
    leftovers::Leftover,
    placements::{self, StoredPlacement, hosts},
};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Host, Ident, Owners};

use crate::run::Run;

/// Drops every placement that still names the job, and the hosts that this leaves empty. It is a step or an undo.
pub(crate) async fn clean_up(run: &Run) -> Result<(), Stop> {
    for stored in StoredPlacement::of_job(run.db(), run.id).await? {
        drop_one(run, &stored).await?;
    }
    let hosts: Vec<(HostId, ClusterId, Option<String>)> =
        sqlx::query_as("SELECT id, cluster_id, adopted_database FROM hosts WHERE job_id = $1")
            .bind(run.id)
            .fetch_all(run.db())
            .await?;
    for (host, cluster, adopted) in hosts {
        run.cluster(cluster).await?.drop_host(Host(host.into()), adopted.map(Ident::try_from).transpose()?).await?;
        run.write(hosts::delete(host)).await?;
    }
    Ok(())
}

/// Drops one placement. Adopted storage is returned to its former owners instead, unless an operator asked to drop it.
///
/// A host that this leaves empty passes to the job, for its [`clean_up`].
pub(crate) async fn drop_one(run: &Run, stored: &StoredPlacement) -> Result<(), Stop> {
    let sql = "SELECT coalesce(former_owners, '{}'), drop_adopted FROM placements WHERE id = $1";
    let placement = stored.placement();
    let kept = match placement.adopted {
        Some(_) => {
            sqlx::query_as(sql).bind(stored.id).fetch_optional(run.db()).await?.or(Some((Json(Owners::new()), false)))
        }
        None => None,
    };
    let cluster = run.cluster(stored.cluster_id).await?;
    match &kept {
        Some((owners, false)) => cluster.give_back(&placement, owners).await?,
        _ => cluster.drop_placement(&placement).await?,
    }
    drop(cluster);
    let mut tx = run.tx().await?;
    if stored.host_id.is_some() {
        Lock::Hosts(stored.cluster_id).take(&mut tx).await?;
    }
    if matches!(kept, Some((_, false))) {
        Leftover::record(&mut tx, stored, CopyKind::GivenBack).await?;
    }
    placements::delete(&mut *tx, stored.id).await?;
    hosts::retire_if_empty(&mut *tx, stored.host_id, run.id).await?;
    Ok(tx.commit().await?)
}
