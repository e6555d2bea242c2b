//! Stand-ins for what a migration expects to find: an empty history table of its own tool, and a `pg_type` with no
//! other tenant's types in it.

use tenantry_tenant_schema::sql::Statement;

use crate::Layout;

const SQLX: (&str, &str) = (
    "_sqlx_migrations",
    "version bigint PRIMARY KEY, description text NOT NULL, installed_on timestamptz NOT NULL DEFAULT now(), \
     success boolean NOT NULL, checksum bytea NOT NULL, execution_time bigint NOT NULL",
);
const GOLANG_MIGRATE: (&str, &str) = ("schema_migrations", "version bigint PRIMARY KEY, dirty boolean NOT NULL");
const DBMATE: (&str, &str) = ("schema_migrations", "version varchar PRIMARY KEY");
const DIESEL: (&str, &str) = (
    "__diesel_schema_migrations",
    "version varchar(50) PRIMARY KEY, run_on timestamp NOT NULL DEFAULT CURRENT_TIMESTAMP",
);
const GOOSE: (&str, &str) = (
    "goose_db_version",
    "id serial PRIMARY KEY, version_id bigint NOT NULL, is_applied boolean NOT NULL, tstamp timestamp DEFAULT now()",
);
const PRISMA: (&str, &str) = (
    "_prisma_migrations",
    "id varchar(36) PRIMARY KEY, checksum varchar(64) NOT NULL, finished_at timestamptz, migration_name varchar(255) NOT NULL, \
     logs text, rolled_back_at timestamptz, started_at timestamptz NOT NULL DEFAULT now(), applied_steps_count integer NOT NULL DEFAULT 0",
);
const FLYWAY: (&str, &str) = (
    "flyway_schema_history",
    "installed_rank integer PRIMARY KEY, version varchar(50), description varchar(200) NOT NULL, type varchar(20) NOT NULL, \
     script varchar(1000) NOT NULL, checksum integer, installed_by varchar(100) NOT NULL, \
     installed_on timestamp NOT NULL DEFAULT now(), execution_time integer NOT NULL, success boolean NOT NULL",
);

/// Watches one file for its first mention of such a table.
pub(super) struct Watcher(Vec<(&'static str, &'static str)>);

impl Watcher {
    pub(super) fn new(layout: Layout) -> Self {
        Self(match layout {
            // Their files can look alike.
            Layout::Sqlx | Layout::GolangMigrate => vec![SQLX, GOLANG_MIGRATE],
            Layout::Refinery | Layout::Flyway => vec![FLYWAY],
            Layout::Dbmate => vec![DBMATE],
            Layout::Diesel => vec![DIESEL],
            Layout::Goose => vec![GOOSE],
            Layout::Prisma => vec![PRISMA],
            Layout::Drizzle | Layout::PgDump => Vec::new(),
        })
    }

    /// The SQL to run before the statement.
    pub(super) fn needed_by(&mut self, statement: &Statement<'_>) -> Option<String> {
        let mentions = |table: &str| {
            let in_code = statement.starts_with("do");
            statement.sql().contains(table)
                && (in_code || statement.positions().any(|at| statement.name(at).as_deref() == Some(table)))
        };
        let (table, columns) = self.0.swap_remove(self.0.iter().position(|(table, _)| mentions(table))?);
        (!statement.starts_with("create table")).then(|| format!("CREATE TABLE IF NOT EXISTS {table} ({columns})"))
    }
}

/// A temporary view is found before the catalog of the same name.
pub(super) const HIDE_NEIGHBOURS_TYPES: &str = "CREATE TEMPORARY VIEW pg_type AS SELECT * FROM pg_catalog.pg_type WHERE has_schema_privilege(typnamespace, 'USAGE')";
pub(super) const SHOW_ALL_TYPES: &str = "DROP VIEW pg_temp.pg_type";

/// PostgreSQL has no `CREATE TYPE IF NOT EXISTS`, so migrations look for themselves, and seldom in one schema only.
pub(super) fn looks_up_types(statement: &Statement<'_>) -> bool {
    let code = || statement.sql().to_ascii_lowercase();
    statement.starts_with("do") && code().contains("from pg_type") && !code().contains("view")
}
