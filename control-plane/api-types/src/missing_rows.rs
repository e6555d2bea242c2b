//! Putting back only the rows that a tenant has lost.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use crate::{ids::BackupId, words::counted};

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct RowRestore {
    /// The backup's id. The newest if no source is given.
    #[schema(value_type = Option<Uuid>)]
    pub backup: Option<BackupId>,
    /// A moment in place of a backup, in RFC 3339 or as `10m ago`.
    pub at: Option<String>,
    /// The postgres:// URL of a copy of the tenant's cluster, to read the rows from. It needs the power `all`.
    #[schema(value_type = Option<String>)]
    pub from_server: Option<Secret>,
    /// Only these tables. All if empty.
    pub tables: Vec<String>,
    /// Only count the missing rows, and find the conflicts.
    pub dry_run: bool,
}

/// The output of a `restore-rows` job.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RowReport {
    /// The backup that was read, if it was one.
    #[schema(value_type = Option<Uuid>)]
    pub backup: Option<BackupId>,
    /// The moment that was read, if one was asked for.
    pub at: Option<DateTime<Utc>>,
    pub dry_run: bool,
    /// Each table that was compared.
    pub tables: Vec<TableRows>,
    pub not_covered: Vec<UncoveredTable>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct TableRows {
    pub table: String,
    /// The rows whose keys are gone.
    pub missing: u64,
    /// Those of them that were put back. 0 in a dry run.
    pub restored: u64,
    /// Those of them that conflict, and are not put back.
    pub left_out: u64,
    pub conflicts: Vec<RowConflict>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RowConflict {
    pub reason: String,
    pub rows: u64,
    /// The first five, each cut to 100 characters. Empty without the power `all`, and after an erasure.
    pub keys: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UncoveredTable {
    pub table: String,
    pub reason: String,
}

impl RowReport {
    /// The rows that were put back, or in a dry run would be.
    pub fn restorable(&self) -> u64 {
        self.tables.iter().map(|table| table.missing - table.left_out).sum()
    }

    pub fn left_out(&self) -> u64 {
        self.tables.iter().map(|table| table.left_out).sum()
    }

    pub fn summary(&self) -> String {
        let rows = counted(self.restorable(), "row");
        let done = if self.dry_run { format!("{rows} can be put back") } else { format!("Put back {rows}") };
        match (self.restorable(), self.left_out()) {
            (0, 0) => format!("No row is missing from the {} compared.", counted(self.tables.len(), "table")),
            (_, 0) => format!("{done}."),
            (_, left_out) => format!("{done}, leaving out {} with a conflict.", counted(left_out, "row")),
        }
    }
}

impl RowConflict {
    pub fn describe(&self) -> String {
        let cause = format!("{}, because {}", counted(self.rows, "row"), self.reason);
        if self.keys.is_empty() {
            return cause;
        }
        let more = if self.rows > self.keys.len() as u64 { ", …" } else { "" };
        format!("{cause}: ({}){more}", self.keys.join("), ("))
    }
}

/// Takes the tenant's data out of the output of a `restore-rows` job, which may hold its report at any depth.
pub fn remove_keys(output: &mut Value) {
    match output {
        Value::Array(items) => items.iter_mut().for_each(remove_keys),
        Value::Object(fields) => {
            fields.entry("keys").and_modify(|keys| *keys = Value::Array(Vec::new()));
            fields.values_mut().for_each(remove_keys);
        }
        _ => {}
    }
}
