//! Retires the storage that a restore has replaced: closes its logins, takes a final backup, and drops it.
//!
//! This is a job of its own, because the old storage may be just what was broken.

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::ids::{BackupId, JobId};
use tenantry_catalog::{Catalog, Result};
use tenantry_fleet::{
    clusters,
    placements::{StoredPlacement, retire},
    tenants::TenantRecord,
};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_tenant_schema::TenantId;

use super::{Reason, create, discard_unfinished, manifest, subject};
use crate::{
    run::{Run, Workflow},
    storage,
};

pub(crate) static RETIRE: Workflow<Input> = Kind::must_finish("retire-storage")
    .steps_aside()
    .steps(&[step!("back-up", back_up_old), step!("drop-storage", storage::clean_up)]);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    tenant_id: TenantId,
    restore_id: JobId,
    backup_id: Option<BackupId>,
}

pub(super) async fn start(
    tx: &mut PgConnection,
    tenant: &TenantRecord,
    old: &StoredPlacement,
    restore_id: JobId,
    backup_id: Option<BackupId>,
) -> Result<()> {
    let job = RETIRE
        .job(&tenant.slug)
        .on(subject(tenant.id))
        .at(old.cluster_id)
        .with(Input { tenant_id: tenant.id, restore_id, backup_id })
        .enqueue(tx)
        .await?;
    retire(tx, old.id, job).await?;
    Ok(())
}

pub(super) async fn started_by(catalog: &Catalog, restore_id: JobId) -> Result<Option<JobId>> {
    let sql =
        "SELECT id FROM jobs WHERE finished_at IS NULL AND kind = 'retire-storage' AND input->>'restoreId' = $1::text";
    Ok(sqlx::query_scalar(sql).bind(restore_id).fetch_optional(catalog.db()).await?)
}

async fn fence(run: &Run, old: &StoredPlacement) -> Result<(), Stop> {
    let passwords = old.passwords(&run.catalog.keyring)?;
    let limits = old.limits().unwrap_or(run.cx.settings.limits());
    Ok(run.cluster(old.cluster_id).await?.set_logins(&old.placement(), &passwords, limits, false).await?)
}

/// A step of the restore: the old URLs stop working now, even if the `retire-storage` job is still queued.
pub(super) async fn close(run: &Run) -> Result<(), Stop> {
    let Some(retiring) = started_by(&run.catalog, run.id).await? else { return Ok(()) };
    for old in StoredPlacement::of_job(run.db(), retiring).await? {
        // The restore may be moving the tenant off a cluster that is down, so it must not wait for that cluster.
        if clusters::is_down(run.db(), old.cluster_id).await? {
            continue;
        }
        // Best effort: the `retire-storage` job does it again, and can wait for the cluster.
        let _ = fence(run, &old).await;
    }
    Ok(())
}

async fn back_up_old(run: &Run) -> Result<(), Stop> {
    let Input { tenant_id, backup_id, .. } = RETIRE.input(run)?;
    discard_unfinished(run).await?;
    for old in StoredPlacement::of_job(run.db(), run.id).await? {
        // This placement's row is the only way to find the move's replication slot, so it must not be dropped yet.
        let moving = sqlx::query("SELECT FROM moves WHERE $1 IN (source_id, target_id)").bind(old.id);
        if moving.fetch_optional(run.db()).await?.is_some() {
            return Err(Stop::Trouble("a move has yet to remove its replication from it".into()));
        }
        let has_tenant = !manifest::read_records(run.db(), Some(tenant_id)).await?.is_empty();
        if has_tenant && run.cluster(old.cluster_id).await?.has_database(&old.placement()).await? {
            fence(run, &old).await?;
            run.set_output(create::take(run, tenant_id, &old, Reason::BeforeRestore, backup_id).await?).await?;
        }
    }
    Ok(())
}
