//! What the catalog says of a tenant's columns, as far as masking them depends on it.

use std::collections::HashMap;

use tenantry_tenant_schema::{Ident, Placement, literal};
use tokio_postgres::{Client, Row};

use crate::{Error, copy::relations};

pub(super) struct Column {
    pub schema: Ident,
    pub table: Ident,
    pub name: String,
    /// As a migration would write it.
    pub shown: String,
    pub type_name: String,
    pub comment: Option<String>,
    /// The type under its domains and one array. Empty for a composite or a range.
    pub base: String,
    pub is_array: bool,
    pub holds_text: bool,
    pub is_required: bool,
    /// The most characters that its type or a `CHECK` allows.
    pub width: usize,
    pub is_caseless: bool,
    pub is_unique: bool,
    /// For a generated column.
    pub computed_from: Option<Vec<usize>>,
    /// For a column of a partition key.
    pub partitions_by_hash: Option<bool>,
}

/// One column takes its rule from another. Both are positions in the list of columns.
pub(super) struct Link {
    pub child: usize,
    pub parent: usize,
    /// Otherwise the child's table is a partition or an heir of the parent's.
    pub is_foreign_key: bool,
}

pub(super) async fn read(admin: &Client, placement: &Placement) -> Result<(Vec<Column>, Vec<Link>), Error> {
    let sql = include_str!("columns.sql").replace("{home}", &literal(placement.schema.as_str()));
    let rows = relations(admin, placement, &sql).await?;
    let places: HashMap<(u32, i16), usize> =
        rows.iter().enumerate().map(|(place, row)| ((row.get("relation"), row.get("position")), place)).collect();
    let place = |relation: u32, position: i16| places.get(&(relation, position)).copied();
    let column = |row: &Row| {
        let inputs = |inputs: Vec<i16>| inputs.into_iter().filter_map(|at| place(row.get("relation"), at)).collect();
        Ok(Column {
            schema: Ident::new(row.get("schema"))?,
            table: Ident::new(row.get("table"))?,
            name: row.get("name"),
            shown: row.get("shown"),
            type_name: row.get("type"),
            comment: row.get("comment"),
            base: row.get("base"),
            is_array: row.get("is_array"),
            holds_text: row.get("holds_text"),
            is_required: row.get("is_required"),
            width: row.get::<_, Option<i32>>("width").map_or(usize::MAX, |width| width as usize),
            is_caseless: row.get("is_caseless"),
            is_unique: row.get("is_unique"),
            computed_from: row.get::<_, Option<_>>("computed_from").map(inputs),
            partitions_by_hash: row.get("partitions_by_hash"),
        })
    };
    let link = |row: &Row| {
        let (child, parent) = (place(row.get(0), row.get(1))?, place(row.get(2), row.get(3))?);
        (child != parent).then(|| Link { child, parent, is_foreign_key: row.get(4) })
    };
    let links = relations(admin, placement, include_str!("links.sql")).await?.iter().filter_map(link).collect();
    Ok((rows.iter().map(column).collect::<Result<_, Error>>()?, links))
}
