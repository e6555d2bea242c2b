//! The catalog's record of chains and their spans.

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Result, Statement};
use tenantry_ops::archive::{Chain, Facts, Fork};
use uuid::Uuid;

use crate::backups::vault::Vault;

/// A chain, with its last span.
#[derive(sqlx::FromRow)]
pub(super) struct StoredChain {
    pub id: Uuid,
    pub store_url: String,
    pub system_id: String,
    #[sqlx(try_from = "i64")]
    segment_size: u64,
    #[sqlx(try_from = "i64")]
    pub timeline: u32,
    #[sqlx(try_from = "i64")]
    pub end_lsn: u64,
    pub history: String,
}

macro_rules! select_chains {
    ($condition:literal) => {
        concat!(
            "SELECT id, store_url, system_id, segment_size, timeline, end_lsn, history
             FROM archive_chains JOIN archive_spans ON chain_id = id WHERE ",
            $condition,
            " ORDER BY timeline DESC LIMIT 1"
        )
    };
}

impl StoredChain {
    pub(super) async fn get(db: impl PgExecutor<'_>, id: Uuid) -> Result<Option<Self>> {
        Ok(sqlx::query_as(select_chains!("id = $1")).bind(id).fetch_optional(db).await?)
    }

    /// The one that the cluster's WAL is being added to.
    pub(super) async fn open(db: impl PgExecutor<'_>, cluster: ClusterId) -> Result<Option<Self>> {
        let sql = select_chains!("cluster_id = $1 AND ended_because IS NULL");
        Ok(sqlx::query_as(sql).bind(cluster).fetch_optional(db).await?)
    }

    pub(super) fn in_vault(&self, vault: &Vault) -> Chain {
        in_vault(vault, self.id, self.segment_size)
    }
}

pub(super) fn in_vault(vault: &Vault, id: Uuid, segment_size: u64) -> Chain {
    Chain { id, store: vault.store.clone(), keys: vault.keys.clone(), segment_size }
}

/// Records a chain that starts with the segment that the server is writing.
pub(super) async fn insert(
    tx: &mut PgConnection,
    cluster: ClusterId,
    (chain, store_url): (&Chain, &str),
    facts: &Facts,
    history: &str,
) -> Result<()> {
    let sql = "WITH chain AS (
                   INSERT INTO archive_chains (id, cluster_id, cluster, store_url, system_id, segment_size, keep)
                   SELECT $1, id, name, $3, $4, $5, keep FROM archives JOIN clusters ON id = cluster_id WHERE id = $2)
               INSERT INTO archive_spans VALUES ($1, $6, $7, $7, $8, $9, NULL, $9)";
    sqlx::query(sql)
        .bind(chain.id)
        .bind(cluster)
        .bind(store_url)
        .bind(&facts.system_id)
        .bind(chain.segment_size.cast_signed())
        .bind(i64::from(facts.timeline))
        .bind(chain.segment_start(facts.flushed).cast_signed())
        .bind(history)
        .bind(facts.time)
        .execute(tx)
        .await?;
    Ok(())
}

/// Adds the span of the timeline that a failover has started. It serves the moments after its parent's last.
pub(super) fn add_span(chain: &Chain, fork: Fork, history: String) -> Statement {
    let sql = "INSERT INTO archive_spans SELECT chain_id, $3, $4, $5, $6, ends_at, NULL, ends_at
               FROM archive_spans WHERE chain_id = $1 AND timeline = $2";
    let add = sqlx::query(sql).bind(chain.id).bind(i64::from(fork.parent)).bind(i64::from(fork.child));
    add.bind(fork.position.cast_signed()).bind(chain.segment_start(fork.position).cast_signed()).bind(history)
}

/// Ends the cluster's open chain. `lost` says that its files are gone too.
pub(super) fn end(cluster: ClusterId, because: &str, lost: bool) -> Statement {
    let sql = "UPDATE archive_chains SET ended_because = $2, lost = $3 WHERE cluster_id = $1 AND ended_because IS NULL";
    sqlx::query(sql).bind(cluster).bind(because.to_owned()).bind(lost)
}

/// A job that is queued pauses the chain's next one for a minute, and ends the pause if it succeeds.
pub(super) fn pause_jobs(chain: Uuid, paused: bool) -> Statement {
    let sql =
        "UPDATE archive_chains SET next_job_at = now() + CASE WHEN $2 THEN interval '1 min' ELSE '0' END WHERE id = $1";
    sqlx::query(sql).bind(chain).bind(paused)
}
