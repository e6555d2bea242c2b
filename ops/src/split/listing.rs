//! The operator's query, which lists the tenants.

use std::collections::HashSet;

use tenantry_tenant_schema::{Ident, explain, sql::statements};
use tokio_postgres::Client;

use crate::Error;

const MAX_TENANTS: usize = 10_000;
const MAX_VALUE_CHARS: usize = 1000;
const COLUMNS: [&str; 8] = ["key", "tenant_id", "slug", "name", "by", "isolation", "region", "cluster"];

/// One row of the query.
#[derive(Clone, Debug)]
pub struct Listed {
    pub key: String,
    /// Its id elsewhere: the column `tenant_id`, or the key if there is no such column.
    pub id: Option<String>,
    pub slug: String,
    pub name: Option<String>,
    /// Which of the tenant columns holds its key, by position.
    pub by: Option<usize>,
    pub isolation: Option<String>,
    pub region: Option<String>,
    pub cluster: Option<String>,
}

pub(super) struct Listing {
    /// It yields [`COLUMNS`], as text.
    sql: String,
    /// The tables that it reads.
    pub reads: Vec<u32>,
    /// The table and the column that the key comes from, if it comes from one unchanged.
    pub key_origin: Option<(u32, i16)>,
}

fn failed(error: tokio_postgres::Error) -> Error {
    match error.as_db_error() {
        Some(_) => Error::Failed(format!("the query for the tenants failed: {}", explain(&error))),
        None => error.into(),
    }
}

impl Listing {
    /// Has the source parse the query, and does not run it.
    pub(super) async fn prepare(session: &Client, query: &str) -> Result<Self, Error> {
        let found: Vec<_> = statements(query).map(|statement| statement.sql()).collect();
        let [query] = found[..] else {
            return Err(Error::Failed("give one query for the tenants, such as SELECT id, slug FROM accounts".into()));
        };
        session.batch_execute("BEGIN READ ONLY; SET LOCAL lock_timeout = '60s'").await?;
        let statement = session.prepare(query).await.map_err(failed)?;
        let locked = "SELECT relation FROM pg_locks WHERE pid = pg_backend_pid() AND relation IS NOT NULL";
        let reads = session.query_typed(locked, &[]).await?.iter().map(|row| row.get(0)).collect();
        session.batch_execute("ROLLBACK").await?;

        let columns = statement.columns();
        if columns.len() < 2 {
            return Err(Error::Failed("the query for the tenants must yield two columns: a key and a slug".into()));
        }
        let named = |name: &str| columns.iter().position(|column| column.name() == name);
        let key = named("key").unwrap_or(usize::from(named("slug") == Some(0) && columns[1].name() != "slug"));
        let slug = named("slug").filter(|at| *at != key).unwrap_or(usize::from(key == 0));
        let list = COLUMNS.map(|name| match name {
            "key" => Some(key),
            "tenant_id" => named(name).or(Some(key)),
            "slug" => Some(slug),
            _ => named(name).filter(|at| ![key, slug].contains(at)),
        });
        let list = list.map(|at| at.map_or("NULL".into(), |at| format!("left(c{at}::text, {MAX_VALUE_CHARS} + 1)")));
        let aliases: Vec<_> = (0..columns.len()).map(|at| format!("c{at}")).collect();
        Ok(Self {
            sql: format!(
                "SELECT {} FROM ({query}) AS listed ({}) LIMIT {MAX_TENANTS} + 1",
                list.join(", "),
                aliases.join(", ")
            ),
            reads,
            key_origin: columns[key].table_oid().zip(columns[key].column_id()),
        })
    }

    pub(super) async fn run(&self, session: &Client, by: &[Ident]) -> Result<Vec<Listed>, Error> {
        let refuse = |what: String| Error::Failed(format!("the query for the tenants yields {what}"));
        let rows = session.query_typed(&self.sql, &[]).await.map_err(failed)?;
        if rows.is_empty() {
            return Err(refuse("no row".into()));
        }
        if rows.len() > MAX_TENANTS {
            return Err(refuse(format!("over {MAX_TENANTS} rows: split them in several runs, each with a WHERE")));
        }
        let mut tenants = Vec::new();
        let mut taken = HashSet::new();
        for row in rows {
            let values: [Option<String>; 8] = std::array::from_fn(|at| row.get(at));
            if values.iter().flatten().any(|value| value.chars().count() > MAX_VALUE_CHARS) {
                return Err(refuse(format!("a value of over {MAX_VALUE_CHARS} characters")));
            }
            let [key, id, slug, name, column, isolation, region, cluster] = values;
            let key = key.ok_or_else(|| refuse("a key that is null".into()))?;
            let slug = slug.ok_or_else(|| refuse(format!("no slug for the key {key:?}")))?;
            let position = |column: String| {
                let position = by.iter().position(|other| other.as_str() == column);
                position.ok_or_else(|| refuse(format!("{column:?} as `by`, which is not a column of --by")))
            };
            let tenant =
                Listed { by: column.map(position).transpose()?, key, id, slug, name, isolation, region, cluster };
            if !tenant.owners(by.len()).all(|owner| taken.insert(owner)) {
                let help = if by.len() > 1 { ": add a column `by` that names each key's column" } else { "" };
                return Err(refuse(format!("the key {:?} twice{help}", tenant.key)));
            }
            tenants.push(tenant);
        }
        Ok(tenants)
    }
}

impl Listed {
    /// What the owner of its rows may be. An owner is the position of a tenant column, a colon, and a key.
    pub(super) fn owners(&self, columns: usize) -> impl Iterator<Item = String> {
        (0..columns).filter(|at| self.by.is_none_or(|by| by == *at)).map(|at| format!("{at}:{}", self.key))
    }
}
