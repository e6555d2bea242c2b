//! Filling materialized views. One may read another through a function, which no catalog records.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::{Ident, Placement, array_text, literal};
use tokio_postgres::Client;

use super::relations;
use crate::Error;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct View {
    /// `None` is the tenant's own.
    pub(super) schema: Option<Ident>,
    pub(super) name: Ident,
    pub(super) filled: bool,
}

impl View {
    /// Oldest first.
    pub(crate) async fn read(session: &Client, placement: &Placement) -> Result<Vec<Self>, Error> {
        let sql = "SELECT nspname::text, relname::text, relispopulated FROM own WHERE relkind = 'm' ORDER BY oid";
        let view = |row: &tokio_postgres::Row| {
            let schema = Some(Ident::new(row.get(0))?).filter(|schema| *schema != placement.schema);
            Ok(Self { schema, name: Ident::new(row.get(1))?, filled: row.get(2) })
        };
        relations(session, placement, sql).await?.iter().map(view).collect()
    }

    /// One statement that leaves each of `views` freshly filled, or empty. `home` is the tenant's schema.
    pub(crate) fn refresh_sql(views: &[Self], home: &Ident) -> Option<String> {
        let list = |only_filled: bool| {
            let views = views.iter().filter(|view| view.filled || !only_filled);
            let names: Vec<_> =
                views.map(|view| format!("{}.{}", view.schema.as_ref().unwrap_or(home), view.name)).collect();
            literal(&array_text(names.iter().map(String::as_str)))
        };
        let body = format!(
            "DECLARE views regclass[] := {}; wanted regclass[] := {};\n{}",
            list(false),
            list(true),
            include_str!("refresh.sql")
        );
        (!views.is_empty()).then(|| format!("DO {}", literal(&body)))
    }
}
