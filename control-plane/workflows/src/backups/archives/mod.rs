//! Clusters' archives: a stream of WAL and regular base backups, from which one tenant is restored to any moment.
//!
//! The catalog records only what the store holds, and a slot is moved on only past what the catalog records.

mod base;
mod chains;
mod problems;
mod recovery;
mod replay;
mod request;
mod retention;
mod stop;
mod stream;
mod streamers;
mod trial;
mod view;

use std::time::Duration;

pub(crate) use base::BASE_BACKUP;
pub(crate) use recovery::{ArchivesCopy, follow_move, is_copy_stale, recovery_warnings};
pub(crate) use replay::{covered_moment, replay};
pub use request::change;
pub(crate) use retention::PRUNE;
use sqlx::PgConnection;
pub use stop::turn_off;
pub(crate) use stop::{STOP, left_by_forced_removal, stop};
pub use streamers::stream_archives;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
pub(crate) use trial::TRIAL;
pub use trial::verify;
use uuid::Uuid;
pub use view::{find, list, tenant_windows};

/// The subject of the jobs on a cluster's archive. They run one at a time, so pruning never meets a base backup that is
/// under way.
fn subject(cluster: ClusterId) -> Uuid {
    Uuid::from_u128(!Uuid::from(cluster).as_u128())
}

pub(crate) const SLOT_PREFIX: &str = "tenantry_archive_";

pub(crate) fn slot_name(cluster: ClusterId) -> String {
    format!("{SLOT_PREFIX}{}", Uuid::from(cluster).simple())
}

/// Queues the base backups, the pruning and the trial restores that are due.
pub(crate) async fn start_due(tx: &mut PgConnection, trial_interval: Duration) -> Result<()> {
    // First, because everything locks an archive before its chains.
    trial::start_due(tx, trial_interval).await?;
    let chains = sqlx::query_as("SELECT id, cluster_id, cluster FROM archive_chains WHERE next_job_at < now()");
    let chains: Vec<(Uuid, ClusterId, String)> = chains.fetch_all(&mut *tx).await?;
    for (chain, cluster, name) in chains {
        let sql = "SELECT EXISTS (SELECT FROM archive_expired_bases WHERE chain_id = $1)
                          OR EXISTS (SELECT FROM archive_expired_chains WHERE id = $1),
                          EXISTS (SELECT FROM archive_due_bases JOIN archives USING (cluster_id) WHERE chain_id = $1 AND trouble IS NULL)
                   WHERE NOT EXISTS (SELECT FROM jobs WHERE subject = $2 AND finished_at IS NULL)";
        let job = match sqlx::query_as(sql).bind(chain).bind(subject(cluster)).fetch_optional(&mut *tx).await? {
            Some((_, true)) => BASE_BACKUP.job(name).with(base::Input { cluster }),
            Some((true, _)) => PRUNE.job(name).with(retention::Input { chain }),
            _ => continue,
        };
        job.on(subject(cluster)).at(cluster).in_background().enqueue(tx).await?;
        chains::pause_jobs(chain, true).execute(&mut *tx).await?;
    }
    Ok(())
}
