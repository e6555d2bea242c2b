//! Tells the rows that the past had from those that later migrations have made in its copy.
//!
//! A key that a migration takes from a sequence or from chance differs between the copy and the live tenant, so its
//! row would seem to be missing.

use tenantry_tenant_schema::literal;

use super::{
    Side,
    tables::{Table, list},
};
use crate::Error;

fn keys_table(past: Side<'_>) -> String {
    format!("{}.tenantry_earlier_keys", past.placement.schema)
}

pub(super) async fn was_migrated(past: Side<'_>) -> Result<bool, Error> {
    let sql = format!("SELECT to_regclass({}) IS NOT NULL", literal(&keys_table(past)));
    Ok(past.session.query_typed_one(&sql, &[]).await?.get(0))
}

/// Records the keys of the past's copy, before its first migration.
pub async fn note_keys(past: Side<'_>) -> Result<(), Error> {
    let tables = Table::list(past).await?;
    if was_migrated(past).await? {
        return Ok(());
    }
    let keys = keys_table(past);
    let mut sql = format!("{} CREATE TABLE {keys} (relation oid, label text, key text);", past.begin_sql());
    for table in tables.iter().filter(|table| !table.key.is_empty()) {
        let (id, label, key, source) = (table.id, literal(&table.label), list(&table.key), table.source());
        let insert = format!("INSERT INTO {keys} SELECT {id}, {label}, ROW({key})::text FROM {source};");
        sql += &match table.is_forced {
            true => format!(
                "ALTER TABLE {source} NO FORCE ROW LEVEL SECURITY; {insert} ALTER TABLE {source} FORCE ROW LEVEL SECURITY;"
            ),
            false => insert,
        };
    }
    Ok(past.session.batch_execute(&format!("{sql} ANALYZE {keys}; COMMIT")).await?)
}

/// Narrows `is_missing`, a condition on the row `p` of `earlier`, to the rows that were there before the migrations.
///
/// `None` if a row that seems missing may be an old one under a new key. `live` is the table whose key counts.
pub(super) async fn narrow(
    past: Side<'_>,
    (earlier, live): (&Table, &Table),
    is_missing: &str,
) -> Result<Option<String>, Error> {
    let key = live.key.iter().map(|column| format!("p.{column}")).collect::<Vec<_>>().join(", ");
    let source = earlier.source();
    // A migration may have renamed the table, or built it again under its name.
    let noted = format!(
        "SELECT FROM {} e WHERE (e.relation = {} OR e.label = {})",
        keys_table(past),
        earlier.id,
        literal(&earlier.label)
    );
    let is_same = format!("e.key = ROW({key})::text");
    let sql = format!(
        "SELECT EXISTS (SELECT FROM {source} p WHERE {is_missing} AND NOT EXISTS ({noted} AND {is_same}))
            AND (NOT EXISTS ({noted}) OR EXISTS ({noted} AND NOT EXISTS (SELECT FROM {source} p WHERE {is_same})))"
    );
    // With no index on these texts, a plan that hopes for an early match would compare every pair of rows.
    past.session.batch_execute("SET LOCAL enable_nestloop = off").await?;
    let is_in_doubt: bool = past.session.query_typed_one(&sql, &[]).await?.get(0);
    Ok((!is_in_doubt).then(|| format!("{is_missing} AND EXISTS ({noted} AND {is_same})")))
}
