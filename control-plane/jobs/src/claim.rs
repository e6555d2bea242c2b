//! A process's lease on one job, through which steps write to the catalog.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use parking_lot::Mutex;
use serde::Serialize;
use sqlx::{PgConnection, PgTransaction, types::Json};
use tenantry_api_types::ids::{ClusterId, JobId};
use tenantry_catalog::{Catalog, Result, Statement};
use tokio::time::Instant;
use uuid::Uuid;

use crate::{failpoints, slot::Slot, stop::Stop};

/// When the lease ends by this process's clock, which is never after the catalog thinks so.
pub struct Lease(pub(crate) Mutex<Instant>);

impl Lease {
    pub fn is_valid(&self) -> bool {
        Instant::now() < *self.0.lock() || failpoints::is_off("lease")
    }
}

pub struct Claim {
    pub catalog: Arc<Catalog>,
    pub id: JobId,
    /// The tenant or cluster that the job is on. Nil if it has none.
    pub subject: Uuid,
    /// How many times the job has been claimed.
    pub epoch: i32,
    pub lease: Arc<Lease>,
    pub(crate) input: serde_json::Value,
    pub(crate) slot: Slot,
}

impl Claim {
    pub fn db(&self) -> &sqlx::PgPool {
        self.catalog.db()
    }

    /// Notes that the job works on this cluster, so that it gives its slot back if the cluster is down.
    pub fn note_cluster(&self, cluster: ClusterId) {
        self.slot.note(cluster);
    }

    /// A catalog transaction during which nobody can take the job over. Every write of a step goes through one.
    pub async fn tx(&self) -> Result<PgTransaction<'static>, Stop> {
        let mut tx = self.db().begin().await?;
        let held = sqlx::query("SELECT FROM jobs WHERE id = $1 AND epoch = $2 AND status = 'running' FOR KEY SHARE");
        match held.bind(self.id).bind(self.epoch).fetch_optional(&mut *tx).await? {
            Some(_) => Ok(tx),
            None if failpoints::is_off("lease") => Ok(tx),
            None => Err(Stop::Interrupted("another process has taken the job over".into())),
        }
    }

    /// Pauses `work` while the lease is expired. For work that the next holder cannot fence off, such as store writes.
    pub async fn while_leased<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let step =
                poll_fn(|cx| if self.lease.is_valid() { work.as_mut().poll(cx).map(Some) } else { Poll::Ready(None) });
            match step.await {
                Some(output) => return output,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }

    /// Runs one statement in a transaction of its own.
    pub async fn write(&self, query: Statement) -> Result<(), Stop> {
        let mut tx = self.tx().await?;
        query.execute(&mut *tx).await?;
        Ok(tx.commit().await?)
    }

    /// Once `tx` commits, the job's work is visible and it can no longer be cancelled.
    pub async fn point_of_no_return(&self, tx: &mut PgConnection) -> Result<(), Stop> {
        sqlx::query("UPDATE jobs SET cancellable = false, cancel_requested = false WHERE id = $1")
            .bind(self.id)
            .execute(tx)
            .await?;
        Ok(())
    }

    /// Adds warnings to the job. Duplicates are skipped, so a retried step may call it again.
    pub async fn warn(&self, warnings: Vec<String>) -> Result<(), Stop> {
        let sql = "UPDATE jobs SET warnings = warnings || $2::text WHERE id = $1 AND $2 <> ALL(warnings)";
        for warning in warnings {
            self.write(sqlx::query(sql).bind(self.id).bind(warning)).await?;
        }
        Ok(())
    }

    /// Gives a field of the stored input another value, if it has that field. Later claims see the change.
    pub fn replace_input(&self, field: &'static str, value: serde_json::Value) -> Statement {
        let sql = "UPDATE jobs SET input = jsonb_set(input, ARRAY[$2::text], $3, false) WHERE id = $1";
        sqlx::query(sql).bind(self.id).bind(field).bind(Json(value))
    }

    pub async fn set_output(&self, output: impl Serialize + Send) -> Result<(), Stop> {
        self.write(self.output(output)).await
    }

    /// As [`Self::set_output`], for a step that has a transaction open.
    pub fn output(&self, output: impl Serialize) -> Statement {
        sqlx::query("UPDATE jobs SET output = $2 WHERE id = $1").bind(self.id).bind(Json(output))
    }

    /// As [`Self::output`], unless an earlier run of the step has set one.
    pub fn output_if_none(&self, output: impl Serialize) -> Statement {
        sqlx::query("UPDATE jobs SET output = coalesce(output, $2) WHERE id = $1").bind(self.id).bind(Json(output))
    }
}
