//! Verifies a backup: it is restored into scratch storage, and each table is compared with the manifest.

use std::time::Instant;

use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::ids::{BackupId, ClusterId};
use tenantry_catalog::Result;
use tenantry_fleet::clusters;
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_settings::Settings;
use utoipa::ToSchema;

use super::{
    Owner, create, files, manifest, subject,
    unpack::{self, Target},
};
use crate::{
    context::Context,
    run::{Run, Workflow},
    storage,
};

pub(crate) static VERIFY: Workflow<Input> = Kind::cancellable("verify-backup")
    .steps_aside()
    .steps(&[step!("restore", restore, undo: storage::clean_up), step!("drop-copy", drop_copy)]);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    backup_id: BackupId,
    /// The cluster whose limit on concurrent scheduled backups this job counts against.
    cluster_id: Option<ClusterId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Verification {
    /// The newest if absent.
    #[schema(value_type = Option<Uuid>)]
    backup: Option<BackupId>,
}

pub async fn verify(cx: &Context, tenant: &str, wanted: Verification) -> Result<Outcome<serde_json::Value>> {
    cx.stores.require()?;
    let owner = Owner::find(&cx.catalog, tenant).await?;
    let input = Input { backup_id: super::choose(cx.db(), &owner, wanted.backup).await?.id, cluster_id: None };
    tenantry_jobs::run_for_output(&cx.jobs, VERIFY.job(&owner.slug).on(subject(owner.id)).at(owner.id).with(input))
        .await
}

/// Queues the verification of a scheduled backup, unless one of the tenant's backups was verified recently.
pub(super) async fn start_if_due(settings: &Settings, tx: &mut PgConnection, after: &create::Input) -> Result<()> {
    let sql = "SELECT id, slug FROM backups WHERE tenant_id = $1 AND finished
               AND NOT EXISTS (SELECT FROM backups WHERE tenant_id = $1 AND verified_at > now() - $2)
               AND NOT EXISTS (SELECT FROM jobs WHERE subject = $3 AND finished_at IS NULL AND kind = 'verify-backup')
               ORDER BY created_at DESC LIMIT 1";
    let interval = settings.verify_interval;
    let subject = subject(after.tenant_id);
    let due: Option<(BackupId, String)> =
        sqlx::query_as(sql).bind(after.tenant_id).bind(interval).bind(subject).fetch_optional(&mut *tx).await?;
    if let Some((backup_id, slug)) = due.filter(|_| !interval.is_zero()) {
        let input = Input { backup_id, cluster_id: after.cluster_id };
        VERIFY.job(slug).on(subject).at(after.tenant_id).with(input).enqueue(tx).await?;
    }
    Ok(())
}

/// Passes the point of no return first, so that the job's result counts even if the cleanup must wait for the cluster.
pub(super) async fn drop_copy(run: &Run) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    run.point_of_no_return(&mut tx).await?;
    tx.commit().await?;
    storage::clean_up(run).await
}

async fn restore(run: &Run) -> Result<(), Stop> {
    let backup = super::get(run.db(), VERIFY.input(run)?.backup_id).await?;
    let started = Instant::now();
    let result = async {
        let (vault, manifest) = unpack::manifest_of(&backup, &run.cx).await?;
        // Where the tenant is now: its old cluster may be gone, or outside its region.
        let present = manifest::read_records(run.db(), Some(backup.tenant_id)).await?.pop();
        let tenant = present.as_ref().unwrap_or(&manifest.tenant);
        let cluster =
            clusters::prefer(&mut *run.db().acquire().await?, &tenant.cluster, tenant.region.as_deref()).await?;
        let target =
            Target { cluster, isolation: manifest.tenant.isolation, alone: true, limits: run.cx.settings.limits() };
        unpack::from_store(run, &vault, &manifest, &target).await?;
        files::verify(run, &vault, &manifest).await
    };
    match result.await {
        Ok(()) => {
            let proved = sqlx::query(
                "UPDATE backups SET verified_at = now(), verify_milliseconds = $2, verify_error = NULL WHERE id = $1",
            );
            run.write(proved.bind(backup.id).bind(started.elapsed().as_millis() as i64)).await?;
            run.set_output(super::get(run.db(), backup.id).await?).await
        }
        Err(Stop::Failed(cause)) => {
            run.write(
                sqlx::query("UPDATE backups SET verified_at = NULL, verify_error = $2 WHERE id = $1")
                    .bind(backup.id)
                    .bind(&cause),
            )
            .await?;
            Err(Stop::Failed(cause))
        }
        Err(other) => Err(other),
    }
}
