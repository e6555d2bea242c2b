//! Reads which migrations another tool has applied, and records them in our history without running them.

use std::{
    collections::BTreeSet,
    hash::{Hash, Hasher},
};

use siphasher::sip::SipHasher13;
use tenantry_tenant_schema::{Error, HISTORY_TABLE, Ident, Placement, array_text, literal};
use tokio_postgres::{Client, types::Type};

use super::of_line;
use crate::{Entry, Layout, Migration, Release, lines::Record};

/// Other tools' history tables, each with the query for the versions that it says have run. A second column marks a
/// baseline, which stands for every version up to its own.
const HISTORIES: [(&str, &str); 7] = [
    (HISTORY_TABLE, "SELECT version::text FROM {}"),
    // An undo and a repair add a row, so a version's last row counts.
    (
        "flyway_schema_history",
        "SELECT version::text, type LIKE '%BASELINE'
         FROM (SELECT DISTINCT ON (version) * FROM {} WHERE success ORDER BY version, installed_rank DESC) t
         WHERE version IS NOT NULL AND type NOT IN ('SCHEMA', 'DELETE') AND type NOT LIKE 'UNDO%'",
    ),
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

/// History tables whose versions cannot be matched with a release's.
const OTHER_BOOKKEEPING: [&str; 9] = [
    "django_migrations",
    "ar_internal_metadata",
    "alembic_version",
    "knex_migrations",
    "knex_migrations_lock",
    "SequelizeMeta",
    "__EFMigrationsHistory",
    "databasechangelog",
    "databasechangeloglock",
];

/// What the storage's own history says.
#[derive(Debug)]
pub struct History {
    pub table: &'static str,
    /// How many of the release's versioned migrations have run, or why that cannot be told.
    pub applied: Result<usize, String>,
}

fn bookkeeping() -> impl Iterator<Item = &'static str> {
    HISTORIES.iter().map(|(name, _)| *name).chain(OTHER_BOOKKEEPING)
}

/// Whether the table is a migration tool's, and so no part of a folder's release.
pub fn is_bookkeeping(table: &str) -> bool {
    bookkeeping().any(|name| name == table)
}

async fn table_in(client: &Client, schema: &Ident, name: &str) -> Result<Option<String>, Error> {
    let sql = "SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
               WHERE nspname = $1 AND relname = $2 AND relkind = 'r'";
    Ok(client.query_typed_opt(sql, &[(&schema.as_str(), Type::TEXT), (&name, Type::TEXT)]).await?.map(|row| row.get(0)))
}

/// A version in Flyway's order, where `1.0` is `1` and `2024.01.15` is `2024_1_15`. Each part has its length first.
fn numeric(version: &str) -> Option<Vec<(usize, &str)>> {
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let parts = version.split(['.', '_']).map(|part| is_number(part).then(|| part.trim_start_matches('0')));
    let mut parts: Vec<_> = parts.map(|part| part.map(|part| (part.len(), part))).collect::<Option<_>>()?;
    while parts.pop_if(|(length, _)| *length == 0).is_some() {}
    Some(parts)
}

impl Entry {
    fn numeric_version(&self) -> Option<Vec<(usize, &str)>> {
        numeric(&self.key).filter(|_| matches!(self.layout, Layout::Flyway | Layout::Refinery))
    }

    fn is_called(&self, version: &str) -> bool {
        match self.numeric_version() {
            Some(own) => Some(own) == numeric(version),
            None => self.key.trim_start_matches('0') == version.trim_start_matches('0'),
        }
    }

    fn is_within_baseline(&self, version: &str) -> bool {
        self.key == "baseline" || self.numeric_version().is_some_and(|own| Some(own) <= numeric(version))
    }

    /// Whether it is a baseline file of Flyway's, such as `B5__all.sql`, that has taken this version's place.
    fn replaces(&self, version: &str) -> bool {
        let is_baseline = self.path.rsplit('/').next().is_some_and(|name| name.starts_with('B'));
        is_baseline && numeric(version).is_some_and(|version| Some(version) < self.numeric_version())
    }
}

impl Migration {
    /// Whether stock refinery gives this checksum to it. That hashes the version as 32 bits unless it is built with
    /// `int8-versions`, and the text as it was saved.
    fn has_stock_checksum(&self, name: &str, checksum: u64) -> bool {
        fn hash(parts: impl Hash) -> u64 {
            let mut hasher = SipHasher13::new();
            parts.hash(&mut hasher);
            hasher.finish()
        }
        let number = self.entry.number;
        let unix = self.sql.replace("\r\n", "\n");
        let texts = [self.sql.clone(), unix.replace('\n', "\r\n"), unix];
        texts.iter().any(|sql| {
            hash((name, number, sql)) == checksum
                || i32::try_from(number).is_ok_and(|number| hash((name, number, sql)) == checksum)
        })
    }
}

/// How refinery's history in a schema compares with that of a tenant at exactly one release.
#[derive(Debug, Default)]
pub struct HistoryFit {
    /// A version that such a tenant cannot have.
    pub stray: Option<i64>,
    /// Stock refinery has written checksums that [`Release::baseline_sql`] replaces.
    pub is_stock: bool,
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

    /// The history table in the schema that has the most migrations applied, or one that does not fit the release.
    pub async fn history_in(&self, client: &Client, schema: &Ident) -> Result<Option<History>, Error> {
        let mut found = Vec::new();
        for (table, sql) in HISTORIES {
            let Some(name) = table_in(client, schema, table).await? else { continue };
            let applied = match client.query_typed(&sql.replace("{}", &name), &[]).await.map_err(Error::from) {
                Ok(rows) if rows.is_empty() => continue,
                Ok(rows) => {
                    let versions = rows
                        .iter()
                        .filter_map(|row| row.get::<_, Option<&str>>(0).zip(Some(row.try_get(1).unwrap_or(false))));
                    self.applied_of(table, &versions.collect::<Vec<_>>())
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => Err(format!("cannot be read: {error}")),
            };
            found.push(History { table, applied });
        }
        Ok(found.into_iter().max_by_key(|history| *history.applied.as_ref().unwrap_or(&usize::MAX)))
    }

    fn applied_of(&self, table: &str, versions: &[(&str, bool)]) -> Result<usize, String> {
        let mut has_run = vec![false; self.versioned().len()];
        for (version, is_baseline) in versions {
            if *is_baseline {
                for (has_run, migration) in has_run.iter_mut().zip(self.versioned()) {
                    *has_run |= migration.entry.is_within_baseline(version);
                }
                continue;
            }
            if self.versioned().first().is_some_and(|first| first.entry.replaces(version)) {
                continue;
            }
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

    pub async fn history_fit(&self, client: &Client, schema: &Ident) -> Result<HistoryFit, Error> {
        let mut fit = HistoryFit::default();
        let Some(table) = table_in(client, schema, HISTORY_TABLE).await? else { return Ok(fit) };
        let sql = format!("SELECT version::bigint, concat(name), concat(checksum) FROM {table} ORDER BY 1");
        for row in client.query_typed(&sql, &[]).await? {
            let (number, name, checksum) = (row.get(0), row.get(1), row.get::<_, &str>(2).parse().ok());
            match self.versioned().iter().find(|migration| migration.entry.number == number).zip(checksum) {
                Some((migration, checksum)) if migration.entry.accepts(checksum) => {}
                Some((migration, checksum)) if migration.has_stock_checksum(name, checksum) => fit.is_stock = true,
                _ => return Ok(HistoryFit { stray: Some(number), ..fit }),
            }
        }
        Ok(fit)
    }

    /// Statements for the owner that take from the application's login what the release denies it. A command's tool
    /// would run a migration again if that login could delete its row.
    pub fn revokes_sql(&self, placement: &Placement) -> String {
        let protect = || {
            let body = format!(
                "DECLARE each regclass; BEGIN
                     FOR each IN SELECT c.oid FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
                                 WHERE nspname = {} AND relname = ANY({}) AND relkind = 'r' LOOP
                         EXECUTE pg_catalog.format('REVOKE INSERT, UPDATE, DELETE ON %s FROM {}', each);
                     END LOOP;
                 END",
                literal(placement.schema.as_str()),
                literal(&array_text(bookkeeping())),
                placement.app()
            );
            format!("DO {};", literal(&body))
        };
        self.narrowing().apply_sql(placement) + &self.last_command().map(|_| protect()).unwrap_or_default()
    }

    /// Statements for the owner that record every migration as run.
    pub fn baseline_sql(&self, schema: &Ident) -> String {
        let lines: BTreeSet<_> = self.migrations().iter().map(|migration| migration.entry.line()).collect();
        let mut sql = String::new();
        for (record, migrations) in [(Record::History, self.versioned()), (Record::Repeatables, self.repeatables())] {
            for line in lines.iter().filter(|line| !of_line(migrations, line).is_empty()) {
                sql += &record_sql(&format!("{schema}.\"{}\"", record.table(line)), &of_line(migrations, line));
            }
        }
        sql
    }
}

/// Statements that create a history table if need be, and record these migrations in it without running them.
pub(super) fn record_sql(table: &str, migrations: &[&Migration]) -> String {
    let row = |Entry { number, name, history_checksum, .. }: &Entry| {
        format!("({number}, {}, to_json(now()) #>> '{{}}', '{history_checksum}')", literal(name))
    };
    let rows: Vec<_> = migrations.iter().map(|migration| row(&migration.entry)).collect();
    // The row of a text that was amended since stays, and so does a repeatable file's, which may have to run again.
    let amended = migrations.iter().flat_map(|migration| &migration.entry.formerly).map(u64::to_string);
    let on_conflict = match migrations.iter().any(|migration| migration.entry.repeatable) {
        false => format!(
            "(version) DO UPDATE SET name = excluded.name, checksum = excluded.checksum WHERE h.checksum <> ALL ('{{{}}}')",
            amended.collect::<Vec<_>>().join(",")
        ),
        true => "DO NOTHING".to_owned(),
    };
    format!(
        "CREATE TABLE IF NOT EXISTS {table}
             (version int8 PRIMARY KEY, name varchar(255), applied_on varchar(255), checksum varchar(255));
         ALTER TABLE {table} ALTER version TYPE int8;
         INSERT INTO {table} AS h (version, name, applied_on, checksum) VALUES {} ON CONFLICT {on_conflict};",
        rows.join(", ")
    )
}
