//! The report of a split, which accounts for every row of the source.

use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub tables: Vec<TableReport>,
    pub crossings: Vec<Crossing>,
    /// Why the split cannot go ahead, each with what to do.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

/// What becomes of a table's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fate {
    /// Each goes to its tenant.
    Split,
    /// Every tenant gets them all.
    Reference,
    /// Each goes to the tenants that refer to it.
    WhereReferenced,
    Excluded,
    NotInRelease,
}

/// `rows` is the sum of `owned`, `shared`, `unlisted`, `unowned` and `leftOut`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TableReport {
    pub name: String,
    pub fate: Fate,
    /// The columns that decide a row's tenant.
    pub through: Vec<String>,
    /// Null for a table that is left out and cannot be read.
    pub rows: Option<i64>,
    /// Rows that go to their own tenant.
    pub owned: i64,
    /// Rows that go to every tenant.
    pub shared: i64,
    /// Rows of tenants that the query does not list.
    pub unlisted: i64,
    pub unowned: i64,
    pub left_out: i64,
    /// The primary keys of the first few rows with no owner.
    pub unowned_examples: Vec<String>,
}

/// Rows that refer to rows which their tenant does not get.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Crossing {
    pub table: String,
    pub columns: String,
    pub refers_to: String,
    pub rows: i64,
    /// The primary keys of the first few.
    pub examples: Vec<String>,
}
