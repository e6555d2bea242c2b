//! The rows that an extension marks as configuration, such as PostGIS's custom coordinate systems.
//!
//! The tenant's owner may not write them, so they are stored outside the archive and the admin inserts them.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Cluster, Placement};
use tokio_postgres::{Client, types::Type};

use super::Origin;
use crate::Error;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct ExtensionTable {
    extension: String,
    /// Without its schema, which may differ in a copy.
    name: String,
    /// Each as JSON, sorted. A sequence has one.
    rows: Vec<String>,
}

/// Where such a table is on one server.
struct Place {
    qualified: String,
    /// The extension's own `WHERE` clause, if only some rows are configuration.
    filter: String,
    is_sequence: bool,
}

impl ExtensionTable {
    pub(super) async fn read(admin: &Client) -> Result<Vec<Self>, Error> {
        Ok(Self::find(admin).await?.into_iter().map(|(table, _)| table).collect())
    }

    /// `None` if it has none.
    pub(super) fn describe_rows(&self) -> Option<String> {
        (!self.rows.is_empty())
            .then(|| format!("the source's rows of {}, of the extension {}", self.name, self.extension))
    }

    async fn find(admin: &Client) -> Result<Vec<(Self, Place)>, Error> {
        let sql = "SELECT extname::text, relname::text, c.oid::regclass::text, condition, relkind = 'S'
                   FROM pg_extension, unnest(extconfig, extcondition) AS config (id, condition) JOIN pg_class c ON c.oid = id
                   WHERE relkind IN ('r', 'S') ORDER BY c.oid";
        let mut tables = Vec::new();
        for row in admin.query_typed(sql, &[]).await? {
            let place = Place { qualified: row.get(2), filter: row.get(3), is_sequence: row.get(4) };
            let Place { qualified, filter, .. } = &place;
            let columns = if place.is_sequence { "last_value, is_called" } else { "*" };
            let sql = format!("SELECT to_jsonb(t.*)::text FROM (SELECT {columns} FROM ONLY {qualified} {filter}) AS t");
            let mut rows: Vec<String> = admin.query_typed(&sql, &[]).await?.iter().map(|row| row.get(0)).collect();
            rows.sort();
            tables.push((Self { extension: row.get(0), name: row.get(1), rows }, place));
        }
        Ok(tables)
    }

    /// Makes the table, which holds `present`, hold these rows. In a host database no row is deleted, since other
    /// tenants share the table.
    async fn write(&self, admin: &Client, present: &Self, place: &Place, is_shared: bool) -> Result<(), Error> {
        let Place { qualified, filter, .. } = place;
        let run = async |sql: String, of: &Self, unless_in: &Self| {
            let rows: Vec<_> = of.rows.iter().filter(|row| unless_in.rows.binary_search(row).is_err()).collect();
            if rows.is_empty() {
                return Ok(());
            }
            admin.query_typed(&sql, &[(&rows, Type::TEXT_ARRAY)]).await.map(drop)
        };
        if place.is_sequence {
            let advance = format!(
                "SELECT setval(s.tableoid, wanted.last_value, wanted.is_called)
                 FROM {qualified} s, jsonb_to_record($1[1]::jsonb) AS wanted (last_value bigint, is_called boolean)
                 WHERE (wanted.last_value, wanted.is_called) > (s.last_value, s.is_called)"
            );
            return Ok(run(advance, self, present).await?);
        }
        if !is_shared {
            let delete = format!(
                "DELETE FROM ONLY {qualified} t
                 WHERE ctid IN (SELECT ctid FROM ONLY {qualified} {filter}) AND to_jsonb(t.*)::text = ANY ($1)"
            );
            run(delete, present, self).await?;
        }
        let insert = format!(
            "INSERT INTO {qualified} OVERRIDING SYSTEM VALUE
             SELECT added.* FROM unnest($1) AS given (row), jsonb_populate_record(NULL::{qualified}, given.row::jsonb) AS added"
        );
        Ok(run(insert, self, present).await?)
    }
}

impl Origin {
    /// Copies the configuration rows of the extensions that the target has.
    pub async fn carry_extension_rows(&self, cluster: &Cluster, target: &Placement) -> Result<(), Error> {
        let Some(traits) = self.traits.as_ref().filter(|traits| !traits.extension_tables.is_empty()) else {
            return Ok(());
        };
        let admin = cluster.admin_in(target.database()).await?;
        admin.batch_execute("BEGIN").await?;
        for (present, place) in ExtensionTable::find(&admin).await? {
            let same = |table: &&ExtensionTable| (&table.extension, &table.name) == (&present.extension, &present.name);
            let Some(table) = traits.extension_tables.iter().find(same) else { continue };
            table.write(&admin, &present, &place, target.host.is_some()).await.map_err(|error| match error {
                error if error.is_transient() => error,
                error => Error::Failed(format!(
                    "the copy would lack rows of the table {} of the extension {}: {error}",
                    table.name, table.extension
                )),
            })?;
        }
        Ok(admin.batch_execute("COMMIT").await?)
    }
}
