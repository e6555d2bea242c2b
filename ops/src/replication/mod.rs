//! Keeps a copy of a tenant up to date through PostgreSQL's logical replication, until the copy takes over.
//!
//! Functions take sessions that are open already, because some run while the tenant's writers wait. `source` is always
//! the admin's, in the tenant's database. `target` is the copy's migrator's, and `target_admin` the admin's there.

mod compare;
mod follow;
mod obstacles;
mod publish;
mod subscribe;

pub use obstacles::{obstacles_at_source, obstacles_at_target, obstacles_in_tenant};
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Placement;
use tokio_postgres::{Client, Row, types::Type};
use uuid::Uuid;

use crate::Error;

/// One publication, slot and subscription, and all that must be remembered to take them away again.
///
/// Store it after each method that changes it, before calling the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    /// Of all three. It needs no quoting.
    name: String,
    /// Of the source's schema, when it was copied.
    fingerprint: String,
    /// The source's tables that have no key, each with its own replica identity.
    keyless: Vec<(String, String)>,
    /// Statements that give the copy back what it must do without while it follows.
    completion: Vec<String>,
    /// Matches the slots that PostgreSQL makes for the first copy of each table.
    table_slots: Option<String>,
}

impl Link {
    /// Looks at the source and changes nothing. Call it before the schema is copied.
    pub async fn plan(id: Uuid, source: &Client, placement: &Placement) -> Result<Self, Error> {
        let keyless = "SELECT name, CASE relreplident WHEN 'd' THEN 'DEFAULT' ELSE 'NOTHING' END FROM own
                       WHERE relkind = 'r' AND key IS NULL AND relreplident <> 'f'";
        Ok(Self {
            name: format!("tenantry_move_{}", id.simple()),
            fingerprint: publish::fingerprint(source, placement).await?,
            keyless: relations(source, placement, keyless).await?.iter().map(|row| (row.get(0), row.get(1))).collect(),
            completion: Vec::new(),
            table_slots: None,
        })
    }
}

/// Runs a query on `own`: the tenant's rows of `pg_class`, with a quoted `name` and the columns of the replica `key`.
async fn relations(session: &Client, placement: &Placement, query: &str) -> Result<Vec<Row>, Error> {
    let sql = format!(
        "WITH own AS (
             SELECT c.*, format('%I.%I', nspname, relname) AS name,
                    (SELECT indkey::int2[] FROM pg_index WHERE indrelid = c.oid AND indisvalid AND indimmediate
                       AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END) AS key
             FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
             WHERE relkind IN ('r', 'p', 'v', 'm', 'S')
               AND coalesce(nspname = $1, nspname !~ '^(pg_|information_schema$|extensions$)')
               AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'))
         {query}"
    );
    Ok(session.query_typed(&sql, &[(&placement.host.map(|_| placement.schema.as_str()), Type::TEXT)]).await?)
}

async fn texts(session: &Client, placement: &Placement, query: &str) -> Result<Vec<String>, Error> {
    Ok(relations(session, placement, query).await?.iter().map(|row| row.get(0)).collect())
}

/// Runs statements that the tenant's own may queue behind, so not for long. False if they did not get their locks.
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

/// Tries of one lock, which take about a minute.
const LOCK_ATTEMPTS: u64 = 60;

fn never_free(table: &str) -> Error {
    Error::Failed(format!("a long transaction is using the table {table}: end it, or move the tenant with --offline"))
}
