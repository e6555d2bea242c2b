//! Takes a backup: `pg_dump` through zstd and age into the store, while the same snapshot's tables are checksummed.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::{
    backups::Backup,
    ids::{BackupId, ClusterId, JobId},
};
use tenantry_catalog::Result;
use tenantry_fleet::{placements::StoredPlacement, tenants};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_ops::copy::Source;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use super::{
    discard_unfinished, files,
    manifest::{self, Contents, Manifest, ReleaseCopy},
    retention, subject,
    vault::{FORMAT, Vault, data_key, manifest_key},
    verify,
};
use crate::{
    context::Context,
    file_stores::Hold,
    run::{Run, Workflow},
};

pub(crate) static BACK_UP: Workflow<Input> = Kind::cancellable("backup")
    .steps(&[step!("dump", dump, undo: discard_unfinished), step!("prune", prune)])
    .on_rollback(|run, tx| Box::pin(on_rollback(run, tx)));

/// Retries a failed scheduled backup within ten minutes, instead of at its next scheduled time.
async fn on_rollback(run: &Run, tx: &mut PgConnection) -> Result<(), Stop> {
    // An input that cannot be read must not keep the job from failing.
    if let Ok(Input { tenant_id, reason: Reason::Scheduled | Reason::AfterRestore, .. }) = BACK_UP.input(run) {
        tenants::back_up_within(tx, &[tenant_id], Duration::from_secs(600)).await?;
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "kebab-case")]
#[sqlx(type_name = "text", rename_all = "kebab-case")]
pub enum Reason {
    Manual,
    Scheduled,
    BeforeRollout,
    BeforeRestore,
    /// The restored data came from no backup, so a recovery would otherwise bring back what it has replaced.
    AfterRestore,
    BeforePurge,
    BeforeFix,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    pub tenant_id: TenantId,
    pub reason: Reason,
    /// The cluster whose limit on concurrent scheduled backups this job counts against.
    pub cluster_id: Option<ClusterId>,
}

/// Starts a manual backup of the tenant.
pub async fn create(cx: &Context, tenant: &str) -> Result<Outcome<serde_json::Value>> {
    cx.stores.require()?;
    let tenant = tenants::find(cx.db(), tenant).await?;
    tenants::require_ready(&tenant)?;
    let job = BACK_UP.job(&tenant.slug).on(subject(tenant.id)).at(tenant.id).with(Input {
        tenant_id: tenant.id,
        reason: Reason::Manual,
        cluster_id: None,
    });
    tenantry_jobs::run_for_output(&cx.jobs, job).await
}

/// Queues the backup of a tenant that has just been given data from no backup.
pub(super) async fn start_after_restore(tx: &mut PgConnection, tenant_id: TenantId, slug: &str) -> Result<()> {
    let input = Input { tenant_id, reason: Reason::AfterRestore, cluster_id: None };
    BACK_UP.job(slug).on(subject(tenant_id)).at(tenant_id).with(input).enqueue(tx).await.map(drop)
}

/// Waits for the backup that this restore has queued, if any. Returns a warning if it fails.
pub(super) async fn await_after_restore(cx: &Context, tenant: TenantId, restore: JobId) -> Result<Option<String>> {
    let sql = "SELECT id FROM jobs WHERE subject = $1 AND kind = 'backup' AND input->>'reason' = 'after-restore'
                 AND position > (SELECT position FROM jobs WHERE id = $2) ORDER BY position LIMIT 1";
    let Some(job) = sqlx::query_scalar(sql).bind(subject(tenant)).bind(restore).fetch_optional(cx.db()).await? else {
        return Ok(None);
    };
    let failure = tenantry_jobs::outcome_of(&cx.jobs, job).await.err();
    Ok(failure.map(|error| format!("until its next backup, a recovery would undo this restore: {error}")))
}

async fn dump(run: &Run) -> Result<(), Stop> {
    let Input { tenant_id, reason, .. } = BACK_UP.input(run)?;
    discard_unfinished(run).await?;
    let stored = StoredPlacement::of_tenant(run.db(), tenant_id)
        .await?
        .ok_or_else(|| Stop::Failed("the tenant has been purged".into()))?;
    run.set_output(back_up(run, tenant_id, &stored, reason).await?).await
}

/// The backup is good whatever happens here, so a failure is only logged. The next one prunes again.
async fn prune(run: &Run) -> Result<(), Stop> {
    let input: Input = BACK_UP.input(run)?;
    let mut tx = run.tx().await?;
    run.point_of_no_return(&mut tx).await?;
    if input.reason == Reason::Scheduled {
        verify::start_if_due(&run.cx.settings, &mut tx, &input).await?;
    }
    // Retention could take the backup that undoes the restore.
    if input.reason != Reason::AfterRestore {
        retention::mark_expired(&mut tx, input.tenant_id, run.id).await?;
    }
    tx.commit().await?;
    match discard_unfinished(run).await {
        Err(Stop::Failed(cause) | Stop::Trouble(cause)) => tracing::warn!(cause, "old backups could not be removed"),
        result => result?,
    }
    files::prune(run, input.tenant_id).await?;
    // Wakes the scheduler, since the cluster can now take another backup.
    run.catalog.upkeep_due.notify_one();
    Ok(())
}

/// Backs up `stored`, unless this job has done so already. [`discard_unfinished`] cleans up after a failure.
pub(crate) async fn back_up(
    run: &Run,
    tenant: TenantId,
    stored: &StoredPlacement,
    reason: Reason,
) -> Result<Backup, Stop> {
    take(run, tenant, stored, reason, None).await
}

pub(super) async fn take(
    run: &Run,
    tenant: TenantId,
    stored: &StoredPlacement,
    reason: Reason,
    replaced_by: Option<BackupId>,
) -> Result<Backup, Stop> {
    let cx = &run.cx;
    let done = sqlx::query_as("SELECT * FROM backups WHERE job_id = $1 AND tenant_id = $2 AND finished")
        .bind(run.id)
        .bind(tenant);
    if let Some(backup) = done.fetch_optional(cx.db()).await? {
        return Ok(backup);
    }
    let record = manifest::record_of(cx.db(), tenant).await?;
    let store = cx.stores.name_for(record.cluster_region.as_deref());
    let vault = Vault::open_for_writing(cx, &store).await?;
    let cluster = run.cluster_with(stored.cluster_id, 2).await?;
    let placement = stored.placement();
    let source = Source::open(&cluster, &placement).await?;
    let hold = if source.origin.is_supabase() { Some(Hold::take(cx.db(), tenant).await?) } else { None };
    let snapshot = source.snapshot().await?;

    // Each attempt has its own id, so that a worker that has lost its lease cannot overwrite another's files.
    let id = BackupId::from(Uuid::now_v7());
    let mut tx = run.tx().await?;
    // A backup of storage that a restore replaced is dated before any backup requested since, however late it runs.
    let insert = "INSERT INTO backups (id, tenant_id, slug, store, reason, job_id, store_url, created_at)
                  SELECT $1, $2, $3, $4, $5, $6, $7, coalesce(min(b.created_at) - interval '1 ms', now())
                  FROM backups b JOIN jobs later ON later.id = b.job_id AND later.position > (SELECT position FROM jobs WHERE id = $6)
                  WHERE tenant_id = $2 AND finished AND $5 = 'before-restore'
                  RETURNING created_at, reason";
    let insert = sqlx::query_as(insert)
        .bind(id)
        .bind(tenant)
        .bind(&record.slug)
        .bind(&store)
        .bind(reason)
        .bind(run.id)
        .bind(&vault.url);
    let (created_at, reason): (DateTime<Utc>, String) = insert.fetch_one(&mut *tx).await?;
    tx.commit().await?;

    let (archive, fingerprint) = vault.keys.seal(source.dump(Some(&snapshot)).await?);
    let note_upload = |upload_id: String| async move {
        let noted =
            run.write(sqlx::query("UPDATE backups SET upload_id = $2 WHERE id = $1").bind(id).bind(upload_id)).await;
        noted.map_err(|_| tenantry_ops::Error::Interrupted("the catalog is unavailable".into()))
    };
    let key = data_key(tenant, id);
    // Twice its size on disk is more than a compressed dump can be.
    let write = Box::pin(vault.store.write(&key, archive, snapshot.size * 2, note_upload));
    let ((), tables) = tokio::try_join!(run.while_leased(write), snapshot.digests())?;
    let data = fingerprint.await.map_err(|_| Stop::Failed("the archive did not end".into()))?;
    let contents = Contents::describe(&cx.fleet, stored.id, source.origin.clone(), &snapshot, tables).await?;
    let objects = if hold.is_some() { Some(snapshot.objects().await?) } else { None };
    drop((snapshot, source));
    drop(cluster);
    let files = match objects {
        Some(objects) => Some(Box::pin(files::store(run, &vault, (tenant, id), &objects)).await?),
        None => None,
    };
    drop(hold);

    let current = "SELECT checksum FROM releases WHERE id = (SELECT release_id FROM platform)";
    let current_release: String = sqlx::query_scalar(current).fetch_one(cx.db()).await?;
    // Another catalog may have taken the store over in the meantime.
    let vault = Vault::open_for_writing(cx, &vault.url).await?;
    for checksum in std::collections::BTreeSet::from([&contents.release, &contents.base_release, &current_release]) {
        ReleaseCopy::ensure_stored(&cx.fleet, &vault, checksum).await?;
    }
    let manifest = Manifest {
        format: FORMAT,
        id,
        created_at,
        reason,
        replaced_by,
        tenant: record,
        current_release,
        data,
        contents,
        files,
    };
    run.while_leased(vault.put_json(&manifest_key(tenant, id), &manifest)).await?;

    let sql = "UPDATE backups SET finished = true, upload_id = NULL, version = $2, size = $3, file_bytes = $5, missing_files = $6
               WHERE id = $1 AND job_id = $4";
    let finish = sqlx::query(sql).bind(id).bind(&manifest.contents.version).bind(manifest.data.size.cast_signed());
    run.write(finish.bind(run.id).bind(files.map(|files| files.bytes)).bind(files.map(|files| files.missing))).await?;
    Ok(super::get(cx.db(), id).await?)
}
