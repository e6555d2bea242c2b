//! Runs statements that belong to no migration, under the lock and in the session that a migration would have.

use tenantry_tenant_schema::{Placement, sql::statements};
use tokio_postgres::Client;

use super::{ApplyOptions, Failure, Histories, Tenant, home};
use crate::Release;

/// One transaction as the tenant's owner. Closing the session without [`commit`](Self::commit) undoes it.
pub struct Correction<'a> {
    tenant: Tenant<'a>,
    release: &'a Release,
}

impl<'a> Correction<'a> {
    /// Turns statements for the schema `public` into those for this tenant, which has run `release`.
    pub async fn adapt(
        client: &Client,
        placement: &Placement,
        release: &Release,
        sql: Vec<String>,
    ) -> Result<Vec<String>, Failure> {
        Ok(match home::find(client, placement, release).await? {
            Some(home) => sql.iter().map(|sql| home.rewrite(sql)).collect(),
            None => sql,
        })
    }

    /// Keeps migrations out until the session ends. Afterwards the session is as it was opened.
    pub async fn lock(
        client: &'a Client,
        placement: &'a Placement,
        release: &'a Release,
        options: ApplyOptions,
    ) -> Result<Self, Failure> {
        let tenant = Tenant { client, placement, options, home: None };
        if Histories::lock(tenant, release).await?.lines.values().any(|line| line.half_run) {
            return Err(Failure::new("a migration has stopped halfway: finish it with `tenantry migrate`"));
        }
        client.batch_execute("RESET ROLE; RESET ALL").await?;
        Ok(Self { tenant, release })
    }

    /// Returns the transaction's id, by which PostgreSQL can tell later whether it has committed.
    pub async fn begin(&self) -> Result<String, Failure> {
        let begin = "BEGIN; SET LOCAL check_function_bodies = off; SELECT pg_catalog.pg_current_xact_id()";
        let rows = self.tenant.rows(&format!("{} {begin}", self.tenant.reset_sql())).await?;
        Ok(rows.first().and_then(|row| row.get(0)).unwrap_or_default().to_owned())
    }

    pub async fn run(&self, sql: &str) -> Result<(), Failure> {
        let reads_rows =
            statements(sql).any(|sql| sql.starts_with("select|refresh") || sql.find("foreign key").is_some());
        let [before, after] =
            if reads_rows { self.tenant.placement.lift_row_security_sql() } else { Default::default() };
        Ok(self.tenant.client.batch_execute(&format!("{before} {sql};\n{after}")).await?)
    }

    /// What has been made starts with the usual privileges, so the release's revokes come first. Afterwards the session
    /// is as it was opened.
    pub async fn commit(self) -> Result<(), Failure> {
        let revokes = self.release.revokes_sql(self.tenant.placement);
        Ok(self.tenant.client.batch_execute(&format!("{revokes} RESET ROLE; RESET ALL; COMMIT")).await?)
    }
}
