//! Replication progress and lag.

use std::time::{Duration, Instant};

use tokio::time::sleep;
use tokio_postgres::{Client, types::PgLsn};

use super::Link;
use crate::Error;

/// PostgreSQL retries after an error. That gets past a short outage, but not past a row that it cannot apply.
const MAX_ERRORS: i64 = 3;
/// The lag at which the copy counts as caught up, so that the tenant's writers can be stopped to wait for it.
const MAX_LAG: Duration = Duration::from_millis(200);
/// How long a copy may go without a worker, or without its lag shrinking.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

fn broken(what: &str) -> Error {
    Error::Failed(format!(
        "replication {what}; the destination server's log has the cause, and --offline needs no replication"
    ))
}

impl Link {
    /// An LSN in the source's WAL that lies after every commit so far.
    pub(super) async fn mark(source: &Client) -> Result<PgLsn, Error> {
        // Only what is on disk is sent, so the commit must wait for that.
        let sql =
            "SELECT pg_logical_emit_message(true, 'tenantry', ''), set_config('synchronous_commit', 'local', true)";
        Ok(source.query_typed_one(sql, &[]).await?.get(0))
    }

    /// Whether all that was committed before `mark` is applied within `timeout`.
    ///
    /// The worker applies transactions one at a time in commit order, so when it has received an LSN it has committed
    /// those before. The slot would show that only half a second later.
    pub(super) async fn reaches(&self, target: &Client, mark: PgLsn, timeout: Duration) -> Result<bool, Error> {
        let sql = format!(
            "SELECT FROM pg_stat_subscription WHERE subname = '{}' AND relid IS NULL AND received_lsn >= '{mark}'",
            self.name
        );
        let started = Instant::now();
        while target.query_typed_opt(&sql, &[]).await?.is_none() {
            if started.elapsed() > timeout {
                return Ok(false);
            }
            sleep((started.elapsed() / 10).min(Duration::from_millis(50))).await;
        }
        Ok(true)
    }

    /// How many tables still lack their initial copy. `working` is when a worker was last seen, and is updated.
    pub async fn tables_left(&self, target: &Client, working: &mut Instant) -> Result<i64, Error> {
        let sql = format!(
            "SELECT (SELECT count(*) FROM pg_subscription_rel WHERE srsubid = s.subid AND srsubstate <> 'r'),
                    apply_error_count + sync_error_count,
                    (SELECT count(pid) FROM pg_stat_subscription WHERE subid = s.subid),
                    (SELECT min(srrelid::regclass::text) FROM pg_subscription_rel WHERE srsubid = s.subid AND srsubstate = 'd'
                       AND sync_error_count > 0)
             FROM pg_stat_subscription_stats s WHERE subname = '{}'",
            self.name
        );
        let state = target.query_typed_opt(&sql, &[]).await?.ok_or_else(|| broken("has been removed"))?;
        let (left, errors, workers): (i64, i64, i64) = (state.get(0), state.get(1), state.get(2));
        if workers > left.min(1) {
            *working = Instant::now();
        }
        if errors > MAX_ERRORS {
            let table = state.get::<_, Option<&str>>(3).map(|table| format!(", and has not copied the table {table}"));
            Err(broken(&format!("keeps failing{}", table.unwrap_or_default())))
        } else if working.elapsed() > STALL_TIMEOUT {
            Err(broken("has had no worker for a minute"))
        } else {
            Ok(left)
        }
    }

    /// A replicated `TRUNCATE` waits for the locks of [`Self::begin_cut_over`], whose holder is waiting for it.
    async fn require_unblocked(&self, target: &Client) -> Result<(), Error> {
        let sql = format!(
            "SELECT FROM pg_stat_subscription WHERE subname = '{}' AND pg_backend_pid() = ANY (pg_blocking_pids(pid))",
            self.name
        );
        if target.query_typed(&sql, &[]).await?.is_empty() {
            return Ok(());
        }
        Err(Error::Interrupted("one of the tenant's tables was truncated just before the switch".into()))
    }

    /// Returns once the copy is only a moment behind.
    pub async fn catch_up(&self, source: &Client, target: &Client) -> Result<(), Error> {
        let mut working = Instant::now();
        let mut last_progress = Instant::now();
        let mut best = Duration::MAX;
        loop {
            let mark = Self::mark(source).await?;
            let marked = Instant::now();
            while !self.reaches(target, mark, Duration::from_secs(1)).await? {
                // Inside a transaction, statistics stay as they were first read.
                target.batch_execute("SELECT pg_stat_clear_snapshot()").await?;
                source.batch_execute("").await?;
                self.tables_left(target, &mut working).await?;
                self.require_unblocked(target).await?;
            }
            match marked.elapsed() {
                lag if lag <= MAX_LAG => return Ok(()),
                lag if lag < best => (best, last_progress) = (lag, Instant::now()),
                _ if last_progress.elapsed() > STALL_TIMEOUT => {
                    let cause = "the copy cannot keep up with the source: try at a quieter time, or use --offline";
                    return Err(Error::Failed(cause.into()));
                }
                _ => {}
            }
        }
    }
}
