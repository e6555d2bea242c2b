//! Tells the rows that the past had from those that later migrations have made in its copy.
//!
//! A key that a migration takes from a sequence or from chance differs between the copy and the live tenant, so its
//! row would seem to be missing, and a row that refers to it would come back under another parent.

use tenantry_tenant_schema::{Ident, literal};

use super::{
    Side,
    tables::{Reference, Table, list},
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

/// A query for the keys that were noted for `table`, and the condition that one of them is that of the row `p`.
fn noted(past: Side<'_>, table: &Table, key: &[Ident]) -> (String, String) {
    let key = key.iter().map(|column| format!("p.{column}")).collect::<Vec<_>>().join(", ");
    // A migration may have renamed the table, or built it again under its name.
    let (keys, id, label) = (keys_table(past), table.id, literal(&table.label));
    (
        format!("SELECT FROM {keys} e WHERE (e.relation = {id} OR e.label = {label})"),
        format!("e.key = ROW({key})::text"),
    )
}

/// Narrows `is_missing`, a condition on the row `p` of `earlier`, to the rows that were there before the migrations.
///
/// `None` if a row that seems missing may be an old one under a new key, or if one refers to a key that a migration has
/// made. `live` is the table whose key counts, and `all` are the copy's tables.
pub(super) async fn narrow(
    past: Side<'_>,
    (earlier, live): (&Table, &Table),
    all: &[Table],
    is_missing: &str,
) -> Result<Option<String>, Error> {
    let source = earlier.source();
    let (keys, is_same) = noted(past, earlier, &live.key);
    let was_lost = format!("{is_missing} AND EXISTS ({keys} AND {is_same})");
    let mut doubts = vec![format!(
        "EXISTS (SELECT FROM {source} p WHERE {is_missing} AND NOT EXISTS ({keys} AND {is_same}))
         AND (NOT EXISTS ({keys}) OR EXISTS ({keys} AND NOT EXISTS (SELECT FROM {source} p WHERE {is_same})))"
    )];
    for Reference { parent, source: parents, applies, joins, .. } in &earlier.references {
        let Some(parent) = all.iter().find(|table| table.members.contains(parent) && !table.key.is_empty()) else {
            continue;
        };
        past.session.batch_execute(&format!("ALTER TABLE {parents} NO FORCE ROW LEVEL SECURITY")).await?;
        let (keys, is_same) = noted(past, parent, &parent.key);
        doubts.push(format!(
            "EXISTS (SELECT FROM (SELECT * FROM {source} p WHERE {was_lost}) s WHERE {applies}
                     AND EXISTS (SELECT FROM {parents} p WHERE {joins} AND NOT EXISTS ({keys} AND {is_same})))"
        ));
    }
    // With no index on these texts, a plan that hopes for an early match would compare every pair of rows.
    past.session.batch_execute("SET LOCAL enable_nestloop = off").await?;
    let is_in_doubt: bool = past.session.query_typed_one(&format!("SELECT {}", doubts.join(" OR ")), &[]).await?.get(0);
    Ok((!is_in_doubt).then_some(was_lost))
}
