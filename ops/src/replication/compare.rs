//! Proves that the copy has the source's rows, while both go on changing.
//!
//! A table's writers are blocked until the copy has caught up. Both ends then take a snapshot, the writers continue,
//! and the snapshots are hashed while they do.

use std::time::Duration;

use tenantry_tenant_schema::Placement;
use tokio_postgres::Client;

use super::{LOCK_ATTEMPTS, Link, table_busy_error, try_briefly, try_lock};
use crate::{
    Error,
    copy::{Table, compare, digests, printing_sql},
};

/// How long a table's writers wait for the copy, before they are let go and it is tried again.
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(300);

impl Link {
    /// `lock` is a second session like `source`.
    pub async fn compare(
        &self,
        [source, lock]: [&Client; 2],
        from: &Placement,
        target: &Client,
        to: &Placement,
    ) -> Result<(), Error> {
        for table in Table::list(source, from).await?.chunks(1) {
            self.match_snapshots([source, lock], target, &table[0].qualified).await?;
            let digest = async |session: &Client, placement| {
                session.batch_execute(&printing_sql(placement)).await?;
                let digests = digests(session, table).await?;
                session.batch_execute("ROLLBACK").await?;
                Ok::<_, Error>(digests)
            };
            let (expected, actual) = tokio::try_join!(digest(source, from), digest(target, to))?;
            compare(&expected, &actual)?;
        }
        Ok(())
    }

    /// Leaves `source` and `target` in transactions that see the same writes to `table`.
    async fn match_snapshots(&self, [source, lock]: [&Client; 2], target: &Client, table: &str) -> Result<(), Error> {
        // A table that is truncated after a snapshot looks empty to it, so the lock comes first.
        let begin = format!("LOCK ONLY {table} IN ACCESS SHARE MODE; SELECT 1");
        let snapshot = async |session: &Client| {
            session.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
            try_briefly(session, 100, &begin).await
        };
        for attempt in 0..LOCK_ATTEMPTS {
            self.catch_up(source, target).await?;
            if !try_lock(lock, table, "SHARE", attempt).await? {
                continue;
            }
            let caught_up = self.reaches(target, Self::mark(source).await?, CATCH_UP_TIMEOUT).await?;
            let matched = caught_up && tokio::try_join!(snapshot(source), snapshot(target))? == (true, true);
            lock.batch_execute("ROLLBACK").await?;
            if matched {
                return Ok(());
            }
            tokio::try_join!(source.batch_execute("ROLLBACK"), target.batch_execute("ROLLBACK"))?;
        }
        Err(table_busy_error(table))
    }
}
