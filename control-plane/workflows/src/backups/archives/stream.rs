//! Streams one cluster's WAL into its store.
//!
//! Each round writes a mark, stores the WAL up to it, records that in the catalog, and only then moves the slot on.

use std::{sync::Arc, time::Duration};

use chrono::{DateTime, Utc};
use serde_json::json;
use sqlx::PgTransaction;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Statement;
use tenantry_fleet::clusters;
use tenantry_jobs::Stop;
use tenantry_ops::archive::{Chain, Facts, Fork, Link, Primary, Writer};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use uuid::Uuid;

use super::{
    chains::{self, StoredChain},
    slot_name,
};
use crate::{backups::vault::Vault, context::Context};

const ROUND: Duration = Duration::from_secs(2);
/// After so many the stream starts again. That looks at the store's owner and keys, and merges the last segment's pieces.
const ROUNDS: usize = 60;
const RETRY: Duration = Duration::from_secs(1);
const STORE_TIMEOUT: Duration = Duration::from_secs(20);
const WENT_BACK: &str = "the cluster was replaced, or went back to an earlier state";
const SESSION_NAME: &str = "tenantry archive";

/// An archive to stream, with all that the stream depends on.
#[derive(Clone, PartialEq, sqlx::FromRow)]
pub(super) struct Task {
    pub cluster: ClusterId,
    name: String,
    region: Option<String>,
    wished_slot_limit: Option<i64>,
    sealed_login: Vec<u8>,
}

/// A round whose WAL is all stored.
#[derive(Clone, Copy)]
struct Round {
    started: Instant,
    /// The time of its mark, if it needed one.
    marked_at: Option<DateTime<Utc>>,
    /// Every commit before this is stored.
    ends_at: DateTime<Utc>,
}

struct Stream {
    cx: Arc<Context>,
    task: Task,
    /// It outlasts failures of the store, because a temporary slot goes with it.
    primary: Option<Primary>,
}

/// Ends only to leave the archive to a server that reaches its store.
pub(super) async fn stream(cx: Arc<Context>, task: Task) {
    let (mut stream, mut logged) = (Stream { cx, task, primary: None }, None);
    loop {
        let cause = match stream.run().await {
            Ok(()) => {
                logged = None;
                continue;
            }
            Err(Stop::Elsewhere(_)) => return,
            Err(stop) => stop.into_refusal().to_string(),
        };
        let note = sqlx::query("UPDATE archives SET trouble = $2 WHERE cluster_id = $1").bind(stream.task.cluster);
        let _ = stream.write(note.bind(cause.clone())).await;
        if logged.replace(cause.clone()).as_ref() != Some(&cause) {
            tracing::warn!(cluster = stream.task.name, cause, "cannot archive the WAL");
        }
        sleep(RETRY).await;
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T, Stop>>) -> Result<T, Stop> {
    timeout(STORE_TIMEOUT, work).await.map_err(|_| Stop::Trouble("the store gives no answer".into()))?
}

async fn resume(chain: &Chain, stored: &StoredChain) -> Result<Writer, Stop> {
    in_time(async { Ok(Writer::resume(chain, stored.timeline, stored.end_lsn).await?) }).await
}

impl Stream {
    /// A catalog transaction during which the archive is this server's.
    async fn tx(&self) -> Result<PgTransaction<'static>, Stop> {
        let mut tx = self.cx.db().begin().await?;
        let sql = "SELECT FROM archives WHERE cluster_id = $1 AND streamer = $2 AND NOT stopping FOR NO KEY UPDATE";
        match sqlx::query(sql).bind(self.task.cluster).bind(self.cx.fleet.server.id).fetch_optional(&mut *tx).await? {
            Some(_) => Ok(tx),
            None => Err(Stop::Interrupted("this server no longer streams it".into())),
        }
    }

    async fn write(&self, statement: Statement) -> Result<(), Stop> {
        let mut tx = self.tx().await?;
        statement.execute(&mut *tx).await?;
        Ok(tx.commit().await?)
    }

    /// Runs `work` on the admin's session, and closes that if it fails: the next may find another primary.
    async fn on_primary<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Primary) -> Result<T, tenantry_ops::Error>,
    ) -> Result<T, Stop> {
        let mut primary = match self.primary.take() {
            Some(primary) => primary,
            None => {
                // A server that was paused must change nothing on a cluster whose archive has been turned off since.
                self.tx().await?.rollback().await?;
                // It waits for nothing else, not even for its own last session on a primary that hangs.
                let cluster =
                    clusters::open_for(&self.cx.fleet, self.task.cluster, Uuid::new_v4(), SESSION_NAME).await?;
                let wish = self.task.wished_slot_limit.map(i64::cast_unsigned);
                Primary::open(&cluster, &slot_name(self.task.cluster), wish).await?
            }
        };
        let result = work(&mut primary).await?;
        self.primary = Some(primary);
        Ok(result)
    }

    /// Keeps the slot within its limit, whatever becomes of the store.
    async fn tend(&mut self) -> Result<Facts, Stop> {
        let (facts, slot) = self.on_primary(async |primary| primary.tend().await).await?;
        if slot.was_given_up {
            tracing::error!(cluster = self.task.name, limit = slot.limit, "the archive's slot has passed its limit");
        }
        let sql = "UPDATE archives SET slot_bytes = $2, slot_limit = $3, slot_is_temporary = $4,
                          slot_given_up_at = CASE WHEN $5 THEN now() ELSE slot_given_up_at END WHERE cluster_id = $1";
        let note = sqlx::query(sql).bind(self.task.cluster).bind(slot.kept_bytes.cast_signed());
        self.write(note.bind(slot.limit.cast_signed()).bind(slot.is_temporary).bind(slot.was_given_up)).await?;
        // Only now that the archive is known to be on, and this server's.
        if slot.is_missing {
            self.on_primary(async |primary| primary.create_slot().await).await?;
        }
        let Some(obstacle) = &facts.obstacle else { return Ok(facts) };
        // A primary that has been made read-only may have a successor.
        self.primary = None;
        // No replay gets past its creation, even once it has been dropped.
        if facts.has_tablespace && StoredChain::open(self.cx.db(), self.task.cluster).await?.is_some() {
            self.end("the cluster had a tablespace of its own", false).await?;
        }
        Err(Stop::Failed(format!("the cluster cannot be archived, because {obstacle}")))
    }

    /// Streams for a while, or takes one step towards that: a new chain, or the next timeline.
    async fn run(&mut self) -> Result<(), Stop> {
        let facts = self.tend().await?;
        let (cx, cluster) = (self.cx.clone(), self.task.cluster);
        let vault = in_time(Vault::open_for_writing(&cx, &cx.stores.name_for(self.task.region.as_deref()))).await?;
        let mut link = Link::open(&clusters::login_for(&cx.catalog, cluster, 1).await?, SESSION_NAME).await?;
        if link.identify().await? != (facts.system_id.clone(), facts.timeline) {
            self.primary = None;
            return Err(Stop::Trouble("the cluster's address leads to more than one server".into()));
        }
        let history = link.history(facts.timeline).await?;
        let Some(stored) = StoredChain::open(cx.db(), cluster).await? else {
            return self.begin(&vault, &facts, history).await;
        };
        let chain = stored.in_vault(&vault);
        if stored.store_url != vault.url {
            return self.end("the cluster's store changed", false).await;
        }
        if !in_time(async { Ok(chain.is_in_store().await?) }).await? {
            return self.end("its files had gone from the store", true).await;
        }
        let (ours, theirs) = (Fork::list(stored.timeline, &stored.history), Fork::list(facts.timeline, &history));
        let result = match theirs.strip_prefix(&ours[..]).filter(|_| stored.system_id == facts.system_id) {
            Some([]) if facts.flushed >= stored.end_lsn => self.follow(&mut link, &chain, &stored).await,
            Some([fork, ..]) => self.fail_over(&mut link, &chain, &stored, *fork).await,
            _ => return self.end(WENT_BACK, false).await,
        };
        match result {
            Err(_) if link.wal_is_gone() => self.end("the cluster removed WAL before it was stored", false).await,
            result => result,
        }
    }

    async fn begin(&self, vault: &Vault, facts: &Facts, history: String) -> Result<(), Stop> {
        let chain = chains::in_vault(vault, Uuid::now_v7(), facts.segment_size);
        chain.begin(&json!({ "cluster": self.task.name, "systemId": facts.system_id, "version": facts.major })).await?;
        if facts.timeline > 1 {
            chain.put_history(facts.timeline, history.clone()).await?;
        }
        let mut tx = self.tx().await?;
        chains::insert(&mut tx, self.task.cluster, (&chain, &vault.url), facts, &history).await?;
        Ok(tx.commit().await?)
    }

    /// The next run starts a new chain, and a base backup follows.
    async fn end(&self, because: &str, lost: bool) -> Result<(), Stop> {
        tracing::error!(cluster = self.task.name, because, "the archive has a gap");
        self.write(chains::end(self.task.cluster, because, lost)).await
    }

    /// Fetches the old timeline's whole segments from the new primary. The new one's first segment has the rest.
    async fn fail_over(
        &mut self,
        link: &mut Link,
        chain: &Chain,
        stored: &StoredChain,
        fork: Fork,
    ) -> Result<(), Stop> {
        let mut writer = resume(chain, stored).await?;
        self.store_segments(link, &mut writer, stored, fork.position).await?;
        let history = link.history(fork.child).await?;
        chain.put_history(fork.child, history.clone()).await?;
        self.write(chains::add_span(chain, fork, history)).await
    }

    async fn follow(&mut self, link: &mut Link, chain: &Chain, stored: &StoredChain) -> Result<(), Stop> {
        let mut writer = resume(chain, stored).await?;
        if in_time(async { Ok(writer.has_diverged(link).await?) }).await? {
            return self.end(WENT_BACK, false).await;
        }
        for round in 0..ROUNDS {
            let (started, facts) = (Instant::now(), self.tend().await?);
            if (&facts.system_id, facts.timeline) != (&stored.system_id, stored.timeline) {
                break;
            }
            // An earlier run's last mark may not have been stored.
            let mark = self.on_primary(async |primary| primary.mark(&facts, round == 0).await).await?;
            self.store_segments(link, &mut writer, stored, mark.map_or(facts.flushed, |mark| mark.position)).await?;
            if let Some(mark) = &mark {
                writer.store_piece(link, mark).await?;
            }
            let position = mark.map_or(0, |mark| mark.position);
            let (marked_at, ends_at) = (mark.map(|mark| mark.time), mark.map_or(facts.time, |mark| mark.time));
            self.record(stored, position, Some(Round { started, marked_at, ends_at })).await?;
            in_time(async { Ok(writer.tidy().await?) }).await?;
            sleep_until(started + ROUND).await;
        }
        Ok(())
    }

    async fn store_segments(
        &mut self,
        link: &mut Link,
        writer: &mut Writer,
        stored: &StoredChain,
        limit: u64,
    ) -> Result<(), Stop> {
        while let Some(end) = writer.store_segment(link, limit).await? {
            self.record(stored, end, None).await?;
            // A store that is slower than the cluster makes each round longer than the last.
            self.tend().await?;
        }
        Ok(())
    }

    /// Records that the store has the WAL up to `position`, and then lets the cluster remove it.
    async fn record(&mut self, stored: &StoredChain, position: u64, round: Option<Round>) -> Result<(), Stop> {
        let sql = "WITH span AS (
                       UPDATE archive_spans SET end_lsn = greatest(end_lsn, $3), marked_at = greatest(marked_at, $4), ends_at = greatest(ends_at, $5)
                       WHERE chain_id = $1 AND timeline = $2 RETURNING 1)
                   UPDATE archives SET trouble = NULL, stored_at = coalesce(now() - $7::interval, stored_at)
                   WHERE cluster_id = $6 AND EXISTS (TABLE span)";
        let (marked_at, ends_at) = round.map(|round| (round.marked_at, round.ends_at)).unzip();
        let age = round.map(|round| Duration::from_millis(round.started.elapsed().as_millis() as u64));
        let record = sqlx::query(sql).bind(stored.id).bind(i64::from(stored.timeline)).bind(position.cast_signed());
        let mut tx = self.tx().await?;
        let record = record.bind(marked_at.flatten()).bind(ends_at).bind(self.task.cluster).bind(age);
        if record.execute(&mut *tx).await?.rows_affected() == 0 {
            return Err(Stop::Trouble("its store has been forgotten".into()));
        }
        tx.commit().await?;
        self.on_primary(async |primary| primary.release(position).await).await
    }
}
