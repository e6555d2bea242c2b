//! Puts back the rows that a copy of a tenant's past has, and whose keys the live tenant no longer has.
//!
//! [`MissingRows::find`] fetches them, [`check`](MissingRows::check) leaves out those that conflict with the live rows,
//! and [`insert`](MissingRows::insert) checks once more and writes the others. All of it runs as the tenant's owner.

mod conflicts;
mod find;
mod locks;
mod migrated;
mod tables;

pub use find::check_scope;
pub use locks::Waits;
pub use migrated::note_keys;
use tenantry_tenant_schema::Placement;
use tokio_postgres::Client;

use self::{
    conflicts::Staged,
    locks::{Lifted, Retries},
    tables::list,
};
use crate::{Error, copy::printing_sql};

/// The live tenant or the copy of its past, with its migrator's session.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub session: &'a Client,
    pub placement: &'a Placement,
}

impl Side<'_> {
    fn begin_sql(&self) -> String {
        format!("BEGIN ISOLATION LEVEL READ COMMITTED; {}", printing_sql(self.placement))
    }
}

#[derive(Clone, Copy)]
pub struct Scope<'a> {
    /// As an operator has written them. None is all.
    pub tables: &'a [String],
    pub is_supabase: bool,
    /// The past is a moment or a copy of the cluster, and not a backup.
    pub is_from_wal: bool,
}

pub struct Counts {
    pub table: String,
    /// With those that conflict.
    pub missing: u64,
    pub conflicts: Vec<Conflict>,
}

pub struct Conflict {
    pub reason: String,
    pub rows: u64,
    /// The first few.
    pub keys: Vec<String>,
}

pub struct NotCovered {
    pub table: String,
    pub reason: &'static str,
}

pub struct MissingRows<'a> {
    live: Side<'a>,
    waits: Waits,
    /// The tables that are covered.
    compared: Vec<String>,
    /// Those of them that lack rows.
    staged: Vec<Staged>,
    pub not_covered: Vec<NotCovered>,
}

/// Rows that are written and not committed. Closing the session undoes them.
pub struct Inserted<'a> {
    live: &'a Client,
    /// By which PostgreSQL can tell later whether they were committed.
    pub transaction: String,
    pub counts: Vec<Counts>,
}

impl Inserted<'_> {
    pub async fn commit(self) -> Result<(), Error> {
        Ok(self.live.batch_execute("COMMIT").await?)
    }
}

impl<'a> MissingRows<'a> {
    /// Finds the conflicts, and changes nothing of the tenant's.
    pub async fn check(&mut self) -> Result<Vec<Counts>, Error> {
        let counts = self.transact(false).await?;
        self.live.session.batch_execute("COMMIT").await?;
        Ok(counts)
    }

    /// Writes the rows that have no conflict. No trigger or rule of the tenant's fires, and every constraint is checked.
    pub async fn insert(&mut self) -> Result<Inserted<'a>, Error> {
        let live = self.live.session;
        let counts = self.transact(true).await?;
        let transaction = live.query_typed_one("SELECT pg_current_xact_id()::text", &[]).await?.get(0);
        Ok(Inserted { live, transaction, counts })
    }

    /// Leaves its transaction open.
    async fn transact(&mut self, writes: bool) -> Result<Vec<Counts>, Error> {
        let mut retries = Retries::new(self.waits);
        loop {
            match self.attempt(writes).await {
                Ok(counts) => return Ok(counts),
                Err(error) => retries.after(error, self.live.session, "ROLLBACK").await?,
            }
        }
    }

    async fn attempt(&mut self, writes: bool) -> Result<Vec<Counts>, Error> {
        let live = self.live.session;
        // Checks mean the tenant's own time zone. The locks must not outlast a server that freezes.
        let settings = "SET LOCAL timezone TO DEFAULT; SET LOCAL idle_in_transaction_session_timeout = '10s'";
        live.batch_execute(&format!("{} {settings}", self.live.begin_sql())).await?;
        let tables = || self.staged.iter().map(|staged| &staged.table);
        let members: Vec<u32> = tables().flat_map(|table| table.members.clone()).collect();
        let parents = tables().flat_map(|table| &table.references).map(|reference| reference.parent);
        let read: Vec<u32> = parents.chain(members.iter().copied()).collect();
        let lifted = Lifted::take(live, &read, if writes { &members } else { &[] }, self.waits).await?;
        let work = async {
            self.mark_conflicts().await?;
            if writes {
                live.batch_execute(&self.insert_sql()).await?;
            }
            live.batch_execute(&lifted.restore_sql).await?;
            self.count().await
        };
        lifted.bound(work).await
    }

    /// One statement for all tables. Foreign keys are checked at its end, when every parent is there, even in a circle.
    fn insert_sql(&self) -> String {
        let insert = |Staged { table, name, .. }: &Staged| {
            let mut columns = table.columns.clone();
            columns.retain(|column| !table.generated.contains(column));
            let columns = list(&columns);
            format!(
                "tenantry_{} AS (INSERT INTO {} ({columns}) OVERRIDING SYSTEM VALUE
                                 SELECT {columns} FROM {name} WHERE tenantry_conflict IS NULL)",
                table.id, table.qualified
            )
        };
        let inserts: Vec<_> = self.staged.iter().map(insert).collect();
        if inserts.is_empty() {
            return String::new();
        }
        // The sequences go first, so that no new row takes a key that is on its way back.
        let advance: String = self.staged.iter().map(|staged| staged.advance_sql.as_str()).collect();
        format!("{advance} WITH {} SELECT; SET CONSTRAINTS ALL IMMEDIATE", inserts.join(", "))
    }
}
