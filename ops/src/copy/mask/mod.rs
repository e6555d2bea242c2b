//! Masked copies. A [`Mask`] is what the `@mask` rules in columns' comments amount to, and a [`Masker`] applies it to
//! the rows on their way, so that no real value of a masked column reaches the destination.

mod columns;
mod resolve;
mod rule;
mod stream;
mod values;

use std::collections::{HashMap, HashSet};

pub(crate) use stream::Masker;
use tenantry_tenant_schema::{Ident, Placement};
use tokio_postgres::Client;

use self::{
    columns::{Column, Link},
    rule::Rule,
    values::Format,
};
use super::{Table, tables::short_name};
use crate::Error;

#[derive(Debug)]
enum Action {
    Keep,
    Null,
    Fixed(&'static str),
    Invent { format: Format, is_array: bool },
}

#[derive(Debug, Default)]
pub struct Mask {
    /// By qualified name, and then by column.
    tables: HashMap<String, HashMap<String, Action>>,
    /// The qualified names of the tables whose rows are left out.
    emptied: HashSet<String>,
    /// The tables and columns that are masked, by the names that digests have.
    changed: HashSet<(String, String)>,
    /// A masked column is hashed to choose a partition, so a row may belong in another.
    pub(super) repartitions: bool,
    /// What the copy lacks, for the operator.
    pub(super) omissions: Vec<String>,
}

impl Mask {
    /// Fails with every column that lacks a rule, or has one that cannot be followed.
    ///
    /// `admin` is in the placement's database, with only `pg_catalog` on its path.
    pub async fn read(admin: &Client, placement: &Placement) -> Result<Self, Error> {
        let (columns, links) = columns::read(admin, placement).await?;
        let is_supabase = placement.has_supabase_roles(admin).await?;
        let rules = resolve::rules(&columns, &links, &placement.schema, is_supabase).map_err(Error::Failed)?;
        let mut mask = Self::default();
        for ((column, rule), format) in columns.iter().zip(&rules).zip(formats(&columns, &links, &rules)) {
            let table = format!("{}.{}", column.schema, column.table);
            let action = match (*rule, format) {
                (Rule::NoRows, _) => {
                    mask.emptied.insert(table);
                    continue;
                }
                (Rule::Keep, _) => Action::Keep,
                (Rule::Fixed(value), _) => Action::Fixed(value),
                (_, Some(format)) => Action::Invent { format, is_array: column.is_array },
                (_, None) => Action::Null,
            };
            if *rule != Rule::Keep {
                let name = short_name(placement, column.schema.as_str(), column.table.as_str());
                mask.changed.insert((name, column.name.clone()));
                mask.repartitions |= column.partitions_by_hash.is_some();
            }
            mask.tables.entry(table).or_default().insert(column.name.clone(), action);
        }
        // Their columns take no comment of the tenant's.
        let of_extensions =
            "SELECT nspname::text, relname::text FROM pg_extension JOIN pg_class c ON c.oid = ANY (extconfig)
                             JOIN pg_namespace n ON n.oid = relnamespace";
        for row in admin.query_typed(of_extensions, &[]).await? {
            mask.emptied.insert(format!("{}.{}", Ident::new(row.get(0))?, Ident::new(row.get(1))?));
        }
        let large_objects = "SELECT FROM pg_largeobject_metadata LIMIT 1";
        if placement.host.is_none() && !admin.query_typed(large_objects, &[]).await?.is_empty() {
            mask.omissions.push("large objects take no rule, so they are empty in the masked copy".into());
        }
        Ok(mask)
    }

    /// Whether the source's table has no rows in the copy.
    pub(super) fn empties(&self, table: &Table) -> bool {
        self.emptied.contains(&table.qualified)
    }

    /// The table, of the source or of the copy, with only the columns that are the same in both.
    pub(super) fn kept_part(&self, table: &Table) -> Table {
        let mut table = table.clone();
        table.columns.retain(|column| !self.changed.contains(&(table.name.clone(), column.name.as_str().to_owned())));
        table
    }
}

/// For each column whose values are made up. Those that are linked get one format, so equal values stay equal.
fn formats(columns: &[Column], links: &[Link], rules: &[Rule]) -> Vec<Option<Format>> {
    let own = |(group, column): (usize, &Column)| {
        let (form, is_padded) = (rules[group].form(column)?, column.base == "bpchar");
        let Column { width, is_caseless, is_unique, .. } = *column;
        Some(Format { group, form, width, is_caseless, is_padded, is_unique })
    };
    let mut formats: Vec<_> = columns.iter().enumerate().map(own).collect();
    for input in
        columns.iter().filter(|column| column.is_unique).filter_map(|column| column.computed_from.as_ref()).flatten()
    {
        formats[*input] = formats[*input].map(|format| Format { is_unique: true, ..format });
    }
    let mut is_settled = false;
    while !is_settled {
        is_settled = true;
        for link in links {
            let (Some(child), Some(parent)) = (formats[link.child], formats[link.parent]) else { continue };
            let shared = |form| Format {
                group: child.group.min(parent.group),
                form,
                width: child.width.min(parent.width),
                is_caseless: child.is_caseless || parent.is_caseless,
                is_padded: child.is_padded || parent.is_padded,
                is_unique: child.is_unique || parent.is_unique,
            };
            for (at, format) in [(link.child, child), (link.parent, parent)] {
                formats[at] = Some(shared(format.form));
                is_settled &= formats[at] == Some(format);
            }
        }
    }
    formats
}
