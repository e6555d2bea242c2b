//! Takes a base backup if the archive needs one, and waits until it can be restored from.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tenantry_api_types::ids::ClusterId;
use tenantry_jobs::{Kind, Stop, step};
use tenantry_ops::archive::take_base;
use uuid::Uuid;

use super::{
    chains::{self, StoredChain},
    retention,
};
use crate::{
    backups::vault::Vault,
    run::{Run, Workflow},
};

pub(crate) static BASE_BACKUP: Workflow<Input> = Kind::cancellable("base-backup")
    .steps_aside()
    .steps(&[step!("copy", copy, undo: discard_unfinished), step!("await-wal", await_wal)]);

const POLL: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize)]
pub struct Input {
    pub cluster: ClusterId,
}

/// Waits until the stream has stored WAL since the job was queued, and fails with the stream's cause if it cannot.
async fn streaming_chain(run: &Run, cluster: ClusterId) -> Result<StoredChain, Stop> {
    let sql = "SELECT trouble, stored_at > (SELECT created_at FROM jobs WHERE id = $2) FROM archives WHERE cluster_id = $1 AND NOT stopping";
    let state = sqlx::query_as::<_, (Option<String>, Option<bool>)>(sql).bind(cluster).bind(run.id);
    match state.fetch_optional(run.db()).await? {
        None => Err(Stop::Failed("the archive has been turned off".into())),
        Some((Some(trouble), _)) => Err(Stop::Trouble(format!("the WAL is not being archived: {trouble}"))),
        Some((None, Some(true))) => StoredChain::open(run.db(), cluster).await?.ok_or(Stop::Later(POLL)),
        Some(_) => Err(Stop::Later(POLL)),
    }
}

async fn copy(run: &Run) -> Result<(), Stop> {
    let cluster = BASE_BACKUP.input(run)?.cluster;
    let stored = streaming_chain(run, cluster).await?;
    // A spread checkpoint is gentler, but takes minutes.
    let due =
        sqlx::query_scalar("SELECT is_first OR base_interval < '1 hour' FROM archive_due_bases WHERE chain_id = $1");
    let Some(hurry) = due.bind(stored.id).fetch_optional(run.db()).await? else { return Ok(()) };
    let chain = stored.in_vault(&Vault::open_for_writing(&run.cx, &stored.store_url).await?);
    retention::prune_files(run, &chain).await?;
    // Each attempt has its own id, so that a worker that has lost its lease cannot overwrite another's files.
    let (id, source) = (Uuid::now_v7(), run.cluster(cluster).await?);
    let (index, mark) = run.while_leased(Box::pin(take_base(&source, &stored.system_id, &chain, id, hurry))).await?;
    let sql = "INSERT INTO archive_bases SELECT $1, chain_id, timeline, $4, $5, $6, $7, $8
               FROM archive_spans JOIN archive_chains c ON c.id = chain_id WHERE c.id = $2 AND timeline = $3 AND ended_because IS NULL";
    let insert =
        sqlx::query(sql).bind(id).bind(chain.id).bind(i64::from(index.timeline)).bind(index.start.cast_signed());
    let insert = insert.bind(mark.position.cast_signed()).bind(mark.time).bind(index.size().cast_signed());
    let insert = insert.bind(index.largest_restore().cast_signed());
    let mut tx = run.tx().await?;
    if insert.execute(&mut *tx).await?.rows_affected() == 0 {
        return Err(Stop::Trouble("the WAL broke off during the base backup".into()));
    }
    Ok(tx.commit().await?)
}

/// The next base backup or pruning does this too, so a store that is down holds nothing up.
async fn discard_unfinished(run: &Run) -> Result<(), Stop> {
    let Some(stored) = StoredChain::open(run.db(), BASE_BACKUP.input(run)?.cluster).await? else { return Ok(()) };
    if let Ok(vault) = Vault::open_for_writing(&run.cx, &stored.store_url).await {
        let _ = retention::prune_files(run, &stored.in_vault(&vault)).await;
    }
    Ok(())
}

async fn await_wal(run: &Run) -> Result<(), Stop> {
    let stored = streaming_chain(run, BASE_BACKUP.input(run)?.cluster).await?;
    let sql = "SELECT EXISTS (SELECT FROM archive_routes WHERE chain_id = $1 AND timeline = $2),
                      EXISTS (SELECT FROM archive_due_bases WHERE chain_id = $1 AND is_first)";
    match sqlx::query_as(sql).bind(stored.id).bind(i64::from(stored.timeline)).fetch_one(run.db()).await? {
        (true, _) => run.write(chains::pause_jobs(stored.id, false)).await,
        (false, true) => Err(Stop::Failed("the WAL broke off just after the base backup; another will follow".into())),
        (false, false) => Err(Stop::Later(POLL)),
    }
}
