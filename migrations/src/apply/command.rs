//! A command's migration: new storage loads its dump, and a tenant that has run the command records that.

use tenantry_tenant_schema::Placement;
use tokio_postgres::Client;

use super::{ApplyOptions, Failure, Histories, Tenant, file::FileRun, of_line};
use crate::{Marks, Release, command::digest_of};

/// Checks that a command has done what the tenant's next migration stands for, and records that. If the ones after it
/// are commands of the same line, one run does for them all. `client` is as for [`apply`](super::apply).
///
/// Returns how many of the release's versioned migrations the tenant has run now.
pub async fn record_command(client: &Client, placement: &Placement, release: &Release) -> Result<usize, Failure> {
    let tenant = Tenant { client, placement, options: ApplyOptions::default(), home: None };
    let result = async { Histories::lock(tenant, release).await?.record_command().await }.await;
    let _ = client.batch_execute("DISCARD ALL").await;
    result
}

impl Histories<'_> {
    async fn record_command(&self) -> Result<usize, Failure> {
        let Tenant { client, placement, .. } = self.tenant;
        // The command may have granted something to everyone.
        client.batch_execute(&placement.revoke_public_sql()).await?;
        let applied = self.applied().ok_or_else(|| Failure::new("the command has changed tenantry's history table"))?;
        let pending = &self.release.versioned()[applied..];
        let Some(next) = pending.first().filter(|next| next.entry.command.is_some()) else { return Ok(applied) };
        let pending = of_line(pending, next.entry.line());
        let run = &pending[..pending.iter().take_while(|migration| migration.entry.command.is_some()).count()];

        // Some tools keep only their last version, so a later command's marks count too.
        let marks = Marks::read(client, &placement.schema).await?;
        let commands = pending[run.len() - 1..].iter().filter(|migration| migration.entry.command.is_some());
        if let Some(lacking) = commands.map(|migration| marks.lacks(&migration.entry)).collect::<Option<Vec<_>>>() {
            let message = format!(
                "the command succeeded, but the tenant lacks {}: run it from the code that made this release",
                lacking[0]
            );
            return Err(Failure::new(message).at(&run[run.len() - 1].entry.path, None));
        }
        let revokes = self.release.revokes_sql(placement);
        client.batch_execute(&(revokes + &self.lines[next.entry.line()].record_sql(run))).await?;
        Ok(applied + run.len())
    }

    /// Loads the dump at this index of the release, and records it and every migration before it.
    pub(super) async fn load_dump(&mut self, at: usize) -> Result<(), Failure> {
        let dumped = &self.release.versioned()[..=at];
        let migration = &dumped[at];
        let follows = digest_of(dumped[..at].iter().map(|migration| &migration.entry));
        if migration.sql.is_empty() || migration.entry.command.as_ref().is_some_and(|own| own.follows != follows) {
            let message =
                "no dump has just the migrations that the tenant has: bring it up to date in every line first";
            return Err(Failure::new(message).at(&migration.entry.path, None));
        }
        let lines = self.lines.iter().map(|(line, driver)| (driver, of_line(dumped, line)));
        let record: String =
            lines.filter(|(_, run)| !run.is_empty()).map(|(driver, run)| driver.record_sql(&run)).collect();
        FileRun { tenant: self.tenant, migration }.run(&record, false).await?;
        for (line, driver) in self.lines.iter_mut().filter(|(line, _)| !of_line(dumped, line).is_empty()) {
            driver.recorded(&of_line(dumped, line));
        }
        Ok(())
    }
}
