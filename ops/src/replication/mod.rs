//! Keeps a copy of a tenant up to date through PostgreSQL's logical replication, until the copy takes over.
//!
//! Functions take sessions that are open already, because some run while the tenant's writers wait. `source` is always
//! the admin's, in the tenant's database. `target` is the copy's migrator's, and `target_admin` the admin's there.

mod compare;
mod obstacles;
mod progress;
mod publish;
mod subscribe;

pub use obstacles::{obstacle_in_settings, obstacles_at_source, obstacles_at_target, obstacles_in_tenant};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Placement;
use tokio_postgres::Client;
use uuid::Uuid;

use crate::{
    Error,
    copy::{Origin, relations},
};

/// One publication, slot and subscription, and the state that is needed to remove them again.
///
/// Store it after each method that changes it, before calling the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    /// The name of all three. It needs no quoting.
    name: String,
    /// A hash of the source's schema, when it was copied.
    fingerprint: String,
    /// A hash of its privileges, comments, settings and so on. `None` if version 0.1.0 began the move.
    traits_fingerprint: Option<String>,
    /// The source's tables that replication has no key for, each with its own replica identity.
    keyless: Vec<(String, String)>,
    /// Statements that restore what [`Self::loosen`] removed from the copy.
    completion: Vec<String>,
    /// Those of them that read every row, and so run as soon as the rows are there.
    #[serde(default)]
    checks: Vec<String>,
    /// Matches the slots that PostgreSQL makes for the first copy of each table.
    table_slots: Option<String>,
}

impl Link {
    /// Looks at the source and changes nothing. Call it before the schema is copied.
    pub async fn plan(id: Uuid, source: &Client, placement: &Placement, origin: &Origin) -> Result<Self, Error> {
        let keyless = "SELECT name, CASE relreplident WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END FROM own
                       WHERE relkind = 'r' AND (relreplident = 'n' OR (key IS NULL AND relreplident <> 'f'))";
        Ok(Self {
            name: format!("tenantry_move_{}", id.simple()),
            fingerprint: publish::fingerprint(source, placement).await?,
            keyless: relations(source, placement, keyless).await?.iter().map(|row| (row.get(0), row.get(1))).collect(),
            traits_fingerprint: origin.traits.as_ref().map(publish::hash),
            completion: Vec::new(),
            checks: Vec::new(),
            table_slots: None,
        })
    }
}

async fn texts(session: &Client, placement: &Placement, query: &str) -> Result<Vec<String>, Error> {
    Ok(relations(session, placement, query).await?.iter().map(|row| row.get(0)).collect())
}

/// Runs statements with a short lock timeout, because the tenant's own may queue behind them. False if they did not get
/// their locks.
async fn try_briefly(session: &Client, milliseconds: u64, sql: &str) -> Result<bool, Error> {
    match session.batch_execute(&format!("SET LOCAL lock_timeout = {milliseconds}; {sql}")).await {
        Err(error) if error.code().is_some_and(|code| matches!(code.code(), "55P03" | "40P01")) => Ok(false),
        result => Ok(result.map(|()| true)?),
    }
}

/// Takes a lock on one table that writers wait for, and leaves the transaction open. False if the table is busy.
async fn try_lock(source: &Client, table: &str, mode: &str, attempt: u64) -> Result<bool, Error> {
    // The first lock stops no writer, and waits long enough to make autovacuum give way. The second gives up before
    // any writer would look for a deadlock.
    let locked = try_briefly(source, 3000, &format!("BEGIN; LOCK ONLY {table} IN SHARE UPDATE EXCLUSIVE MODE")).await?
        && try_briefly(source, (100 + 50 * attempt).min(600), &format!("LOCK ONLY {table} IN {mode} MODE")).await?;
    if !locked {
        source.batch_execute("ROLLBACK").await?;
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    }
    Ok(locked)
}

/// Attempts at one lock, which take about a minute in all.
const LOCK_ATTEMPTS: u64 = 60;

fn table_busy_error(table: &str) -> Error {
    Error::Failed(format!("a long transaction is using the table {table}: end it, or move the tenant with --offline"))
}
