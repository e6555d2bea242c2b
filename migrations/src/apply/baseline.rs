//! How far storage that another tool has migrated has come, and recording that without running anything.

use tenantry_tenant_schema::{Error, HISTORY_TABLE, Ident, literal};
use tokio_postgres::{Client, types::Type};

use super::REPEATABLE_HISTORY_TABLE;
use crate::{Entry, Release};

/// Other tools' history tables, each with the query for the versions that it says have run.
const HISTORIES: [(&str, &str); 7] = [
    (HISTORY_TABLE, "SELECT version::text FROM {}"),
    ("flyway_schema_history", "SELECT version::text FROM {} WHERE success AND version IS NOT NULL"),
    ("_sqlx_migrations", "SELECT version::text FROM {} WHERE success"),
    ("__diesel_schema_migrations", "SELECT version::text FROM {}"),
    (
        "_prisma_migrations",
        "SELECT migration_name::text FROM {} WHERE finished_at IS NOT NULL AND rolled_back_at IS NULL",
    ),
    (
        "goose_db_version",
        "SELECT version_id::text FROM (SELECT DISTINCT ON (version_id) * FROM {} ORDER BY version_id, id DESC) t
         WHERE is_applied AND version_id > 0",
    ),
    // dbmate, Rails, and golang-migrate, which keeps only its last version and marks one that is half run.
    (
        "schema_migrations",
        "SELECT concat(version, CASE to_jsonb(t)->>'dirty' WHEN 'true' THEN ' (dirty)' END) FROM {} t",
    ),
];

/// Those whose versions are not a release's.
const OTHER_BOOKKEEPING: [&str; 3] = ["django_migrations", "ar_internal_metadata", "alembic_version"];

/// What the storage's own history says.
#[derive(Debug)]
pub struct History {
    pub table: &'static str,
    /// How many of the release's versioned migrations have run, or why that cannot be told.
    pub applied: Result<usize, String>,
}

/// Whether the table is a migration tool's, and so no part of any release.
pub fn is_bookkeeping(table: &str) -> bool {
    HISTORIES.iter().any(|(name, _)| *name == table) || OTHER_BOOKKEEPING.contains(&table)
}

async fn table_in(client: &Client, schema: &Ident, name: &str) -> Result<Option<String>, Error> {
    let sql = "SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
               WHERE nspname = $1 AND relname = $2 AND relkind = 'r'";
    Ok(client.query_typed_opt(sql, &[(&schema.as_str(), Type::TEXT), (&name, Type::TEXT)]).await?.map(|row| row.get(0)))
}

impl Entry {
    fn is_called(&self, version: &str) -> bool {
        self.key.trim_start_matches('0') == version.trim_start_matches('0')
    }
}

impl Release {
    /// How many versioned migrations there are up to the one of this version.
    pub fn applied_at(&self, version: &str) -> Option<usize> {
        let position =
            |is: &dyn Fn(&Entry) -> bool| self.versioned().iter().rposition(|migration| is(&migration.entry));
        position(&|entry| entry.is_called(version))
            .or_else(|| position(&|entry| entry.version() == version))
            .map(|at| at + 1)
    }

    /// The history in the schema that has come furthest, or one that does not fit the release.
    pub async fn history_in(&self, client: &Client, schema: &Ident) -> Result<Option<History>, Error> {
        let mut found = Vec::new();
        for (table, sql) in HISTORIES {
            let Some(name) = table_in(client, schema, table).await? else { continue };
            let applied = match client.query_typed(&sql.replace("{}", &name), &[]).await.map_err(Error::from) {
                Ok(rows) if rows.is_empty() => continue,
                Ok(rows) => self.applied_of(table, &rows.iter().filter_map(|row| row.get(0)).collect::<Vec<_>>()),
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => Err(format!("cannot be read: {error}")),
            };
            found.push(History { table, applied });
        }
        Ok(found.into_iter().max_by_key(|history| *history.applied.as_ref().unwrap_or(&usize::MAX)))
    }

    fn applied_of(&self, table: &str, versions: &[&str]) -> Result<usize, String> {
        let mut has_run = vec![false; self.versioned().len()];
        for version in versions {
            let is_it = |entry: &Entry| {
                if table == HISTORY_TABLE { entry.number.to_string() == *version } else { entry.is_called(version) }
            };
            let at = self.versioned().iter().position(|migration| is_it(&migration.entry));
            has_run[at.ok_or_else(|| format!("has the version {version}, which the release has not"))?] = true;
        }
        let applied = has_run.iter().rposition(|has_run| *has_run).map_or(0, |at| at + 1);
        match has_run[..applied].iter().position(|has_run| !has_run) {
            Some(gap) if table != "schema_migrations" || versions.len() > 1 => {
                Err(format!("lacks {}, though it has later ones", self.versioned()[gap].entry.path))
            }
            _ => Ok(applied),
        }
    }

    /// A row of refinery's history in the schema that a tenant at exactly this release cannot have.
    pub async fn stray_history(&self, client: &Client, schema: &Ident) -> Result<Option<String>, Error> {
        let Some(table) = table_in(client, schema, HISTORY_TABLE).await? else { return Ok(None) };
        let sql = format!("SELECT version::bigint, concat(checksum) FROM {table} ORDER BY 1");
        let fits = |number: i64, checksum: &str| {
            let mut entries = self.versioned().iter().map(|migration| &migration.entry);
            entries
                .any(|entry| entry.number == number && checksum.parse().is_ok_and(|checksum| entry.accepts(checksum)))
        };
        let rows = client.query_typed(&sql, &[]).await?;
        Ok(rows.iter().find(|row| !fits(row.get(0), row.get(1))).map(|row| row.get::<_, i64>(0).to_string()))
    }

    /// Statements for the owner that record every migration as run.
    pub fn baseline_sql(&self, schema: &Ident) -> String {
        let histories = [(HISTORY_TABLE, self.versioned()), (REPEATABLE_HISTORY_TABLE, self.repeatables())];
        let mut sql = String::new();
        for (table, migrations) in histories.into_iter().filter(|(_, migrations)| !migrations.is_empty()) {
            let row = |Entry { number, name, history_checksum, .. }: &Entry| {
                format!("({number}, {}, to_json(now()) #>> '{{}}', '{history_checksum}')", literal(name))
            };
            let rows: Vec<_> = migrations.iter().map(|migration| row(&migration.entry)).collect();
            sql += &format!(
                "CREATE TABLE IF NOT EXISTS {schema}.{table}
                     (version int8 PRIMARY KEY, name varchar(255), applied_on varchar(255), checksum varchar(255));
                 INSERT INTO {schema}.{table} (version, name, applied_on, checksum) VALUES {} ON CONFLICT DO NOTHING;",
                rows.join(", ")
            );
        }
        sql
    }
}
