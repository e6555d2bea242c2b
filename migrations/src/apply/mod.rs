//! Brings one tenant up to a release.
//!
//! refinery's `Runner` checks the history, picks what is pending and writes the history rows. [`driver`] stands between
//! it and the connection, so that we decide how a file's statements run.

mod baseline;
mod driver;
mod file;
mod resumable;
mod review;

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{HISTORY_TABLE, Placement, explain, literal};
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::Release;
pub use baseline::{History, is_bookkeeping};
use driver::Driver;
pub use review::review;

const REPEATABLE_HISTORY_TABLE: &str = "tenantry_repeatable_history";

#[derive(Clone, Copy, Debug)]
pub struct ApplyOptions {
    /// How long a statement may wait for a lock, which is also how long it may keep the tenant's users waiting.
    pub lock_timeout: Duration,
    /// The same for `CONCURRENTLY` statements, which keep nobody waiting.
    pub concurrent_lock_timeout: Duration,
}

impl Default for ApplyOptions {
    fn default() -> Self {
        Self { lock_timeout: Duration::from_secs(1), concurrent_lock_timeout: Duration::from_secs(60) }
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
        format!("{}.{name}", self.placement.schema)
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
    let result = apply_locked(Tenant { client, placement, options }, release).await;
    // This also gives up the lock. It fails only on a lost connection, which the next use will find.
    let _ = client.batch_execute("DISCARD ALL").await;
    result
}

/// How many of the release's versioned migrations the tenant has run. `None` if it has run others.
pub async fn observe(client: &Client, placement: &Placement, release: &Release) -> Result<Option<usize>, Failure> {
    let driver = lock(Tenant { client, placement, options: ApplyOptions::default() }).await;
    client.batch_execute("DISCARD ALL").await?;
    Ok(driver?.applied_of(release.versioned()))
}

/// Becomes the tenant's owner, takes its lock and reads its history.
async fn lock(tenant: Tenant<'_>) -> Result<Driver<'_>, Failure> {
    // refinery takes no lock. Waiting for this one would deadlock with CREATE INDEX CONCURRENTLY.
    let key = tenant.placement.id.as_u64_pair().1 >> 2;
    let lock = format!(
        "{} SELECT pg_catalog.pg_try_advisory_lock({key}), pg_catalog.to_regclass({})",
        tenant.reset_sql(),
        literal(&tenant.table(resumable::PROGRESS_TABLE))
    );
    let (locked, driver) = tokio::join!(biased; tenant.rows(&lock), Driver::open(tenant, HISTORY_TABLE));
    let locked = locked?;
    if locked.first().and_then(|row| row.get(0)) != Some("t") {
        return Err(Failure { busy: true, ..Failure::new("another session is migrating this tenant") });
    }
    let mut driver = driver?;
    driver.half_run = locked[0].get(1).is_some();
    Ok(driver)
}

async fn apply_locked(tenant: Tenant<'_>, release: &Release) -> Result<(), Failure> {
    let mut driver = lock(tenant).await?;
    let mut result = driver.run_versioned(release.versioned()).await;
    if result.is_ok() && !release.repeatables().is_empty() {
        result = async {
            Driver::open(tenant, REPEATABLE_HISTORY_TABLE).await?.run_repeatables(release.repeatables()).await
        }
        .await;
    }
    result.map_err(|failure| Failure { applied: driver.applied_of(release.versioned()), ..failure })
}
