//! Brings one tenant up to a release, line by line in the release's order.
//!
//! refinery's `Runner` checks the history, picks what is pending and writes the history rows. [`driver`] stands between
//! it and the connection, so that we decide how a file's statements run.

mod baseline;
mod command;
mod correction;
mod driver;
mod file;
mod home;
mod resumable;
mod review;

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Placement, explain, literal};
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::{DEFAULT_LINE, Migration, Release, lines::Record, script::Home};
pub use baseline::{History, is_bookkeeping};
pub use command::record_command;
pub use correction::Correction;
use driver::Driver;
pub use review::review;

#[derive(Clone, Copy, Debug)]
pub struct ApplyOptions {
    /// How long a statement may wait for a lock, which is also how long it may keep the tenant's users waiting.
    pub lock_timeout: Duration,
    /// The same for `CONCURRENTLY` statements, which keep nobody waiting.
    pub concurrent_lock_timeout: Duration,
    /// The storage is new and has no rows of its own, so it starts from the dump of the release's last command.
    pub is_new: bool,
}

impl Default for ApplyOptions {
    fn default() -> Self {
        Self { lock_timeout: Duration::from_secs(1), concurrent_lock_timeout: Duration::from_secs(60), is_new: false }
    }
}

/// Why a tenant did not reach a release.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cause {
    pub file: Option<String>,
    pub line: Option<u32>,
    /// PostgreSQL's message. It is the same for tenants that fail for the same reason.
    pub message: String,
    /// What differs from tenant to tenant, such as the value that is duplicated.
    pub detail: Option<String>,
    /// The SQLSTATE.
    pub code: Option<String>,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}:{line}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.message)?;
        self.detail.iter().try_for_each(|detail| write!(f, " ({detail})"))
    }
}

#[derive(Clone, Debug, Default, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    pub cause: Box<Cause>,
    /// How many of the release's versioned migrations the tenant has run. `None` if its history was not read.
    pub applied: Option<usize>,
    /// The connection was lost, so the next migration may have committed too.
    pub disconnected: bool,
    /// Someone held a lock. Trying again may work.
    pub busy: bool,
    /// The tenant could not be reached, for a reason that may pass. Nothing was run.
    pub unreachable: bool,
    /// The next migration is a command's. See [`record_command`].
    pub needs_command: bool,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self { cause: Box::new(Cause { message: message.into(), ..Cause::default() }), ..Self::default() }
    }

    pub fn is_transient(&self) -> bool {
        self.disconnected || self.busy || self.unreachable
    }

    pub fn at(mut self, file: &str, line: Option<u32>) -> Self {
        (self.cause.file, self.cause.line) = (Some(file.to_owned()), line);
        self
    }
}

/// A failure before anything was run.
impl From<tenantry_tenant_schema::Error> for Failure {
    fn from(error: tenantry_tenant_schema::Error) -> Self {
        let mut failure = Self { unreachable: error.is_transient(), ..Self::new(error.to_string()) };
        failure.cause.code = error.code().map(|code| code.code().to_owned());
        failure
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(db) = error.as_db_error() else { return Self { disconnected: true, ..Self::new(explain(&error)) } };
        let mut failure = Self::new(db.message());
        let code = db.code().code();
        failure.cause.code = Some(code.to_owned());
        failure.cause.detail = db.detail().map(|detail| detail.chars().take(500).collect());
        failure.busy = matches!(code, "55P03" | "40P01" | "40001");
        failure.disconnected = code.starts_with("57P") || code.starts_with("08");
        failure
    }
}

/// One tenant, for the length of one [`apply`].
#[derive(Clone, Copy)]
struct Tenant<'a> {
    client: &'a Client,
    placement: &'a Placement,
    options: ApplyOptions,
    /// What stands for `public`, if that is not the tenant's schema.
    home: Option<&'a Home>,
}

impl Tenant<'_> {
    /// Restores the settings that every file starts with. With `row_security` off, a backfill cannot silently miss
    /// rows.
    fn reset_sql(self) -> String {
        format!(
            "{} SET row_security = off; SET lock_timeout = {};",
            self.placement.enter_sql(),
            self.options.lock_timeout.as_millis()
        )
    }

    /// One of our tables, qualified, because a file may have changed `search_path`.
    fn table(self, name: &str) -> String {
        format!("{}.\"{name}\"", self.placement.schema)
    }

    /// Default privileges make every new table writable, ours included.
    fn protect_sql(self, table: &str) -> String {
        format!("REVOKE INSERT, UPDATE, DELETE ON {table} FROM {};", self.placement.app())
    }

    async fn rows(self, sql: &str) -> Result<Vec<SimpleQueryRow>, tokio_postgres::Error> {
        let messages = self.client.simple_query(sql).await?.into_iter();
        Ok(messages
            .filter_map(|message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None })
            .collect())
    }
}

/// Runs the tenant's pending migrations. `client` is a migrator's session, and is reset afterwards.
///
/// The extensions that the release asks for must be installed already.
pub async fn apply(
    client: &Client,
    placement: &Placement,
    release: &Release,
    options: ApplyOptions,
) -> Result<(), Failure> {
    let home = if release.is_rewritten() { home::find(client, placement, release).await? } else { None };
    let result = apply_locked(Tenant { client, placement, options, home: home.as_ref() }, release).await;
    // This also gives up the lock. It fails only on a lost connection, which the next use will find.
    let _ = client.batch_execute("DISCARD ALL").await;
    result
}

/// How many of the release's versioned migrations the tenant has run. `None` if it has run others.
pub async fn observe(client: &Client, placement: &Placement, release: &Release) -> Result<Option<usize>, Failure> {
    let histories =
        Histories::lock(Tenant { client, placement, options: ApplyOptions::default(), home: None }, release).await;
    client.batch_execute("DISCARD ALL").await?;
    Ok(histories?.applied())
}

async fn apply_locked(tenant: Tenant<'_>, release: &Release) -> Result<(), Failure> {
    let mut histories = Histories::lock(tenant, release).await?;
    let result = histories.run().await;
    result.map_err(|failure| Failure { applied: histories.applied(), ..failure })
}

/// A tenant's history of each line of a release.
struct Histories<'a> {
    tenant: Tenant<'a>,
    release: &'a Release,
    lines: BTreeMap<&'a str, Driver<'a>>,
}

impl<'a> Histories<'a> {
    /// Becomes the tenant's owner, takes its lock and reads its history.
    async fn lock(tenant: Tenant<'a>, release: &'a Release) -> Result<Self, Failure> {
        let named = release.migrations().iter().filter_map(|migration| migration.entry.line.as_deref());
        let names: std::collections::BTreeSet<_> = named.chain([DEFAULT_LINE]).collect();
        // refinery takes no lock. Waiting for this one would deadlock with CREATE INDEX CONCURRENTLY.
        let key = tenant.placement.id.as_u64_pair().1 >> 2;
        let half_run = names.iter().map(|line| literal(&tenant.table(&Record::Progress.table(line))));
        let half_run: String = half_run.map(|table| format!(", pg_catalog.to_regclass({table})")).collect();
        let lock = format!("{} SELECT pg_catalog.pg_try_advisory_lock({key}){half_run}", tenant.reset_sql());
        let open = |line: &&str| Driver::open(tenant, Record::History.table(line));
        let (locked, drivers) =
            tokio::join!(biased; tenant.rows(&lock), futures_util::future::join_all(names.iter().map(open)));
        let locked = locked?;
        if locked.first().and_then(|row| row.get(0)) != Some("t") {
            return Err(Failure { busy: true, ..Failure::new("another session is migrating this tenant") });
        }
        let mut lines = BTreeMap::new();
        for (index, (line, driver)) in names.into_iter().zip(drivers).enumerate() {
            let mut driver = driver?;
            driver.half_run = locked[0].get(1 + index).is_some();
            driver.forget_other_commands(&of_line(release.versioned(), line));
            lines.insert(line, driver);
        }
        Ok(Self { tenant, release, lines })
    }

    fn has_run(&self, migration: &Migration) -> bool {
        self.lines[migration.entry.line()].has_run(&migration.entry)
    }

    fn rows(&self) -> usize {
        self.lines.values().map(Driver::rows).sum()
    }

    /// `None` unless the histories together are a prefix of the release.
    fn applied(&self) -> Option<usize> {
        let count = self.release.versioned().iter().take_while(|migration| self.has_run(migration)).count();
        (count == self.rows()).then_some(count)
    }

    async fn run(&mut self) -> Result<(), Failure> {
        let (tenant, versioned) = (self.tenant, self.release.versioned());
        if let Some(at) = self.release.last_command().filter(|_| tenant.options.is_new && self.rows() == 0) {
            self.load_dump(at).await?;
        }
        let mut end = 0;
        let mut checked = Vec::new();
        let is_file = |migration: &Migration| migration.entry.command.is_none();
        for run in versioned.chunk_by(|one, next| one.entry.line == next.entry.line && is_file(one) && is_file(next)) {
            end += run.len();
            let entry = &run[0].entry;
            if run.iter().all(|migration| self.has_run(migration)) {
                continue;
            } else if entry.command.is_some() && self.applied().is_none() {
                return Err(Failure::new(
                    "the tenant has run a file that the release lacks: release that folder first",
                ));
            } else if entry.command.is_some() {
                let flag = entry.line.as_ref().map(|line| format!(" --line {line}")).unwrap_or_default();
                let message = format!("the tenant has not run this command: run `tenantry migrate --command …{flag}`");
                return Err(Failure { needs_command: true, ..Failure::new(message).at(&entry.path, None) });
            }
            let driver = self.lines.get_mut(entry.line()).expect("each line has a history");
            driver.run_versioned(&of_line(&versioned[..end], entry.line())).await?;
            checked.push(entry.line());
        }
        for (line, driver) in self.lines.iter_mut().filter(|(line, _)| !checked.contains(line)) {
            // Even with nothing pending, refinery creates and checks the history.
            driver.run_versioned(&of_line(versioned, line)).await?;
        }
        for run in self.release.repeatables().chunk_by(|one, next| one.entry.line == next.entry.line) {
            Driver::open(tenant, Record::Repeatables.table(run[0].entry.line())).await?.run_repeatables(run).await?;
        }
        Ok(())
    }
}

fn of_line<'a>(migrations: &'a [Arc<Migration>], line: &str) -> Vec<&'a Migration> {
    migrations.iter().map(AsRef::as_ref).filter(|migration| migration.entry.line() == line).collect()
}
