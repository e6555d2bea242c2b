//! Removing the files of backups that are not, or are no longer, finished.
//!
//! A store knows nothing of leases, so a holder that has lost its own can still write and delete there. Its last
//! writes may arrive after a successor has discarded the backup, and it may not live to remove them.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use uuid::Uuid;

use super::{
    Backup,
    stores::{Vault, data_key, manifest_key},
};
use crate::{
    app::App,
    error::Result,
    jobs::{Run, Stop},
};

const SWEEP_PAUSE: Duration = Duration::from_secs(1);
/// Far longer than a request can be on its way, or a process is likely to stay frozen.
const SWEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

/// Removes the job's backups that are not finished: those that it was making, and those that it has condemned.
pub async fn discard_unfinished(run: &Run) -> Result<(), Stop> {
    // Only while the job is ours. After that, an unfinished backup may be the one that a successor is writing.
    let mut tx = run.tx().await?;
    let unfinished = sqlx::query_as("SELECT * FROM backups WHERE job_id = $1 AND NOT finished").bind(run.id);
    let unfinished = unfinished.fetch_all(&mut *tx).await?;
    tx.commit().await?;
    for Backup { id, tenant_id, store, upload_id, .. } in unfinished {
        remove_files(&run.app, &store, (tenant_id, id), upload_id.as_deref()).await?;
        // One that has a size was finished once, so nothing of it is still on its way.
        let forget = "WITH gone AS (DELETE FROM backups WHERE id = $1 RETURNING id, tenant_id, store, size)
                      INSERT INTO abandoned_backups SELECT id, tenant_id, store FROM gone WHERE size IS NULL";
        run.write(sqlx::query(forget).bind(id)).await?;
    }
    Ok(())
}

async fn remove_files(app: &App, store: &str, (tenant, id): (Uuid, Uuid), upload_id: Option<&str>) -> Result<(), Stop> {
    let Some(Vault { store, .. }) = Vault::if_ours(app, store).await? else { return Ok(()) };
    // The manifest goes first, so that what is left never looks like a backup.
    for (key, upload_id) in [(manifest_key(tenant, id), None), (data_key(tenant, id), upload_id)] {
        store.delete(&key).await?;
        store.abandon(&key, upload_id).await?;
    }
    Ok(())
}

/// Runs for as long as the process does. Processes share the work.
pub async fn sweep_abandoned(app: Arc<App>) {
    while app.stores.are_set() {
        sleep(SWEEP_PAUSE).await;
        match sweep_due(&app).await {
            Err(error) if !error.is("catalog_unavailable") => tracing::error!(%error, "cannot sweep abandoned backups"),
            _ => {}
        }
    }
}

async fn sweep_due(app: &App) -> Result<()> {
    // Each wait is as long as all before it.
    let claim = "UPDATE abandoned_backups SET sweep_at = now() + (now() - abandoned_at)
                 WHERE id IN (SELECT id FROM abandoned_backups a
                              WHERE sweep_at <= now() AND NOT EXISTS (SELECT FROM backups WHERE id = a.id)
                              ORDER BY sweep_at LIMIT 20 FOR UPDATE SKIP LOCKED)
                 RETURNING id, tenant_id, store, abandoned_at < now() - $1";
    let due: Vec<(Uuid, Uuid, String, bool)> = sqlx::query_as(claim).bind(SWEPT_FOR).fetch_all(app.db()).await?;
    for (id, tenant, store, is_last) in due {
        match remove_files(app, &store, (tenant, id), None).await {
            Ok(()) if is_last => {
                sqlx::query("DELETE FROM abandoned_backups WHERE id = $1").bind(id).execute(app.db()).await?;
            }
            Err(Stop::Failed(cause) | Stop::Trouble(cause)) => {
                tracing::warn!(cause, backup_id = %id, "cannot sweep an abandoned backup; it will be tried again");
            }
            _ => {}
        }
    }
    Ok(())
}
