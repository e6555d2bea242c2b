//! Finds chains again in a store: after the catalog was lost, or the store was moved.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{PgConnection, PgPool, types::Json};
use tenantry_api_types::{archives::Window, words::time};
use tenantry_catalog::{Result, Statement, Table, schedules, table};
use tenantry_jobs::Stop;
use tenantry_ops::archive::{Chain, Mark};
use uuid::Uuid;

use super::{
    chains::{self, StoredChain},
    view,
};
use crate::{backups::vault::Vault, context::Context};

const CHAINS: Table = table!("archive_chains");
const SPANS: Table = table!("archive_spans");
const BASES: Table = table!("archive_bases");

/// Why a chain ended that was being written to, and why one that only the store knows of.
const CATALOG_LOST: &str = "the catalog was lost";
const UNLISTED: &str = "the catalog's backup did not list it";

/// The archives' part of the catalog's backup: their rows. What each cluster was set to archive is not in it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ArchivesCopy {
    chains: Vec<Value>,
    spans: Vec<Value>,
    bases: Vec<Value>,
}

/// The columns of a chain's row that lead to its files.
#[derive(Deserialize)]
struct ChainRow {
    id: Uuid,
    store_url: String,
    segment_size: u64,
    lost: bool,
}

/// A copy, less what the stores no longer have and with what they have gained since.
#[derive(Default)]
pub(crate) struct FoundArchives {
    copy: ArchivesCopy,
    /// Each chain's last timeline, with its last mark.
    ends: Vec<(Uuid, u32, Mark)>,
    /// Each one's id, store and cluster.
    unlisted: Vec<(Uuid, String, String)>,
    /// Of the chains that no present store has.
    pub warnings: Vec<String>,
}

/// Whether a recovery from the catalog's last backup would miss a base backup, a failover or a tenant's new storage.
pub(crate) async fn is_copy_stale(tx: &mut PgConnection) -> Result<bool> {
    let sql = "SELECT FROM schedules WHERE name = $1 AND EXISTS (TABLE archives)
               AND last_run_at - interval '1 s' < greatest((SELECT max(since) FROM placement_history),
                   (SELECT max(created_at) FROM archive_spans), (SELECT max(created_at) FROM archive_bases))";
    Ok(sqlx::query(sql).bind(schedules::CATALOG_BACKUP).fetch_optional(tx).await?.is_some())
}

impl ArchivesCopy {
    pub(crate) async fn take(tx: &mut PgConnection) -> Result<Self> {
        Ok(Self { chains: CHAINS.rows(tx).await?, spans: SPANS.rows(tx).await?, bases: BASES.rows(tx).await? })
    }

    /// Compares it with the present stores, whose URLs may be new.
    pub(crate) async fn find(self, cx: &Context) -> Result<FoundArchives, Stop> {
        let parse = |row: Value| Some((serde_json::from_value::<ChainRow>(row.clone()).ok()?, row));
        let mut listed: BTreeMap<_, _> =
            self.chains.into_iter().filter_map(parse).map(|(known, row)| (known.id, (known, row))).collect();
        let mut found = FoundArchives::default();
        for url in cx.stores.present() {
            let vault = Vault::open(cx, &url).await?;
            for id in Chain::ids_in(&vault.store).await? {
                let Some((known, mut row)) = listed.remove(&id) else {
                    let name = chains::in_vault(&vault, id, 0).cluster_name().await;
                    found.unlisted.push((id, url.clone(), name.unwrap_or_else(|| "unknown".into())));
                    continue;
                };
                let chain = chains::in_vault(&vault, id, known.segment_size);
                let is_own = |row: &&Value| row["chain_id"] == id.to_string();
                row["store_url"] = url.clone().into();
                found.copy.chains.push(row);
                found.copy.spans.extend(self.spans.iter().filter(is_own).cloned());
                for base in self.bases.iter().filter(is_own) {
                    if chain.has_base(Uuid::deserialize(&base["id"]).unwrap_or_default()).await? {
                        found.copy.bases.push(base.clone());
                    }
                }
                let timeline = self.spans.iter().filter(is_own).filter_map(|span| span["timeline"].as_u64()).max();
                if let Some(timeline) = timeline.filter(|_| !known.lost).map(|timeline| timeline as u32) {
                    found.ends.extend(chain.last_mark(timeline).await?.map(|mark| (id, timeline, mark)));
                }
            }
        }
        found.warnings.extend(listed.into_values().map(|(ChainRow { id, store_url, .. }, _)| {
            format!(
                "archives/{id} is in no present store, and is forgotten: if {store_url} still has it, delete it there"
            )
        }));
        Ok(found)
    }
}

/// Makes a span end at the last mark that the store has of it.
fn end_span_at(chain: Uuid, timeline: u32, mark: Mark) -> Statement {
    let sql = "UPDATE archive_spans SET end_lsn = $3, marked_at = $4, ends_at = $4
               WHERE chain_id = $1 AND timeline = $2 AND marked_at IS DISTINCT FROM $4";
    sqlx::query(sql).bind(chain).bind(i64::from(timeline)).bind(mark.position.cast_signed()).bind(mark.time)
}

impl FoundArchives {
    /// The chains keep the ids of their lost clusters, which is how tenants' histories name those.
    pub(crate) async fn restore(self, tx: &mut PgConnection) -> Result<()> {
        CHAINS.restore(tx, &self.copy.chains).await?;
        SPANS.restore(tx, &self.copy.spans).await?;
        BASES.restore(tx, &self.copy.bases).await?;
        for (chain, timeline, mark) in self.ends {
            end_span_at(chain, timeline, mark).execute(&mut *tx).await?;
        }
        // The time without a catalog does not count, or a late recovery would remove the window that it is for.
        let sql = "WITH lost AS (
                       SELECT cluster_id, max(ends_at) AS at FROM archive_chains LEFT JOIN archive_spans ON chain_id = id
                       WHERE cluster_id NOT IN (SELECT id FROM clusters) GROUP BY 1 HAVING bool_or(ended_because IS NULL))
                   UPDATE archive_chains c SET ended_because = coalesce(ended_because, $1),
                                               keep = keep + date_trunc('second', greatest(now() - lost.at, '0'))
                   FROM lost WHERE c.cluster_id = lost.cluster_id";
        sqlx::query(sql).bind(CATALOG_LOST).execute(&mut *tx).await?;
        // With no span they count as expired. The week is for an operator who wants to restore one by hand.
        let sql = "INSERT INTO archive_chains (id, cluster_id, cluster, store_url, system_id, segment_size, keep, ended_because, next_job_at)
                   SELECT (c->>0)::uuid, (c->>0)::uuid, c->>2, c->>1, '', 0, '7 days', $2, now() + interval '7 days'
                   FROM jsonb_array_elements($1) AS c ON CONFLICT DO NOTHING";
        sqlx::query(sql).bind(Json(self.unlisted)).bind(UNLISTED).execute(tx).await?;
        Ok(())
    }
}

/// What the operator must know of the archives that a recovery has found.
pub(crate) async fn recovery_warnings(db: &PgPool) -> Result<Vec<String>> {
    let ended = sqlx::query_scalar("SELECT cluster_id FROM archive_chains WHERE ended_because = $1").bind(CATALOG_LOST);
    let ended: BTreeSet<Uuid> = ended.fetch_all(db).await?.into_iter().collect();
    let mut warnings = Vec::new();
    for archive in view::list(db).await?.iter().filter(|archive| ended.contains(&Uuid::from(archive.id))) {
        let name = &archive.name;
        warnings.push(match &archive.windows[..] {
            [] => format!("the archive of {name} has no moment that can be restored"),
            windows => format!(
                "the archive of {name} may be newer than its tenants' backups: `tenantry backup restore SLUG --at TIME` takes {}",
                Window::describe(windows)
            ),
        });
        warnings
            .push(format!("archiving does not restart by itself: run `tenantry cluster archive {name} --keep TIME`"));
    }
    let sql = "SELECT id, cluster, store_url, next_job_at FROM archive_chains WHERE ended_because = $1 ORDER BY id";
    let unlisted: Vec<(Uuid, String, String, chrono::DateTime<chrono::Utc>)> =
        sqlx::query_as(sql).bind(UNLISTED).fetch_all(db).await?;
    warnings.extend(unlisted.into_iter().map(|(id, name, store, until)| {
        format!(
            "archives/{id} in {store}, of the cluster {name}, is not in the catalog's backup: it can be restored only by hand, \
             and is removed at {}",
            time(until)
        )
    }));
    Ok(warnings)
}

/// Points the chains of a store that an operator has moved at the store `url`, if that has them. Returns how many.
pub(crate) async fn follow_move(cx: &Context, former: &str, url: &str) -> Result<u64, Stop> {
    let ids = sqlx::query_scalar("SELECT id FROM archive_chains WHERE store_url = $1").bind(former);
    let ids: Vec<Uuid> = ids.fetch_all(cx.db()).await?;
    let mut moved = 0;
    for id in ids {
        let stored = StoredChain::get(cx.db(), id).await?;
        let vault = Vault::open(cx, url).await?;
        let chain = stored.as_ref().map_or_else(|| chains::in_vault(&vault, id, 0), |stored| stored.in_vault(&vault));
        if !chain.is_in_store().await? {
            continue;
        }
        // What was streamed while the files were on their way is not among them.
        let end = match stored {
            Some(stored) => chain.last_mark(stored.timeline).await?.map(|mark| end_span_at(id, stored.timeline, mark)),
            None => None,
        };
        let mut tx = cx.db().begin().await?;
        let sql = "UPDATE archive_chains SET store_url = $2, ended_because = coalesce(ended_because, 'the cluster''s store changed') WHERE id = $1";
        moved += sqlx::query(sql).bind(id).bind(url).execute(&mut *tx).await?.rows_affected();
        if let Some(end) = end {
            end.execute(&mut *tx).await?;
        }
        tx.commit().await?;
    }
    Ok(moved)
}
