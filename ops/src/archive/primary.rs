//! The session that keeps an archive's replication slot, and ties positions in the WAL to times.

use std::time::{Duration, SystemTime};

use chrono::{DateTime, Utc};
use tenantry_tenant_schema::{Cluster, Session, literal};
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, Row};

use crate::Error;

pub const DEFAULT_SLOT_LIMIT: u64 = 4 << 30;
/// A segment is held in memory.
const MAX_SEGMENT_BYTES: u64 = 64 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// What decides whether and how a cluster can be archived.
pub struct Facts {
    pub system_id: String,
    pub major: u32,
    pub segment_size: u64,
    pub timeline: u32,
    /// The end of the WAL that is on the cluster's disk.
    pub flushed: u64,
    pub time: DateTime<Utc>,
    /// `max_slot_wal_keep_size`, in bytes.
    pub slot_limit: Option<u64>,
    pub may_set_limit: bool,
    /// Why it cannot be archived, with the fix.
    pub obstacle: Option<String>,
    pub has_tablespace: bool,
    snapshot: String,
}

async fn row(admin: &Client, sql: &str) -> Result<Option<Row>, Error> {
    let silent = |_| Error::Interrupted(format!("the cluster gave no answer within {} s", ANSWER_TIMEOUT.as_secs()));
    Ok(timeout(ANSWER_TIMEOUT, admin.query_typed_opt(sql, &[])).await.map_err(silent)??)
}

async fn only_row(admin: &Client, sql: &str) -> Result<Row, Error> {
    row(admin, sql).await?.ok_or_else(|| Error::Interrupted("the cluster gave an empty answer".into()))
}

fn number(row: &Row, column: &str) -> u64 {
    row.get::<_, i64>(column).cast_unsigned()
}

impl Facts {
    pub async fn read(admin: &Client) -> Result<Self, Error> {
        let row = only_row(admin, include_str!("facts.sql")).await?;
        let segment_size = number(&row, "segment_size");
        let too_large = (segment_size > MAX_SEGMENT_BYTES)
            .then(|| format!("its WAL segments are larger than {} MB", MAX_SEGMENT_BYTES >> 20));
        Ok(Self {
            system_id: row.get("system_id"),
            major: number(&row, "major") as u32,
            segment_size,
            timeline: number(&row, "timeline") as u32,
            flushed: number(&row, "flushed"),
            time: row.get::<_, SystemTime>("time").into(),
            slot_limit: u64::try_from(row.get::<_, i64>("slot_limit")).ok(),
            may_set_limit: row.get("may_set_limit"),
            obstacle: row.get::<_, Option<String>>("obstacle").or(too_large),
            has_tablespace: row.get("has_tablespace"),
            snapshot: row.get("snapshot"),
        })
    }

    /// The limit to give the server, if it needs another than it has.
    pub fn limit_to_set(&self, wish: Option<u64>) -> Option<u64> {
        Some(wish.or(self.slot_limit).unwrap_or(DEFAULT_SLOT_LIMIT)).filter(|limit| Some(*limit) != self.slot_limit)
    }
}

/// A commit of our own. Replay can stop at a time only where a later commit follows.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    /// The commit is dated at or after this.
    pub time: DateTime<Utc>,
    /// It ends at or before this.
    pub position: u64,
}

impl Mark {
    /// Also returns what the server's snapshots will be for as long as nothing else commits, if that is certain.
    pub(super) async fn write(admin: &Client) -> Result<(Self, Option<String>), Error> {
        let sql = "SELECT pg_current_snapshot()::text, pg_current_xact_id()::text::bigint, clock_timestamp(),
                          pg_logical_emit_message(true, 'tenantry', ''::text), set_config('synchronous_commit', 'local', true)";
        let commit = only_row(admin, sql).await?;
        let flushed = only_row(admin, "SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint AS flushed").await?;
        let (snapshot, id): (&str, i64) = (commit.get(0), commit.get(1));
        let quiet = (snapshot == format!("{id}:{id}:")).then(|| format!("{0}:{0}:", id + 1));
        Ok((Self { time: commit.get::<_, SystemTime>(2).into(), position: number(&flushed, "flushed") }, quiet))
    }
}

pub async fn drop_slot(admin: &Client, name: &str) -> Result<(), Error> {
    let sql = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name =";
    row(admin, &format!("{sql} {}", literal(name))).await.map(drop)
}

/// The admin's session on a cluster that is being archived.
///
/// Where the server limits what a slot may keep, the slot is a lasting one. Otherwise it is temporary: it goes with
/// this session, which enforces the limit itself. So no slot is ever left to keep WAL without bound.
pub struct Primary {
    session: Session,
    slot: String,
    /// The limit of a temporary slot.
    own_limit: Option<u64>,
    quiet: Option<String>,
}

/// How the slot stands.
pub struct Slot {
    pub kept_bytes: u64,
    pub limit: u64,
    pub is_temporary: bool,
    /// It had passed its limit, and has just been dropped.
    pub was_given_up: bool,
    pub is_missing: bool,
}

impl Primary {
    /// Gives the server a limit for slots first, if it needs one and the admin may.
    pub async fn open(cluster: &Cluster, slot: &str, wish: Option<u64>) -> Result<Self, Error> {
        let session = cluster.admin().await?;
        // A process that hangs must not keep a temporary slot.
        only_row(&session, "SELECT set_config('idle_session_timeout', '2min', false)").await?;
        let mut facts = Facts::read(&session).await?;
        if let Some(limit) = facts.limit_to_set(wish).filter(|_| facts.may_set_limit) {
            row(&session, &format!("ALTER SYSTEM SET max_slot_wal_keep_size = '{}MB'", limit >> 20)).await?;
            row(&session, "SELECT pg_reload_conf()").await?;
            for _ in 0..100 {
                facts = Facts::read(&session).await?;
                if facts.slot_limit == Some(limit) {
                    break;
                }
                sleep(Duration::from_millis(20)).await;
            }
        }
        if facts.slot_limit.is_some() {
            return Ok(Self { session, slot: slot.to_owned(), own_limit: None, quiet: None });
        }
        drop_slot(&session, slot).await?;
        let pid: i32 = only_row(&session, "SELECT pg_backend_pid()").await?.get(0);
        let own_limit = Some(wish.unwrap_or(DEFAULT_SLOT_LIMIT));
        Ok(Self { session, slot: format!("{slot}_{pid}"), own_limit, quiet: None })
    }

    /// Looks at the server, and drops the slot if it has passed its limit. After an error, open another session.
    pub async fn tend(&self) -> Result<(Facts, Slot), Error> {
        let facts = Facts::read(&self.session).await?;
        let Some(limit) = facts.slot_limit.xor(self.own_limit) else {
            return Err(Error::Interrupted("max_slot_wal_keep_size has changed".into()));
        };
        let (name, is_temporary) = (literal(&self.slot), self.own_limit.is_some());
        let sql = "SELECT wal_status IS NOT DISTINCT FROM 'lost' OR restart_lsn IS NULL AS is_lost,
                          coalesce(pg_current_wal_flush_lsn() - restart_lsn, 0)::bigint AS kept,
                          coalesce(restart_lsn < (SELECT redo_lsn FROM pg_control_checkpoint()), false) AS holds_back
                   FROM pg_replication_slots WHERE slot_name =";
        let found = row(&self.session, &format!("{sql} {name}")).await?;
        let kept_bytes = found.as_ref().map_or(0, |slot| number(slot, "kept"));
        // The server keeps the WAL since its last checkpoint anyway, and a new slot would start there.
        let is_over = |slot: &Row| is_temporary && kept_bytes > limit && slot.get("holds_back");
        let was_given_up = found.as_ref().is_some_and(|slot| slot.get("is_lost") || is_over(slot));
        if was_given_up {
            drop_slot(&self.session, &self.slot).await?;
        }
        let is_missing = was_given_up || found.is_none();
        Ok((facts, Slot { kept_bytes, limit, is_temporary, was_given_up, is_missing }))
    }

    pub async fn create_slot(&self) -> Result<(), Error> {
        let (name, is_temporary) = (literal(&self.slot), self.own_limit.is_some());
        let create = format!("SELECT pg_create_physical_replication_slot({name}, true, {is_temporary})");
        row(&self.session, &create).await.map(drop)
    }

    /// Writes a mark, unless nothing has committed between the last one and `facts`, and one is not `needed`.
    pub async fn mark(&mut self, facts: &Facts, needed: bool) -> Result<Option<Mark>, Error> {
        if !needed && self.quiet.as_ref() == Some(&facts.snapshot) {
            return Ok(None);
        }
        let mark;
        (mark, self.quiet) = Mark::write(&self.session).await?;
        Ok(Some(mark))
    }

    /// Lets the server remove the WAL before the segment of `stored`.
    pub async fn release(&self, stored: u64) -> Result<(), Error> {
        let sql = format!(
            "SELECT pg_replication_slot_advance(slot_name, goal) FROM pg_replication_slots, LATERAL (SELECT '0/0'::pg_lsn + {stored}) AS g (goal)
             WHERE slot_name = {} AND restart_lsn < goal",
            literal(&self.slot)
        );
        row(&self.session, &sql).await.map(drop)
    }
}
