//! Makes a release from a command: it runs on an empty tenant, whose dump becomes the next migration.

use std::collections::{HashMap, HashSet};

use tenantry_api_types::ids::ClusterId;
use tenantry_fleet::{
    placements::{Order, PlacedTenant, Purpose, StoredPlacement},
    releases::{self, StoredRelease},
};
use tenantry_jobs::Stop;
use tenantry_migrations::{Dump, Entry, Failure, MAX_FILE_BYTES, Marks, Migration, Privileges};
use tenantry_ops::copy::Source;
use tenantry_tenant_schema::{Extension, HISTORY_TABLE, Isolation};
use tokio::io::AsyncReadExt;
use uuid::Uuid;

use super::RolloutRun;
use crate::storage::{self, Migrator};

const MAX_WARNINGS: usize = 20;

/// An empty tenant, as it is at one moment.
struct Reading {
    dump: Dump,
    marks: Marks,
    privileges: Privileges,
}

impl RolloutRun<'_> {
    /// `current` and what the command adds to it, which may be nothing. The empty tenants belong to the job.
    pub(super) async fn capture(&self, cluster: ClusterId, current: &StoredRelease) -> Result<StoredRelease, Stop> {
        let run = self.run;
        let first = self.empty_copy(cluster, current, Isolation::Database).await?;
        let before = self.read(&first, current).await?;
        let after = self.run_on(&first, current).await?;
        let privileges = after.privileges.since(&before.privileges);
        if before.dump.digest() == after.dump.digest() && privileges.is_empty() {
            let has_run = |migration: &&std::sync::Arc<Migration>| migration.entry.command.is_some();
            if current.versioned().iter().filter(has_run).all(|migration| migration.entry.line() != self.line) {
                let warning = "the command changed nothing in an empty tenant: check that it connects to DATABASE_URL";
                run.warn(vec![warning.into()]).await?;
            }
            return Ok(current.clone());
        }
        let again = self.run_on(&self.empty_copy(cluster, current, Isolation::Database).await?, current).await?;
        if let Some(difference) = after.dump.difference(&again.dump) {
            return Err(Stop::Failed(format!(
                "two runs of the migrations differ in {difference}, and every new tenant would get the same as the first: \
                 seed a constant there, or have the application make the value for each tenant"
            )));
        }

        let mut entries = current.entries();
        let mut entry =
            Entry::of_command(&entries, &self.line, &after.dump, [after.marks.since(&before.marks), privileges]);
        // If another line's release has come between, the canaries have run this one all the same.
        let marks =
            |entry: &Entry| (entry.path.clone(), entry.line.clone(), entry.command.clone().map(|own| own.marks));
        if let Some(earlier) = self.release.versioned().iter().find(|earlier| marks(&earlier.entry) == marks(&entry)) {
            entry.history_checksum = earlier.entry.history_checksum;
        }
        // The command's dump has what the line's repeatable files made.
        entries.retain(|other| !other.repeatable || other.line() != self.line);
        entries.insert(current.versioned().len(), entry.clone());
        Migration::new(entry.clone(), after.dump.sql().into())
            .map_err(|finding| Stop::Failed(format!("new tenants could not load its dump: {}", finding.message)))?;
        let mut tx = run.tx().await?;
        releases::store_texts(&mut tx, HashMap::from([(entry.checksum.as_str(), after.dump.sql())])).await?;
        let release = run.cx.fleet.releases.of_entries(&mut tx, &entries).await?;
        tx.commit().await?;
        if release.database_only().is_none() && current.database_only().is_none() {
            self.try_in_schema(cluster, current, &after.dump).await?;
        }
        let reason = release.database_only().filter(|_| current.database_only().is_none());
        let reason = reason.map(|reason| format!("{reason}, so this release is for database tenants only"));
        // Its dump has the earlier releases' objects too, and their warnings have been given.
        let known: HashSet<_> =
            current.migrations().iter().flat_map(|each| each.warnings()).map(|old| &old.message).collect();
        let findings = release.versioned()[current.versioned().len()].warnings().iter();
        let findings = findings.filter(|new| !known.contains(&new.message)).take(MAX_WARNINGS).map(|new| {
            [Some(new.message.clone()), new.help.clone()].into_iter().flatten().collect::<Vec<_>>().join(": ")
        });
        let unchecked = entry.command.as_ref().filter(|own| own.marks.is_empty()).map(|_| {
            "the command adds no column, index or row of a known history table, so its exit code alone says that a tenant is migrated".to_owned()
        });
        let roles = after.privileges.other_roles.iter();
        let roles = roles.map(|role| format!("the command grants to {role}, which new tenants will not do"));
        run.warn(reason.into_iter().chain(unchecked).chain(findings).chain(roles).collect()).await?;
        Ok(release)
    }

    /// Finds a command that names `public`, or seeds the schema's name. That is only a warning in a fleet of databases.
    async fn try_in_schema(&self, cluster: ClusterId, current: &StoredRelease, dump: &Dump) -> Result<(), Stop> {
        let ran = async { self.run_on(&self.empty_copy(cluster, current, Isolation::Schema).await?, current).await };
        let problem = match Stop::tolerate_failure(ran.await)? {
            Ok(reading) => match dump.difference_in_rows(&reading.dump) {
                Some(difference) => {
                    format!("{difference} differ from those of a database tenant, which new tenants would get")
                }
                None => return Ok(()),
            },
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

    /// With the application's login, it can be a clone of the template.
    async fn empty_copy(
        &self,
        cluster: ClusterId,
        release: &StoredRelease,
        isolation: Isolation,
    ) -> Result<StoredPlacement, Stop> {
        let limits = Some(self.run.cx.fleet.server.fleet_settings().limits);
        let order = Order { purpose: Purpose::Scratch, cluster, isolation, release, limits, copy_of: None };
        let stored = storage::build_for_job(self.run, order).await?;
        storage::migrate_new(self.run, &stored).await?;
        let cluster = self.run.cluster(cluster).await?;
        let session = Migrator::new(&self.run.cx.fleet, &cluster).own_session(&stored).await?;
        Privileges::prepare(&session, &stored.placement()).await?;
        Ok(stored)
    }

    async fn run_on(&self, stored: &StoredPlacement, current: &StoredRelease) -> Result<Reading, Stop> {
        // Each has a slug of its own, so that a value that is made from the slug shows as one that differs.
        let id = Uuid::from(stored.id);
        let slug = format!("trial-{:.8}", id.simple().to_string());
        let tenant = PlacedTenant { tenant_id: id.into(), slug, stored: stored.clone() };
        let ran = self.run_command(&self.run.cluster(stored.cluster_id).await?, &tenant).await?;
        if let Err(Failure { cause, unreachable, busy, .. }) = ran {
            // The output is kept apart from the cause, which is logged, since it may hold the application's secrets.
            self.run.set_output(cause.detail).await?;
            return Err(if unreachable || busy { Stop::Trouble(cause.message) } else { Stop::Failed(cause.message) });
        }
        self.require_history(stored, current).await?;
        self.read(stored, current).await
    }

    /// A tool that compares the database with its models may take tenantry's tables for ones to drop.
    async fn require_history(&self, stored: &StoredPlacement, current: &StoredRelease) -> Result<(), Stop> {
        let cluster = self.run.cluster(stored.cluster_id).await?;
        let session = Migrator::new(&self.run.cx.fleet, &cluster).own_session(stored).await?;
        if tenantry_migrations::observe(&session, &stored.placement(), current).await?
            == Some(current.versioned().len())
        {
            return Ok(());
        }
        Err(Stop::Failed(format!(
            "the command has dropped or changed {HISTORY_TABLE} or a table tenantry_*: have its tool leave those alone"
        )))
    }

    async fn read(&self, stored: &StoredPlacement, current: &StoredRelease) -> Result<Reading, Stop> {
        let (cluster, placement) = (self.run.cluster(stored.cluster_id).await?, stored.placement());
        let session = Migrator::new(&self.run.cx.fleet, &cluster).own_session(stored).await?;
        let marks = Marks::read(&session, &placement.schema).await?;
        let privileges = Privileges::read(&session, &placement).await?;
        drop(session);
        let mut text = String::new();
        let mut script = Source::open(&cluster, &placement).await?.script().await?.take(MAX_FILE_BYTES as u64 + 1);
        script.read_to_string(&mut text).await.map_err(|error| Stop::Trouble(error.to_string()))?;
        if text.len() > MAX_FILE_BYTES {
            let limit = MAX_FILE_BYTES >> 20;
            return Err(Stop::Failed(format!("an empty tenant's dump may have at most {limit} MB: seed fewer rows")));
        }
        let has_auth_uid = self.run.cx.settings.auth_uid
            && current.extensions(0).iter().any(|wanted| wanted.extension.name == Extension::auth_uid().name);
        Ok(Reading { dump: Dump::new(&text, &placement, has_auth_uid), marks, privileges })
    }
}
