//! The tables of the source or of the release, and the foreign keys between them.

use serde::Deserialize;
use tenantry_tenant_schema::{Ident, OWN_TABLE_SQL, Placement};
use tokio_postgres::{
    Client,
    types::{Json, Type},
};

use crate::Error;

/// Its parts refer to tables by their position.
#[derive(Debug, Deserialize)]
pub struct Layout {
    /// The schema whose tables go by their bare names.
    pub(super) home: Ident,
    pub(super) tables: Vec<Table>,
    pub(super) links: Vec<Link>,
    pub(super) sequences: Vec<Sequence>,
    /// Of a release: the tables that keep their own rows, as if they were excluded.
    #[serde(skip)]
    pub(super) kept: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Table {
    pub oid: u32,
    pub name: String,
    pub schema: Ident,
    pub bare: Ident,
    pub partitioned: bool,
    pub readable: bool,
    /// Row-level security would hide some of its rows.
    pub filtered: bool,
    /// Its primary key, if it has one.
    pub key: Vec<Ident>,
    pub columns: Vec<Column>,
    /// Those that are enabled, on it or on its partitions.
    pub triggers: Vec<Trigger>,
    /// The rows that the release's migrations put in it.
    #[serde(skip)]
    pub seeded: i64,
}

#[derive(Debug, Deserialize)]
pub(super) struct Column {
    pub number: i16,
    pub name: Ident,
    pub kind: String,
    pub required: bool,
    pub generated: bool,
    pub defaulted: bool,
}

#[derive(Debug, Deserialize)]
pub(super) struct Trigger {
    pub schema: Ident,
    pub table: Ident,
    pub name: Ident,
    pub always: bool,
}

/// A foreign key, whether or not the source declares it.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct Link {
    pub child: usize,
    pub columns: Vec<Ident>,
    pub parent: usize,
    pub targets: Vec<Ident>,
    /// PostgreSQL has checked every row.
    pub enforced: bool,
}

#[derive(Debug, Deserialize)]
pub(super) struct Sequence {
    pub name: String,
    pub schema: Ident,
    pub bare: Ident,
    pub ascending: bool,
    pub readable: bool,
    pub last: Option<i64>,
    /// The integer columns that take their values from it.
    pub feeds: Vec<(usize, Ident)>,
}

impl Layout {
    pub fn keep_rows(&mut self, of: fn(&str) -> bool) {
        self.kept = self.tables.iter().map(|table| table.name.clone()).filter(|name| of(name)).collect();
    }

    /// What a tenant of the release holds. `session` is the migrator's of an empty one, alone in its database.
    pub async fn of_release(session: &Client, placement: &Placement) -> Result<Self, Error> {
        let [lift, _] = placement.lift_row_security_sql();
        session.batch_execute(&format!("BEGIN; {} {lift}", placement.enter_sql())).await?;
        let mut layout = Self::read(session, &placement.schema).await?;
        for table in &mut layout.tables {
            table.seeded = session.query_typed_one(&format!("SELECT count(*) FROM {}", table.sql()), &[]).await?.get(0);
        }
        session.batch_execute("ROLLBACK").await?;
        Ok(layout)
    }

    pub(super) async fn read(session: &Client, home: &Ident) -> Result<Self, Error> {
        let sql = include_str!("layout.sql").replace("{own_table}", OWN_TABLE_SQL);
        Ok(session.query_typed_one(&sql, &[(&home.as_str(), Type::TEXT)]).await?.try_get::<_, Json<Self>>(0)?.0)
    }

    pub(super) fn find(&self, name: &str) -> Option<usize> {
        self.tables.iter().position(|table| table.name == name)
    }

    /// Reads `table.column`, either of which may have dots of its own.
    pub(super) fn find_column(&self, name: &str) -> Option<(usize, Ident)> {
        name.match_indices('.').find_map(|(at, _)| {
            let table = self.find(&name[..at])?;
            Some((table, self.tables[table].column(&name[at + 1..])?.name.clone()))
        })
    }

    /// One of the release's objects, as it is called in a placement.
    pub(super) fn placed(&self, schema: &Ident, bare: &Ident, placement: &Placement) -> String {
        format!("{}.{bare}", if *schema == self.home { &placement.schema } else { schema })
    }

    /// One of the release's objects, as a migration for any tenant calls it.
    pub(super) fn unplaced(&self, schema: &Ident, bare: &Ident) -> String {
        if *schema == self.home { bare.to_string() } else { format!("{schema}.{bare}") }
    }
}

impl Table {
    /// For a `FROM`. Tables that inherit from it are tables of their own.
    pub(super) fn sql(&self) -> String {
        format!("{}{}.{}", self.only(), self.schema, self.bare)
    }

    pub(super) fn only(&self) -> &'static str {
        if self.partitioned { "" } else { "ONLY " }
    }

    pub(super) fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name.as_str() == name)
    }

    pub(super) fn is_open(&self) -> bool {
        self.readable && !self.filtered
    }
}

impl Link {
    pub(super) fn is_like(&self, other: &Self) -> bool {
        (self.child, &self.columns, self.parent, &self.targets)
            == (other.child, &other.columns, other.parent, &other.targets)
    }
}
