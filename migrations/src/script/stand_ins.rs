//! Stand-ins for what a migration expects to find: an empty history table of its own tool, and catalogs with no
//! other tenant's objects in them.

use tenantry_tenant_schema::sql::Statement;

use super::anywhere;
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

/// How a system catalog's row leads to a schema, and by which column.
#[derive(Clone, Copy)]
enum SchemaLink {
    Schema(&'static str),
    SchemaName,
    Table(&'static str),
    Type(&'static str),
}

/// The catalogs in which migrations look for an object by its name. `information_schema` hides others' objects by itself.
const CATALOGS: [(&str, SchemaLink); 12] = [
    ("pg_type", SchemaLink::Schema("typnamespace")),
    ("pg_constraint", SchemaLink::Schema("connamespace")),
    ("pg_class", SchemaLink::Schema("relnamespace")),
    ("pg_proc", SchemaLink::Schema("pronamespace")),
    ("pg_collation", SchemaLink::Schema("collnamespace")),
    ("pg_indexes", SchemaLink::SchemaName),
    ("pg_tables", SchemaLink::SchemaName),
    ("pg_sequences", SchemaLink::SchemaName),
    ("pg_policies", SchemaLink::SchemaName),
    ("pg_policy", SchemaLink::Table("polrelid")),
    ("pg_trigger", SchemaLink::Table("tgrelid")),
    ("pg_enum", SchemaLink::Type("enumtypid")),
];

impl SchemaLink {
    /// Whether the tenant may use that schema.
    fn sql(self) -> String {
        let usable = |column: &str| format!("has_schema_privilege({column}, 'USAGE')");
        let among = |column: &str, key: &str, catalog: &str, schema: &str| {
            format!("{column} IN (SELECT {key} FROM pg_catalog.{catalog} WHERE {})", usable(schema))
        };
        match self {
            Self::Schema(column) => usable(column),
            Self::SchemaName => among("schemaname", "nspname", "pg_namespace", "oid"),
            Self::Table(column) => among(column, "oid", "pg_class", "relnamespace"),
            Self::Type(column) => among(column, "oid", "pg_type", "typnamespace"),
        }
    }
}

/// The catalogs that a `DO` block reads. PostgreSQL has no `IF NOT EXISTS` for a type or a constraint, so migrations look
/// for themselves, and seldom in one schema only.
#[derive(Default)]
pub(super) struct Lookups {
    /// Those that a temporary view, which is found before the catalog of its name, can stand in for.
    shadowed: Vec<(&'static str, SchemaLink)>,
    /// It reads one that shows the neighbours' objects, and names no schema.
    pub sees_neighbours: bool,
    /// It did under tenantry 0.1.0, which shadowed only `pg_type`, and no longer does.
    pub saw_neighbours: bool,
}

impl Lookups {
    pub(super) fn of(statement: &Statement<'_>, in_transaction: bool) -> Self {
        if !statement.starts_with("do") {
            return Self::default();
        }
        let code = statement.sql().to_ascii_lowercase();
        let has = |words: &str| anywhere(statement, &|code, at| code.has_at(at, words));
        let names_schema =
            ["regclass", "regtype", "namespace", "current_schema"].iter().any(|word| code.contains(word));
        let mut lookups = Self::default();
        for (name, link) in CATALOGS.into_iter().filter(|(name, _)| code.contains(name) && has(name)) {
            // A view that reads a temporary one is temporary too, and a view has neither its catalog's id nor `tableoid`.
            let can_shadow = in_transaction && !has("view|tableoid") && !code.contains(&format!("'{name}'"));
            let is_qualified = has(&format!("pg_catalog . {name}"));
            lookups.shadowed.extend(can_shadow.then_some((name, link)));
            lookups.sees_neighbours |= !names_schema && (is_qualified || !can_shadow);
            lookups.saw_neighbours |= !names_schema && can_shadow && !is_qualified && name != "pg_type";
        }
        lookups
    }

    /// What runs before the block, and after it.
    pub(super) fn shadow_sql(&self) -> Option<[String; 2]> {
        let statements = |(name, link): &(&str, SchemaLink)| {
            let own = if *name == "pg_class" { " AND (relkind, relpersistence) <> ('v', 't')" } else { "" };
            let create =
                format!("CREATE TEMPORARY VIEW {name} AS SELECT * FROM pg_catalog.{name} WHERE {}{own}", link.sql());
            (create, format!("DROP VIEW pg_temp.{name}"))
        };
        let (before, after): (Vec<_>, Vec<_>) = self.shadowed.iter().map(statements).unzip();
        (!before.is_empty()).then(|| [before.join("; "), after.join("; ")])
    }
}
