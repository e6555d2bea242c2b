//! The publisher's side of replication, on the source.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use tenantry_tenant_schema::{Placement, Shape};
use tokio_postgres::{Client, error::SqlState, types::Type};

use super::{LOCK_ATTEMPTS, Link, relations, table_busy_error, texts, try_briefly, try_lock};
use crate::{Error, copy::Traits};

const TIME_LIMITS: &str = include_str!("time_limits.sql");

pub(super) fn hash(value: &impl serde::Serialize) -> String {
    hex::encode(digest(&SHA256, serde_json::json!(value).to_string().as_bytes()))
}

/// Changes with any DDL that the copy would miss, even a table that is made again or rewritten just as it was.
pub(super) async fn fingerprint(source: &Client, placement: &Placement) -> Result<String, Error> {
    let versions = "SELECT concat_ws(' ', oid, obj_description(oid, 'pg_class'), relispopulated,
                        (SELECT array_agg(xmin::text ORDER BY attnum) FROM pg_attribute WHERE attrelid = own.oid AND relkind = 'r'))
                    FROM own ORDER BY oid";
    let parts = (Shape::read(source, &[placement]).await?, texts(source, placement, versions).await?);
    Ok(hash(&parts))
}

async fn set_identity(source: &Client, table: &str, identity: &str) -> Result<(), Error> {
    for attempt in 0..LOCK_ATTEMPTS {
        if try_lock(source, table, "ACCESS EXCLUSIVE", attempt).await? {
            return Ok(source
                .batch_execute(&format!("ALTER TABLE {table} REPLICA IDENTITY {identity}; COMMIT"))
                .await?);
        }
    }
    Err(table_busy_error(table))
}

impl Link {
    /// From here on, the source keeps every change for the copy.
    pub async fn publish(&self, source: &Client, placement: &Placement) -> Result<(), Error> {
        // A published table with no identity would refuse the application's updates.
        for (table, _) in &self.keyless {
            set_identity(source, table, "FULL").await?;
        }
        let tables = texts(source, placement, "SELECT 'ONLY ' || name FROM own WHERE relkind = 'r'").await?;
        let create = format!("CREATE PUBLICATION {} FOR TABLE {}", self.name, tables.join(", "));
        if !try_briefly(source, 30_000, &create).await? {
            return Err(Error::Interrupted("one of the tenant's tables is locked".into()));
        }
        source.batch_execute(TIME_LIMITS).await?;
        // A subscription that made its own slot would wait for itself, if both ends are on one server.
        let slot = format!("SELECT FROM pg_create_logical_replication_slot('{}', 'pgoutput')", self.name);
        if !try_briefly(source, 60_000, &slot).await? {
            let cause = "a transaction on the source's server has been writing for over a minute, and replication cannot \
                         start before it ends";
            return Err(Error::Failed(cause.into()));
        }
        Ok(())
    }

    /// Fails if the source now has something that replication has not carried.
    pub async fn require_unchanged(&self, source: &Client, placement: &Placement) -> Result<(), Error> {
        let sql = format!(
            "SELECT EXISTS (SELECT FROM own WHERE relkind = 'r' AND oid NOT IN (
                        SELECT prrelid FROM pg_publication_rel JOIN pg_publication p ON p.oid = prpubid WHERE pubname = '{name}')),
                    EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = '{name}' AND wal_status IS DISTINCT FROM 'lost')",
            name = self.name
        );
        let state = relations(source, placement, &sql).await?.remove(0);
        let cause = if state.get(0) || fingerprint(source, placement).await? != self.fingerprint {
            "the tenant's schema was changed during the move"
        } else if let Some(before) = &self.traits_fingerprint
            && *before != hash(&Traits::read(source, placement).await?)
        {
            "the tenant's privileges, comments, settings or extensions' rows were changed during the move"
        } else if !state.get::<_, bool>(1) {
            "the source has lost the move's replication slot"
        } else if placement.has_large_objects(source).await? {
            "the tenant was given a large object during the move"
        } else {
            return Ok(());
        };
        Err(Error::Failed(cause.into()))
    }

    /// Removes the slots and the publication, however much of them there is, and puts the tables back as they were.
    pub async fn unpublish(&mut self, source: &Client) -> Result<(), Error> {
        let ours =
            "FROM pg_replication_slots WHERE database = current_database() AND (slot_name = $1 OR slot_name ~ $2)";
        let names = [(&self.name as _, Type::TEXT), (&self.table_slots as _, Type::TEXT)];
        // A sender goes by the name of its slot, and may be just about to make it.
        let end_senders = format!(
            "SELECT pg_terminate_backend(pid) FROM (SELECT active_pid {ours} UNION SELECT pid FROM pg_stat_activity
                 WHERE backend_type = 'walsender' AND datname = current_database() AND application_name ~ $2) sender (pid)"
        );
        for attempt in 0.. {
            source.query_typed(&end_senders, &names).await?;
            match source.query_typed(&format!("SELECT pg_drop_replication_slot(slot_name)::text {ours}"), &names).await
            {
                Err(error)
                    if attempt < 200
                        && matches!(error.code(), Some(&SqlState::OBJECT_IN_USE | &SqlState::UNDEFINED_OBJECT)) =>
                {
                    tokio::time::sleep(Duration::from_millis(25)).await;
                }
                result => {
                    result?;
                    break;
                }
            }
        }
        source.batch_execute(&format!("DROP PUBLICATION IF EXISTS {}", self.name)).await?;
        source.batch_execute(TIME_LIMITS).await?;
        for (table, identity) in &self.keyless {
            let widened = "SELECT FROM pg_class WHERE oid = to_regclass($1) AND relreplident = 'f'";
            if source.query_typed_opt(widened, &[(table, Type::TEXT)]).await?.is_some() {
                set_identity(source, table, identity).await?;
            }
        }
        self.keyless.clear();
        Ok(())
    }
}
