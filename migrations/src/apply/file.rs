//! Runs one file's statements in a transaction, and finds the line of the one that fails.

use std::{borrow::Cow, pin::pin};

use bytes::Bytes;
use futures_util::SinkExt;
use tenantry_tenant_schema::Pipeline;
use tokio_postgres::error::ErrorPosition;

use super::{Failure, Tenant};
use crate::{
    Migration,
    script::{Sql, Step},
};

#[derive(Clone, Copy)]
pub(super) struct FileRun<'a> {
    pub tenant: Tenant<'a>,
    pub migration: &'a Migration,
}

impl<'a> FileRun<'a> {
    /// `record` writes the history row.
    pub(super) async fn run(self, record: &str) -> Result<(), Failure> {
        let script = &self.migration.script;
        let sweep = if script.has_code { self.tenant.placement.revoke_public_sql() } else { String::new() };
        // The next file must not inherit this one's settings.
        let finish = format!("RESET ALL; {} {sweep} {record}", self.tenant.home_sql());
        if script.is_atomic() {
            self.transaction(&script.steps, &finish).await
        } else {
            self.run_resumable(&finish).await
        }
    }

    pub(super) fn sql(self, step: &'a Step) -> Cow<'a, str> {
        match &step.sql {
            Sql::Written(range, _) => self.migration.sql[range.clone()].into(),
            Sql::Rewritten(sql) => sql.into(),
            Sql::Home => self.tenant.home_sql().into(),
        }
    }

    /// Commits `steps` and `then` together or not at all.
    pub(super) async fn transaction(self, steps: &'a [Step], then: &str) -> Result<(), Failure> {
        let is_held_by_policy = |error: &tokio_postgres::Error| {
            error.as_db_error().and_then(|error| error.routine()) == Some("check_enable_rls")
        };
        let result = match self.attempt(steps, then, None).await {
            // Lifting the policies locks their tables, so it is done only for a file that turns out to need it.
            Err((_, error)) if is_held_by_policy(&error) => {
                self.attempt(steps, then, Some(&self.tenant.placement.lift_row_security_sql())).await
            }
            result => result,
        };
        result.map_err(|(step, error)| self.locate(step, error))
    }

    /// `lift` goes around each step that reads or writes rows.
    async fn attempt(
        self,
        steps: &'a [Step],
        then: &str,
        lift: Option<&[String; 2]>,
    ) -> Result<(), (Option<&'a Step>, tokio_postgres::Error)> {
        let client = self.tenant.client;
        let mut pipeline = Pipeline::new(client);
        let sent = async {
            pipeline.send("BEGIN", None).await?;
            for step in steps {
                let lift = lift.filter(|_| step.touches_rows);
                if let Some([before, _]) = lift {
                    pipeline.send(before, None).await?;
                }
                if let Sql::Written(_, Some(rows)) = &step.sql {
                    pipeline.flush().await?;
                    self.copy(step, &self.migration.sql[rows.clone()]).await.map_err(|error| (Some(step), error))?;
                } else {
                    pipeline.send(&self.sql(step), Some(step)).await?;
                }
                if let Some([_, after]) = lift {
                    pipeline.send(after, None).await?;
                }
            }
            pipeline.send(&format!("{then} COMMIT"), None).await?;
            pipeline.flush().await
        };
        let result = sent.await;
        if result.is_err() {
            let _ = client.batch_execute("ROLLBACK").await;
        }
        result
    }

    async fn copy(self, step: &'a Step, rows: &str) -> Result<(), tokio_postgres::Error> {
        let mut sink = pin!(self.tenant.client.copy_in(self.sql(step).as_ref()).await?);
        for chunk in rows.as_bytes().chunks(64 << 10) {
            sink.feed(Bytes::copy_from_slice(chunk)).await?;
        }
        sink.finish().await.map(drop)
    }

    pub(super) fn locate(self, step: Option<&'a Step>, error: tokio_postgres::Error) -> Failure {
        let line = step.map(|step| match error.as_db_error().and_then(|error| error.position()) {
            Some(ErrorPosition::Original(position)) => {
                let before = self
                    .sql(step)
                    .chars()
                    .take((*position as usize).saturating_sub(1))
                    .filter(|letter| *letter == '\n')
                    .count();
                step.line + before as u32
            }
            _ => step.line,
        });
        Failure::from(error).at(&self.migration.entry.path, line)
    }
}
