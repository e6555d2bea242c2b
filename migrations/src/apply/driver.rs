//! Implements refinery's connection traits, so that refinery's migrations run through [`FileRun`].

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use refinery_core::{
    Runner,
    error::Kind,
    traits::r#async::{AsyncMigrate, AsyncQuery, AsyncTransaction},
};
use time::OffsetDateTime;
use tokio_postgres::error::SqlState;

use super::{Failure, Tenant, baseline, file::FileRun, review};
use crate::{Entry, Migration, command::HISTORY_NAME, plan::unapplied};

pub(super) struct Driver<'a> {
    tenant: Tenant<'a>,
    table: String,
    table_exists: bool,
    /// The next file to run has recorded some progress.
    pub half_run: bool,
    /// Name and checksum by number. It is read once, under the tenant's lock.
    history: BTreeMap<i64, (String, u64)>,
    /// Deletes the rows of commands that the release does not have.
    forget_sql: String,
    /// The migrations that refinery is about to ask for, in order.
    queue: VecDeque<&'a Migration>,
}

fn applied(number: i64, name: &str, checksum: u64) -> refinery_core::Migration {
    refinery_core::Migration::applied(number, name.to_owned(), OffsetDateTime::UNIX_EPOCH, checksum)
}

impl<'a> Driver<'a> {
    pub(super) async fn open(tenant: Tenant<'a>, table: String) -> Result<Self, Failure> {
        let table = tenant.table(&table);
        let rows = match tenant.rows(&format!("SELECT version, name, checksum FROM {table}")).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => None,
            rows => Some(rows?),
        };
        let history = rows
            .iter()
            .flatten()
            .map(|row| Some((row.get(0)?.parse().ok()?, (row.get(1)?.into(), row.get(2)?.parse().ok()?))));
        let history = history
            .collect::<Option<_>>()
            .ok_or_else(|| Failure::new("the history table holds a row that refinery did not write"))?;
        Ok(Self {
            tenant,
            table,
            table_exists: rows.is_some(),
            half_run: false,
            history,
            forget_sql: String::new(),
            queue: VecDeque::new(),
        })
    }

    pub(super) fn has_run(&self, entry: &Entry) -> bool {
        self.history.get(&entry.number).is_some_and(|(_, checksum)| entry.accepts(*checksum))
    }

    pub(super) fn rows(&self) -> usize {
        self.history.len()
    }

    /// A canary may have run a command whose rollout then failed. That is no reason to refuse the next release.
    pub(super) fn forget_other_commands(&mut self, migrations: &[&Migration]) {
        let is_released = |number: i64, checksum: u64| {
            migrations.iter().any(|migration| migration.entry.number == number && migration.entry.accepts(checksum))
        };
        let others = self.history.extract_if(.., |number, row| row.0 == HISTORY_NAME && !is_released(*number, row.1));
        let table = &self.table;
        self.forget_sql = others.map(|(number, _)| format!("DELETE FROM {table} WHERE version = {number};")).collect();
    }

    /// Statements that record these migrations as run.
    pub(super) fn record_sql(&self, migrations: &[&Migration]) -> String {
        let record = baseline::record_sql(&self.table, migrations);
        format!("{} {record} {}", self.forget_sql, self.tenant.protect_sql(&self.table))
    }

    /// Notes that [`Self::record_sql`] has been committed.
    pub(super) fn recorded(&mut self, migrations: &[&Migration]) {
        let row = |Migration { entry, .. }: &&Migration| (entry.number, (entry.name.clone(), entry.history_checksum));
        self.history.extend(migrations.iter().map(row));
        (self.table_exists, self.forget_sql) = (true, String::new());
    }

    /// refinery runs in the order of numbers, so a late file, whose number is low, starts a run of its own.
    pub(super) async fn run_versioned(&mut self, migrations: &[&'a Migration]) -> Result<(), Failure> {
        if !self.forget_sql.is_empty() {
            self.tenant.client.batch_execute(&std::mem::take(&mut self.forget_sql)).await?;
        }
        let mut list = Vec::new();
        let mut pending = Vec::new();
        let mut highest = -1;
        for migration in migrations {
            let entry = &migration.entry;
            match self.history.get(&entry.number) {
                // No SQL here: refinery would copy it for every tenant.
                Some((name, checksum)) if entry.accepts(*checksum) => list.push(applied(entry.number, name, *checksum)),
                Some(_) => list.push(applied(entry.number, &entry.name, entry.history_checksum)),
                // `U` tells refinery that a low number is no mistake.
                None => pending.push((if entry.number < highest { 'U' } else { 'V' }, *migration)),
            }
            highest = highest.max(entry.number);
        }
        let mut runs = pending.chunk_by(|(_, first), (_, second)| first.entry.number < second.entry.number);
        for run in std::iter::once(runs.next().unwrap_or_default()).chain(runs) {
            self.run(&mut list, run).await?;
        }
        Ok(())
    }

    /// Runs each changed repeatable file against an empty history, and replaces its old row.
    ///
    /// A new tenant runs them after every other file. So the grants and revokes of unchanged ones are applied again
    /// here too.
    pub(super) async fn run_repeatables(&mut self, migrations: &'a [Arc<Migration>]) -> Result<(), Failure> {
        let has_run: Vec<_> = migrations.iter().map(|migration| self.has_run(&migration.entry)).collect();
        for (migration, has_run) in migrations.iter().zip(has_run) {
            if has_run {
                let file = FileRun { tenant: self.tenant, migration };
                let access: String = migration.access.keys().map(|done| file.access_sql(*done)).collect();
                if !access.is_empty() {
                    file.transaction(&[], &access).await?;
                }
                continue;
            }
            self.history.clear();
            self.run(&mut Vec::new(), &[('V', migration)]).await?;
        }
        Ok(())
    }

    async fn run(
        &mut self,
        list: &mut Vec<refinery_core::Migration>,
        pending: &[(char, &'a Migration)],
    ) -> Result<(), Failure> {
        self.queue = pending.iter().map(|(_, migration)| *migration).collect();
        list.extend(
            pending
                .iter()
                .map(|(prefix, Migration { entry, sql, .. })| unapplied(*prefix, entry.number, &entry.name, sql)),
        );
        let mut runner = Runner::new(list);
        runner.set_migration_table_name(&self.table);
        let Err(error) = runner.run_async(self).await else { return Ok(()) };
        Err(match error.kind() {
            Kind::Connection(_, cause) if let Some(failure) = cause.downcast_ref::<Failure>() => failure.clone(),
            Kind::DivergentVersion(run, _) => Failure::new(format!("the tenant has run another text of {run}")),
            Kind::MissingVersion(odd) => {
                Failure::new(format!("the tenant's history and the release disagree about {odd}"))
            }
            _ => Failure::new(error.to_string()),
        })
    }
}

impl AsyncTransaction for Driver<'_> {
    type Error = Failure;

    async fn execute<'q, T: Iterator<Item = &'q str> + Send + 'q>(&'q mut self, queries: T) -> Result<usize, Failure> {
        let queries: Vec<_> = queries.collect();
        match (&queries[..], self.queue.front().copied()) {
            ([_], _) if self.table_exists => {}
            ([create_table], _) => {
                self.tenant
                    .client
                    .batch_execute(&format!("{create_table}; {}", self.tenant.protect_sql(&self.table)))
                    .await?;
                self.table_exists = true;
            }
            ([sql, insert], Some(migration)) if *sql == migration.sql => {
                let entry = &migration.entry;
                let forget = format!("DELETE FROM {} WHERE version = {};", self.table, entry.number);
                let mut record = format!("{}{insert};", if entry.repeatable { &forget } else { "" });
                if migration.script.changed_meaning.is_some() || migration.script.ran_otherwise_in_host.is_some() {
                    record += &review::mark_sql(&self.table, entry.number);
                }
                FileRun { tenant: self.tenant, migration }.run(&record, std::mem::take(&mut self.half_run)).await?;
                self.queue.pop_front();
                self.history.insert(entry.number, (entry.name.clone(), entry.history_checksum));
            }
            _ => return Err(Failure::new("refinery asked for a migration that was not next")),
        }
        Ok(queries.len())
    }
}

impl AsyncQuery<Vec<refinery_core::Migration>> for Driver<'_> {
    async fn query<'q>(&'q mut self, _: &'q str) -> Result<Vec<refinery_core::Migration>, Failure> {
        Ok(self.history.iter().map(|(number, (name, checksum))| applied(*number, name, *checksum)).collect())
    }
}

impl AsyncMigrate for Driver<'_> {}
