//! A tenant's tables, and a digest of each one's rows that does not depend on their order or on the server.
//!
//! Rows are read with `COPY`, which does not plan. Planning would run functions of the tenant's, as the admin.

use std::{collections::BTreeMap, pin::pin};

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Ident, Placement, is_own_table};
use tokio_postgres::{Client, CopyOutStream, types::Type};

use super::{HASHED_BY_ID, Mask, Origin, relations};
use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableDigest {
    pub rows: u64,
    /// The sum, modulo 2¹²⁸, of the first half of each row's SHA-256. A row is its `COPY` line, with columns by name.
    pub hash: String,
}

impl TableDigest {
    fn add(&mut self, other: &Self) {
        let [left, right] = [&self.hash, &other.hash].map(|hash| u128::from_str_radix(hash, 16).unwrap_or_default());
        *self = Self { rows: self.rows + other.rows, hash: format!("{:032x}", left.wrapping_add(right)) };
    }
}

/// By table name, which is qualified only outside the tenant's own schema.
pub type Digests = BTreeMap<String, TableDigest>;

pub(super) fn short_name(placement: &Placement, schema: &str, table: &str) -> String {
    if schema == placement.schema.as_str() { table.to_owned() } else { format!("{schema}.{table}") }
}

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub(crate) qualified: String,
    /// Those that are stored rather than generated, in the table's order.
    pub columns: Vec<Column>,
    forces_row_security: bool,
    pub is_unlogged: bool,
    /// A standby cannot read an unlogged table, and `pg_dump` leaves it empty there.
    is_readable: bool,
}

#[derive(Clone)]
pub struct Column {
    pub name: Ident,
    pub is_text: bool,
}

impl Table {
    /// The tables that hold rows, partitions among them.
    pub(crate) async fn list(session: &Client, placement: &Placement) -> Result<Vec<Self>, Error> {
        let sql = "SELECT nspname::text, relname::text, relforcerowsecurity, coalesce(names, '{}'), coalesce(texts, '{}'),
                          relpersistence = 'u', relpersistence <> 'u' OR NOT pg_is_in_recovery()
                   FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, LATERAL (
                       SELECT array_agg(attname::text ORDER BY attnum) AS names, array_agg(typcategory = 'S' ORDER BY attnum) AS texts
                       FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                       WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '') AS columns
                   WHERE relkind = 'r' AND coalesce(nspname = $1, nspname !~ '^(pg_|information_schema$|extensions$)')
                     AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
                   ORDER BY c.oid";
        let rows =
            session.query_typed(sql, &[(&placement.host.map(|_| placement.schema.as_str()), Type::TEXT)]).await?;
        let table = |row: &tokio_postgres::Row| {
            let (schema, name) = (Ident::new(row.get(0))?, Ident::new(row.get(1))?);
            let columns = row.get::<_, Vec<&str>>(3).into_iter().zip(row.get::<_, Vec<bool>>(4));
            Ok(Self {
                qualified: format!("{schema}.{name}"),
                name: short_name(placement, schema.as_str(), name.as_str()),
                columns: columns
                    .map(|(name, is_text)| Ident::new(name).map(|name| Column { name, is_text }))
                    .collect::<Result<_, _>>()?,
                forces_row_security: row.get(2),
                is_unlogged: row.get(5),
                is_readable: row.get(6),
            })
        };
        rows.iter().map(table).collect()
    }

    /// One item a row, in `COPY`'s text format.
    pub(super) async fn rows(&self, session: &Client, columns: &[Column]) -> Result<CopyOutStream, Error> {
        let list: Vec<_> = columns.iter().map(|column| column.name.to_string()).collect();
        let list = if list.is_empty() { String::new() } else { format!("({})", list.join(", ")) };
        Ok(session.copy_out(&format!("COPY {} {list} TO STDOUT", self.qualified)).await?)
    }
}

/// Makes values print the same on any server and read back as they were, until the transaction ends.
pub(crate) const EXACT_VALUES: &str = "SET LOCAL datestyle = 'ISO, YMD'; SET LOCAL intervalstyle = postgres; SET LOCAL timezone = 'UTC';
    SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = hex; SET LOCAL lc_monetary = 'C'; SET LOCAL xmloption = content;
    SET LOCAL row_security = off;";

/// As [`EXACT_VALUES`], with the tenant's own names printed bare.
pub(crate) fn printing_sql(placement: &Placement) -> String {
    format!("{EXACT_VALUES} SET LOCAL search_path = {};", placement.search_path())
}

pub(crate) async fn digests(session: &Client, tables: &[Table]) -> Result<Digests, Error> {
    let mut digests = Digests::new();
    for table in tables {
        let mut columns = table.columns.clone();
        columns.sort_by(|left, right| left.name.cmp(&right.name));
        let mut rows = 0;
        let mut sum = 0u128;
        if table.is_readable {
            let mut stream = pin!(table.rows(session, &columns).await?);
            while let Some(row) = stream.try_next().await? {
                rows += 1;
                // A `COPY` that names no column gives them all.
                let row = if columns.is_empty() { b"\n" } else { &row[..] };
                sum = sum
                    .wrapping_add(u128::from_be_bytes(*digest(&SHA256, row).as_ref().first_chunk().expect("32 bytes")));
            }
        }
        digests.insert(table.name.clone(), TableDigest { rows, hash: format!("{sum:032x}") });
    }
    Ok(digests)
}

/// The digests that a masked copy of these tables will have, of the columns that it keeps.
pub(super) async fn masked_digests(session: &Client, tables: &[Table], mask: &Mask) -> Result<Digests, Error> {
    let (emptied, others): (Vec<_>, Vec<_>) =
        tables.iter().map(|table| mask.kept_part(table)).partition(|table| mask.empties(table));
    let mut digests = digests(session, &others).await?;
    digests.extend(emptied.into_iter().map(|table| (table.name, TableDigest { rows: 0, hash: format!("{:032x}", 0) })));
    Ok(digests)
}

/// Fails unless a placement that nobody else is using has just the `expected` rows. `session` is its migrator's.
pub async fn require_same_rows(
    session: &Client,
    placement: &Placement,
    origin: &Origin,
    expected: &Digests,
) -> Result<(), Error> {
    let is_hashed = "own.oid IN (SELECT partrelid FROM pg_partitioned_table WHERE partstrat = 'h')";
    let may_move = if origin.mask.as_ref().is_some_and(|mask| mask.repartitions) { is_hashed } else { HASHED_BY_ID };
    let sql = format!(
        "SELECT own.nspname::text, own.relname::text, leaf.nspname::text, leaf.relname::text
         FROM own, pg_partition_tree(own.oid) JOIN own leaf ON leaf.oid = relid
         WHERE own.relkind = 'p' AND isleaf AND {may_move} ORDER BY level DESC"
    );
    let moved = relations(session, placement, &sql).await?;
    let mut tables = Table::list(session, placement).await?;
    if let Some(mask) = &origin.mask {
        tables = tables.iter().map(|table| mask.kept_part(table)).collect();
    }
    // So that the owner sees every row. It is rolled back.
    let forced = tables.iter().filter(|table| table.forces_row_security);
    let unforce: String =
        forced.map(|table| format!("ALTER TABLE {} NO FORCE ROW LEVEL SECURITY;", table.qualified)).collect();
    session.batch_execute(&format!("BEGIN; {} {unforce}", printing_sql(placement))).await?;
    let (mut expected, mut actual) = (expected.clone(), digests(session, &tables).await?);
    session.batch_execute("ROLLBACK").await?;
    // The archive may be older than one of the router's tables.
    actual.retain(|name, table| table.rows > 0 || !is_own_table(name) || expected.contains_key(name));
    // Where a row may now lie in another partition, those of a table count together. The topmost such table comes first.
    for row in &moved {
        let parent = short_name(placement, row.get(0), row.get(1));
        let partition = short_name(placement, row.get(2), row.get(3));
        for digests in [&mut expected, &mut actual] {
            if let Some(part) = digests.remove(&partition) {
                digests.entry(parent.clone()).and_modify(|whole| whole.add(&part)).or_insert(part);
            }
        }
    }
    compare(&expected, &actual)
}

/// Fails with the first table that is not as expected.
pub(crate) fn compare(expected: &Digests, actual: &Digests) -> Result<(), Error> {
    let Some(name) = expected.keys().chain(actual.keys()).find(|name| expected.get(*name) != actual.get(*name)) else {
        return Ok(());
    };
    let difference = match (expected.get(name), actual.get(name)) {
        (Some(expected), Some(actual)) if expected.rows == actual.rows => "has other values than it should".to_owned(),
        (Some(expected), Some(actual)) => format!("has {} rows, and should have {}", actual.rows, expected.rows),
        (Some(_), None) => "is missing".to_owned(),
        (None, _) => "should not be there".to_owned(),
    };
    Err(Error::Failed(format!("the copy differs from its source: its table \"{name}\" {difference}")))
}

/// Gathers the planner's statistics for a placement. `session` is its migrator's.
pub async fn analyse(session: &Client, placement: &Placement) -> Result<(), Error> {
    let tables = Table::list(session, placement).await?;
    let statements: String = tables.iter().map(|table| format!("ANALYZE {};", table.qualified)).collect();
    Ok(session.batch_execute(&format!("{} {statements}", placement.enter_sql())).await?)
}
