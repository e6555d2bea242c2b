//! Runs a file that cannot be one transaction, so that an interrupted run goes on where it stopped.
//!
//! While such a file is under way, a one-row table in the tenant says how many steps are done. A step outside a
//! transaction cannot commit with that row, so the row first says that it has started, and the next run checks what it
//! left.

use aws_lc_rs::digest::{Context, SHA256};
use tenantry_tenant_schema::literal;
use tokio_postgres::error::SqlState;

use super::{Failure, file::FileRun};
use crate::{
    lines::Record,
    script::{NonTransactional, Sql, Step},
};

/// The indexes that existed before a step started.
type Before = Vec<String>;

impl<'a> FileRun<'a> {
    pub(super) async fn run_resumable(self, finish: &str) -> Result<(), Failure> {
        let steps = &self.migration.script.steps;
        let table = self.tenant.table(&Record::Progress.table(self.migration.entry.line()));
        let digests = self.digests();
        let (mut done, mut interrupted) =
            self.read_progress(&table, &digests).await.map_err(|error| self.locate(None, error))?;
        let progress = |done: usize, started: &str| {
            format!("DELETE FROM {table}; INSERT INTO {table} VALUES ({done}, '{}', {started});", digests[done])
        };
        for step in steps[..done].iter().filter(|step| step.is_setting) {
            self.execute(&self.sql(step)).await.map_err(|error| self.locate(Some(step), error))?;
        }
        for unit in steps[done..].chunk_by(|_, next| !next.after_commit) {
            let in_transaction = match (&unit[0].non_transactional, &unit[0]) {
                (Some(kind), step) => {
                    let mark = |before: &Before| progress(done, &literal(&serde_json::json!(before).to_string()));
                    let result = self.run_outside_transaction(step, kind, interrupted.take(), mark).await;
                    result.map_err(|error| self.locate(Some(step), error))?;
                    &unit[1..]
                }
                (None, _) => unit,
            };
            done += unit.len();
            interrupted = None;
            self.transaction(in_transaction, &(self.access_sql(done) + &progress(done, "NULL"))).await?;
        }
        // The file may have been given more grants and revokes since its last step ran.
        self.transaction(&[], &format!("DROP TABLE {table}; {finish} {}", self.access_sql(steps.len()))).await
    }

    /// For each number of steps done, a digest of those steps. A file may be corrected after the point that it reached.
    fn digests(self) -> Vec<String> {
        let mut context = Context::new(&SHA256);
        context.update(&self.migration.entry.number.to_be_bytes());
        let mut digests = vec![hex::encode(context.clone().finish())];
        for step in &self.migration.script.steps {
            if !matches!(step.sql, Sql::Reset(_)) {
                context.update(self.sql_for_public(step).as_bytes());
            }
            digests.push(hex::encode(context.clone().finish()));
        }
        digests
    }

    async fn read_progress(
        self,
        table: &str,
        digests: &[String],
    ) -> Result<(usize, Option<Before>), tokio_postgres::Error> {
        let sql = format!(
            "CREATE TABLE IF NOT EXISTS {table} (done integer PRIMARY KEY, digest text NOT NULL, started_with_indexes text);
             {} SELECT * FROM {table}",
            self.tenant.protect_sql(table)
        );
        let progress = self.tenant.rows(&sql).await?.first().and_then(|row| {
            let done: usize = row.get(0)?.parse().ok()?;
            let before = row.get(2).and_then(|json| serde_json::from_str(json).ok());
            (digests.get(done)? == row.get(1)?).then_some((done, before))
        });
        Ok(progress.unwrap_or_default())
    }

    async fn execute(self, sql: &str) -> Result<(), tokio_postgres::Error> {
        self.tenant.client.batch_execute(sql).await
    }

    /// The owner's indexes: qualified name, bare name, and whether it is valid.
    async fn indexes(self) -> Result<Vec<(String, String, bool)>, tokio_postgres::Error> {
        let sql = "SELECT pg_catalog.format('%s.%I', relnamespace::regnamespace, relname), relname, indisvalid
                   FROM pg_catalog.pg_index JOIN pg_catalog.pg_class c ON c.oid = indexrelid
                   WHERE relkind = 'i' AND relnamespace <> 'pg_toast'::regnamespace
                     AND relowner = (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = current_user)";
        let rows = self.tenant.rows(sql).await?;
        Ok(rows.iter().filter_map(|row| Some((row.get(0)?.into(), row.get(1)?.into(), row.get(2)? == "t"))).collect())
    }

    /// Drops the invalid indexes that the step has left, and tells whether it has left a valid one.
    async fn repair(self, kind: &NonTransactional, before: &Before) -> Result<bool, tokio_postgres::Error> {
        let wanted = match kind {
            NonTransactional::CreateIndex(name) => name.as_ref().map(|name| name.as_str()),
            NonTransactional::Reindex => None,
            _ => return Ok(false),
        };
        let mut built = false;
        for (qualified, name, valid) in self.indexes().await? {
            let is_new = !before.contains(&qualified);
            let is_wanted = wanted == Some(&name);
            // `IF NOT EXISTS` would accept an invalid index of the wanted name, whoever left it.
            if !valid && (is_new || is_wanted) {
                self.execute(&format!("DROP INDEX CONCURRENTLY IF EXISTS {qualified}")).await?;
            }
            built |= valid && is_new && (is_wanted || *kind == NonTransactional::CreateIndex(None));
        }
        Ok(built)
    }

    async fn run_outside_transaction(
        self,
        step: &'a Step,
        kind: &NonTransactional,
        interrupted: Option<Before>,
        mark_started: impl Fn(&Before) -> String,
    ) -> Result<(), tokio_postgres::Error> {
        let sql = self.sql(step);
        let resumed = interrupted.is_some();
        let before = match interrupted {
            Some(before) => before,
            None => self.indexes().await?.into_iter().map(|index| index.0).collect(),
        };
        self.execute(&mark_started(&before)).await?;
        let options = self.tenant.options;
        let blocks_users = *kind == NonTransactional::Other || !sql.to_ascii_lowercase().contains("concurrently");
        let wait = if blocks_users { options.lock_timeout } else { options.concurrent_lock_timeout };
        self.execute(&format!("SET lock_timeout = {}", wait.as_millis())).await?;

        if !self.repair(kind, &before).await?
            && let Err(error) = self.execute(&sql).await
        {
            match (kind, error.code()) {
                (NonTransactional::DropIndex, Some(&SqlState::UNDEFINED_OBJECT))
                    if resumed && self.indexes().await?.len() < before.len() => {}
                (NonTransactional::DetachPartition, Some(&SqlState::UNDEFINED_TABLE))
                    if resumed && is_not_a_partition(&error) => {}
                (NonTransactional::DetachPartition, Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE)) if resumed => {
                    self.execute(&format!("{}FINALIZE", &sql[..sql.len() - "concurrently".len()])).await?;
                }
                (_, Some(&SqlState::LOCK_NOT_AVAILABLE)) => return Err(error),
                _ => {
                    // An invalid unique index would go on refusing the tenant's writes.
                    let _ = self.repair(kind, &before).await;
                    return Err(error);
                }
            }
        }
        self.execute(&format!("SET lock_timeout = {}", options.lock_timeout.as_millis())).await
    }
}

/// A missing table has the same code, but is reported by another routine.
fn is_not_a_partition(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().and_then(|error| error.routine()) == Some("MarkInheritDetached")
}
