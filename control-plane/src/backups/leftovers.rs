//! Removing the files of backups that are not, or are no longer, finished.
//!
//! A store knows nothing of leases, so a holder that has lost its own can still write and delete there.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;
use tracing::Instrument;
use uuid::Uuid;

use super::{
    Backup,
    stores::{Vault, data_key, manifest_key},
};
use crate::{
    app::App,
    jobs::{Run, Stop},
};

/// How long an attempt waits between looks at its backup's row. In all, the waits come to about 17 minutes.
const SWEEP_DELAYS: [u64; 10] = [1, 2, 4, 8, 16, 32, 64, 128, 256, 512];

/// Removes the job's backups that are not finished: those that it was making, and those that it has condemned.
pub async fn discard_unfinished(run: &Run) -> Result<(), Stop> {
    // Only while the job is ours. After that, an unfinished backup may be the one that a successor is writing.
    let mut tx = run.tx().await?;
    let unfinished = sqlx::query_as("SELECT * FROM backups WHERE job_id = $1 AND NOT finished").bind(run.id);
    let unfinished = unfinished.fetch_all(&mut *tx).await?;
    tx.commit().await?;
    for Backup { id, tenant_id, store, upload_id, .. } in unfinished {
        remove_files(&run.app, &store, (tenant_id, id), upload_id.as_deref()).await?;
        run.write(sqlx::query("DELETE FROM backups WHERE id = $1").bind(id)).await?;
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

/// One try at writing a backup. Unless it is finished, its last writes may arrive after a successor has discarded the
/// backup, so it removes its own files once more.
pub(super) struct Attempt {
    app: Arc<App>,
    store: String,
    tenant: Uuid,
    id: Uuid,
    finished: bool,
}

impl Attempt {
    pub(super) fn begin(app: &Arc<App>, store: &str, tenant: Uuid, id: Uuid) -> Self {
        Self { app: app.clone(), store: store.to_owned(), tenant, id, finished: false }
    }

    pub(super) fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if !self.finished {
            tokio::spawn(sweep(self.app.clone(), self.store.clone(), self.tenant, self.id).in_current_span());
        }
    }
}

/// Waits for the row to go. While it is there, a commit that seemed to fail may have finished the backup after all.
async fn sweep(app: Arc<App>, store: String, tenant: Uuid, id: Uuid) {
    for seconds in SWEEP_DELAYS {
        sleep(Duration::from_secs(seconds)).await;
        match sqlx::query_scalar("SELECT finished FROM backups WHERE id = $1").bind(id).fetch_optional(app.db()).await {
            Ok(Some(true)) => return,
            Ok(None) if remove_files(&app, &store, (tenant, id), None).await.is_ok() => return,
            _ => {}
        }
    }
    tracing::warn!(backup_id = %id, "an abandoned backup may have left files in the store");
}
