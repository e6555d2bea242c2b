//! Turns a live tenant's triggers, rules and forced row-level security off for one transaction, without keeping its
//! requests waiting for long. An owner can do that only by `ALTER TABLE`, which no other transaction ever sees.

use std::time::Duration;

use tenantry_tenant_schema::{CHANGE_TRIGGER, literal};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::{Client, error::SqlState, types::Type};

use crate::Error;

#[derive(Clone, Copy)]
pub struct Waits {
    /// For locks, while the tenant's requests queue behind.
    pub lock: Duration,
    /// How long a busy tenant is tried again.
    pub retry: Duration,
    /// How long locks that keep requests waiting may be held. `None` for a tenant that has no requests.
    pub hold: Option<Duration>,
}

pub(super) struct Lifted {
    /// Turns it all on again.
    pub restore_sql: String,
    limit: Option<Duration>,
}

impl Lifted {
    /// `read` includes `written`. The session is in a transaction.
    pub(super) async fn take(live: &Client, read: &[u32], written: &[u32], waits: Waits) -> Result<Self, Error> {
        // This lock keeps only DDL waiting, such as a new trigger. Autovacuum gives way to it after a second.
        let sql = "SELECT string_agg('ONLY ' || oid::regclass, ', ') FROM pg_class
                   WHERE oid = ANY ($2) OR (oid = ANY ($1) AND relrowsecurity AND relforcerowsecurity)";
        let tables = live.query_typed_one(sql, &[(&read, Type::OID_ARRAY), (&written, Type::OID_ARRAY)]).await?;
        let Some(tables) = tables.get::<_, Option<&str>>(0) else {
            return Ok(Self { restore_sql: String::new(), limit: None });
        };
        live.batch_execute(&format!("SET LOCAL lock_timeout = '2s'; LOCK {tables} IN SHARE UPDATE EXCLUSIVE MODE"))
            .await?;

        let steps = live
            .query_typed(
                include_str!("locks.sql"),
                &[(&read, Type::OID_ARRAY), (&written, Type::OID_ARRAY), (&CHANGE_TRIGGER, Type::TEXT)],
            )
            .await?;
        let steps: Vec<[&str; 4]> = steps.iter().map(|step| [0, 1, 2, 3].map(|column| step.get(column))).collect();
        let locks: String =
            steps.iter().map(|[table, mode, ..]| format!("LOCK ONLY {table} IN {mode} MODE;")).collect();
        let [lift_sql, restore_sql] = [2, 3].map(|at| {
            steps.iter().map(|step| format!("ALTER TABLE ONLY {} {};", step[0], step[at])).collect::<String>()
        });
        // One statement, so that the time counts for all of the locks together.
        let wait = waits.lock.as_millis();
        let lock = literal(&format!("BEGIN {locks} END"));
        live.batch_execute(&format!(
            "SET LOCAL lock_timeout = {wait}; SET LOCAL statement_timeout = {wait}; DO {lock};
             SET LOCAL statement_timeout = 0; {lift_sql}"
        ))
        .await?;
        Ok(Self { restore_sql, limit: waits.hold.filter(|_| !steps.is_empty()) })
    }

    /// After an error the session must be closed, which cancels its statement and frees the locks.
    pub(super) async fn bound<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let Some(limit) = self.limit else { return work.await };
        timeout(limit, work).await.unwrap_or_else(|_| {
            Err(Error::Failed(format!(
                "nothing was put back, because the tenant's requests would have had to wait for more than {limit:?}: \
                 name fewer tables with --table, or suspend the tenant first"
            )))
        })
    }
}

/// Tries again where the tenant's own transactions were in the way.
pub(super) struct Retries {
    give_up_at: Instant,
    conflicts: u32,
}

impl Retries {
    pub(super) fn new(waits: Waits) -> Self {
        Self { give_up_at: Instant::now() + waits.retry, conflicts: 0 }
    }

    /// Returns once it is time for the next try, after running `undo`.
    pub(super) async fn after(&mut self, error: Error, live: &Client, undo: &str) -> Result<(), Error> {
        let Error::Cluster(tenantry_tenant_schema::Error::Postgres(cause)) = &error else { return Err(error) };
        let Some(cause) = cause.as_db_error() else { return Err(error) };
        let code = cause.code();
        // A row that was written or deleted after the search for conflicts is found by the next one.
        let is_conflict =
            [SqlState::UNIQUE_VIOLATION, SqlState::FOREIGN_KEY_VIOLATION, SqlState::EXCLUSION_VIOLATION].contains(code);
        let is_busy =
            [SqlState::LOCK_NOT_AVAILABLE, SqlState::QUERY_CANCELED, SqlState::T_R_DEADLOCK_DETECTED].contains(code);
        self.conflicts += u32::from(is_conflict);
        if is_busy && Instant::now() >= self.give_up_at {
            return Err(Error::Failed(
                "nothing was put back, because the tenant's own transactions kept its tables locked: end the long ones, \
                 and try again"
                    .into(),
            ));
        }
        if !is_busy && (!is_conflict || self.conflicts > 3) {
            // Without the detail, which has the row's values: every operator can read a job's error.
            let failed = Error::Failed(format!("nothing was put back: {}", cause.message()));
            return Err(if error.is_transient() { error } else { failed });
        }
        live.batch_execute(undo).await?;
        sleep(Duration::from_millis(if is_busy { 1000 } else { 0 })).await;
        Ok(())
    }
}
