//! Evidence that a command has migrated a tenant. An exit code of 0 is none: an older checkout gives that too.

use std::collections::BTreeSet;

use tenantry_tenant_schema::{Error, Ident, is_own_table};
use tokio_postgres::{Client, types::Type};

use crate::Entry;

const MAX_MARKS: usize = 5000;

/// The columns by which tools name a migration in their history.
const KEYS: [&str; 10] = [
    "app",
    "name",
    "version",
    "version_num",
    "version_id",
    "migration",
    "migration_name",
    "migrationid",
    "filename",
    "hash",
];

/// Whether a table is, by its name, a migration tool's history.
pub(super) fn is_tool_history(table: &str) -> bool {
    let table = table.to_ascii_lowercase();
    let names = [
        "migration",
        "alembic_version",
        "databasechangelog",
        "sequelizemeta",
        "db_version",
        "schema_history",
        "schema_version",
    ];
    names.iter().any(|name| table.contains(name)) && !is_own_table(&table)
}

/// The rows of the tools' histories in one schema, and its columns and indexes.
pub struct Marks {
    history: BTreeSet<String>,
    objects: BTreeSet<String>,
}

impl Marks {
    /// It runs none of the tenant's code, so the admin may call it.
    pub async fn read(client: &Client, schema: &Ident) -> Result<Self, Error> {
        let sql = "SELECT relname::text, bool_or(relkind = 'i'), array_agg(attname::text ORDER BY attname),
                          array_agg(attname::text ORDER BY attname) FILTER (
                              WHERE (lower(attname) = ANY($2) OR (relname, attname) = ('databasechangelog', 'id'))
                                AND relkind <> 'i' AND NOT relrowsecurity AND atttypid IN (20, 23, 25, 1043))
                   FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
                   JOIN pg_catalog.pg_attribute ON attrelid = c.oid
                   WHERE nspname = $1 AND relkind IN ('r', 'p', 'i') AND attnum > 0 AND NOT attisdropped GROUP BY 1";
        let mut marks = Self { history: BTreeSet::new(), objects: BTreeSet::new() };
        for row in client.query_typed(sql, &[(&schema.as_str(), Type::TEXT), (&&KEYS[..], Type::TEXT_ARRAY)]).await? {
            let (table, columns, keys): (&str, Vec<&str>, Option<Vec<&str>>) = (row.get(0), row.get(2), row.get(3));
            match row.get(1) {
                true => marks.objects.extend([format!("the index {table}")]),
                false => marks.objects.extend(columns.iter().map(|column| format!("the column {table}.{column}"))),
            }
            let Some(keys) = keys.filter(|_| is_tool_history(table)) else { continue };
            let keys: Vec<_> = keys.iter().map(|key| format!("\"{key}\"")).collect();
            let sql = format!(
                "SELECT pg_catalog.concat_ws(' ', {}) FROM ONLY {schema}.{} LIMIT 100000",
                keys.join(", "),
                Ident::new(table)?
            );
            let rows = client.query_typed(&sql, &[]).await?;
            marks.history.extend(rows.iter().map(|row| format!("{:.200} in {table}", row.get::<_, &str>(0))));
        }
        Ok(marks)
    }

    /// The rows that histories have gained since `before`, or for a tool with no known history the new columns and indexes.
    pub fn since(&self, before: &Self) -> Vec<String> {
        let rows: Vec<_> = self.history.difference(&before.history).collect();
        let marks = if rows.is_empty() { self.objects.difference(&before.objects).collect() } else { rows };
        marks.into_iter().take(MAX_MARKS).cloned().collect()
    }

    /// The first of a command's marks that is not among these.
    pub fn lacks<'a>(&self, entry: &'a Entry) -> Option<&'a String> {
        let mut marks = entry.command.iter().flat_map(|command| &command.marks);
        marks.find(|mark| !self.history.contains(*mark) && !self.objects.contains(*mark))
    }
}
