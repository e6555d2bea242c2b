//! Removes what no moment of an archive's window needs. Rows go before their files, so a window never offers what is
//! half removed.

use serde::{Deserialize, Serialize};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_ops::archive::Chain;
use uuid::Uuid;

use super::chains;
use crate::{
    backups::vault::Vault,
    run::{Run, Workflow},
};

pub(crate) static PRUNE: Workflow<Input> = Kind::cancellable("prune-archive").steps(&[step!("prune", prune)]);

#[derive(Serialize, Deserialize)]
pub struct Input {
    pub chain: Uuid,
}

async fn prune(run: &Run) -> Result<(), Stop> {
    let id = PRUNE.input(run)?.chain;
    let sql = "SELECT store_url, segment_size, id IN (SELECT id FROM archive_expired_chains) FROM archive_chains WHERE id = $1";
    let found: Option<(String, i64, bool)> = sqlx::query_as(sql).bind(id).fetch_optional(run.db()).await?;
    let Some((store, segment_size, has_expired)) = found else { return Ok(()) };
    let chain = chains::in_vault(&Vault::open_for_writing(&run.cx, &store).await?, id, segment_size.cast_unsigned());
    if has_expired {
        run.write(sqlx::query("DELETE FROM archive_spans WHERE chain_id = $1").bind(id)).await?;
        run.while_leased(chain.remove()).await?;
        return run.write(sqlx::query("DELETE FROM archive_chains WHERE id = $1").bind(id)).await;
    }
    prune_files(run, &chain).await?;
    run.write(chains::pause_jobs(id, false)).await
}

/// Removes a chain's expired and unfinished base backups, and the WAL from before the oldest that is left.
pub(super) async fn prune_files(run: &Run, chain: &Chain) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    for sql in [
        "DELETE FROM archive_bases WHERE id IN (SELECT id FROM archive_expired_bases WHERE chain_id = $1)",
        // What is older may be forgotten too, such as where tenants lived then.
        "UPDATE archive_spans SET starts_at = greatest(starts_at, (SELECT min(finished_at) FROM archive_bases WHERE chain_id = $1))
         WHERE chain_id = $1",
    ] {
        sqlx::query(sql).bind(chain.id).execute(&mut *tx).await?;
    }
    // With no base backup, the next will start after all that is stored.
    let sql = "SELECT coalesce(array_agg(id), '{}'), coalesce(min(start_lsn), (SELECT min(end_lsn) FROM archive_spans WHERE chain_id = $1), 0),
                      coalesce(min(timeline), 0)
               FROM archive_bases WHERE chain_id = $1";
    let (bases, floor, timeline): (Vec<Uuid>, i64, i64) =
        sqlx::query_as(sql).bind(chain.id).fetch_one(&mut *tx).await?;
    tx.commit().await?;
    Ok(run.while_leased(chain.prune(&bases, floor.cast_unsigned(), timeline as u32)).await?)
}
