//! Makes a release from a command: it runs on an empty tenant, whose dump becomes the next migration.

use std::collections::{HashMap, HashSet};

use tenantry_api_types::ids::ClusterId;
use tenantry_fleet::releases::{self, StoredRelease};
use tenantry_jobs::Stop;
use tenantry_migrations::{Dump, Entry, Migration};
use tenantry_tenant_schema::Isolation;

use super::{
    RolloutRun,
    empty_copy::{EmptyCopy, Outcome},
};

const MAX_WARNINGS: usize = 20;

impl RolloutRun<'_> {
    /// `current` and what the command adds to it, which may be nothing. The empty tenants belong to the job.
    pub(super) async fn capture(&self, cluster: ClusterId, current: &StoredRelease) -> Result<StoredRelease, Stop> {
        let build = async |isolation| EmptyCopy::build(self, cluster, isolation, current).await;
        let first = build(Isolation::Database).await?;
        // Most deployments change nothing, and the release's own dump shows that without another.
        let stored = Dump::ending(current);
        let is_stored = stored.is_some();
        let before = match stored {
            Some(dump) => dump,
            None => first.dump().await?,
        };
        let outcome = first.run().await?;
        let is_as = |before: &Dump| outcome.privileges.is_empty() && before.difference(&outcome.dump).is_none();
        if is_as(&before) {
            return self.unchanged(current).await;
        }
        let second = build(Isolation::Database).await?;
        // Another version of pg_dump writes the same tenant differently.
        if is_stored && is_as(&second.dump().await?) {
            return self.unchanged(current).await;
        }
        if let Some(difference) = outcome.dump.difference(&second.run().await?.dump) {
            return Err(Stop::Failed(format!(
                "two runs of the migrations differ in {difference}, and every new tenant would get the same as the first: \
                 seed a constant there, or have the application make the value for each tenant"
            )));
        }
        let release = self.store(current, &outcome).await?;
        if release.database_only().is_none() && current.database_only().is_none() {
            let in_schema = async { build(Isolation::Schema).await?.run().await };
            self.require_fit_for_schemas(&outcome, Stop::tolerate_failure(in_schema.await)?).await?;
        }
        self.run.warn(warnings(current, &release, &outcome)).await?;
        Ok(release)
    }

    async fn unchanged(&self, current: &StoredRelease) -> Result<StoredRelease, Stop> {
        if current.line(&self.line).last_command().is_none() {
            let warning = "the command changed nothing in an empty tenant: check that it connects to DATABASE_URL";
            self.run.warn(vec![warning.into()]).await?;
        }
        Ok(current.clone())
    }

    async fn store(&self, current: &StoredRelease, outcome: &Outcome) -> Result<StoredRelease, Stop> {
        let Outcome { dump, marks, privileges, .. } = outcome;
        let mut entries = current.entries();
        let mut entry = Entry::of_command(&entries, &self.line, dump, [marks.clone(), privileges.clone()]);
        // If another line's release has come between, the canaries have run this one all the same.
        let is_earlier = |other: &&Entry| {
            (&other.line, &other.key) == (&entry.line, &entry.key)
                && other.command.iter().any(|own| own.marks == *marks)
        };
        if let Some(earlier) = self.release.entries().iter().find(is_earlier) {
            entry.history_checksum = earlier.history_checksum;
        }
        // The command's dump has what the line's repeatable files made.
        entries.retain(|other| !other.repeatable || other.line() != self.line);
        entries.insert(current.versioned().len(), entry.clone());
        Migration::new(entry.clone(), dump.sql().into())
            .map_err(|finding| Stop::Failed(format!("new tenants could not load its dump: {}", finding.message)))?;
        let mut tx = self.run.tx().await?;
        releases::store_texts(&mut tx, HashMap::from([(entry.checksum.as_str(), dump.sql())])).await?;
        let release = self.run.cx.fleet.releases.of_entries(&mut tx, &entries).await?;
        tx.commit().await?;
        Ok(release)
    }

    /// Finds a command that names `public`, or seeds the schema's name. That is only a warning in a fleet of databases.
    async fn require_fit_for_schemas(&self, outcome: &Outcome, in_schema: Result<Outcome, String>) -> Result<(), Stop> {
        let problem = match in_schema.map(|in_schema| outcome.dump.difference_in_rows(&in_schema.dump)) {
            Ok(None) => return Ok(()),
            Ok(Some(difference)) => {
                format!("{difference} differ from those of a database tenant, which new tenants would get")
            }
            Err(cause) => cause,
        };
        let problem = format!("in a schema tenant, {problem}");
        let sql = "SELECT FROM tenants JOIN placements p ON p.id = placement_id WHERE host_id IS NOT NULL LIMIT 1";
        if sqlx::query(sql).fetch_optional(self.run.db()).await?.is_some() {
            return Err(Stop::Failed(problem));
        }
        self.run.set_output(()).await?;
        self.run.warn(vec![format!("{problem}: keep to database tenants")]).await
    }
}

fn warnings(current: &StoredRelease, release: &StoredRelease, outcome: &Outcome) -> Vec<String> {
    let reason = release.database_only().filter(|_| current.database_only().is_none());
    let mut warnings =
        Vec::from_iter(reason.map(|reason| format!("{reason}, so this release is for database tenants only")));
    if outcome.marks.is_empty() {
        let warning = "the command adds no column, index or row of a known history table, so its exit code alone says \
                       that a tenant is migrated";
        warnings.push(warning.into());
    }
    // Its dump has the earlier releases' objects too, and their warnings have been given.
    let known: HashSet<_> =
        current.migrations().iter().flat_map(|each| each.warnings()).map(|old| &old.message).collect();
    let findings = release.versioned()[current.versioned().len()].warnings().iter();
    for new in findings.filter(|new| !known.contains(&new.message)).take(MAX_WARNINGS) {
        warnings.push(new.help.iter().fold(new.message.clone(), |message, help| format!("{message}: {help}")));
    }
    warnings.extend(
        outcome.other_roles.iter().map(|role| format!("the command grants to {role}, which new tenants will not do")),
    );
    warnings
}
