//! All tenants at once: their versions, their drift, and queries of their data.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::{
    ids::BackupId,
    rollouts::{FailureGroup, Rollout},
};

/// Some of the active and suspended tenants, or all of them.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Selection {
    /// Only these tenants
    pub tenants: Vec<String>,
    /// Only tenants with this label
    pub label: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FleetStatus {
    /// The version that new tenants get.
    pub version: Option<String>,
    /// Active and suspended tenants by version, newest first.
    pub versions: Vec<VersionCount>,
    /// Why tenants did not reach their last release.
    pub failures: Vec<FailureGroup>,
    /// The first of `rollouts`.
    pub rollout: Option<Rollout>,
    /// The rollouts that have not ended: at most one for each line.
    #[serde(default)]
    pub rollouts: Vec<Rollout>,
    /// The lines of migrations other than the default one.
    #[serde(default)]
    pub lines: Vec<LineStatus>,
    /// How many active and suspended tenants lack a migration that new tenants get.
    #[serde(default)]
    pub behind: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LineStatus {
    pub name: String,
    /// The version that new tenants get.
    pub version: Option<String>,
    pub versions: Vec<VersionCount>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
pub struct VersionCount {
    pub version: Option<String>,
    pub tenants: i64,
    pub pinned: i64,
    pub failed: i64,
    /// As of the last check.
    pub drifted: i64,
}

/// The output of a `check-drift` job.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct DriftReport {
    pub checked: i64,
    pub drifted: Vec<Drifted>,
    pub unchecked: Vec<Unchecked>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Drifted {
    pub slug: String,
    pub differences: Vec<String>,
    pub checked_at: DateTime<Utc>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Unchecked {
    pub slug: String,
    pub reason: String,
}

#[derive(Serialize, Deserialize, ToSchema, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DriftPattern {
    /// A name of up to 200 characters, in which `*` stands for any text and `?` for one character.
    pub pattern: String,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct FixOptions {
    /// Back the tenant up and run the statements, instead of only listing them.
    pub apply: bool,
    /// Also drop unexpected tables, columns, sequences and schemas, and change columns' types.
    pub allow_data_loss: bool,
}

/// The output of a `fix-drift` job.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct DriftFix {
    pub slug: String,
    /// For the tenant's owner, in one transaction.
    pub statements: Vec<String>,
    /// The differences whose statements lose data.
    pub losses: Vec<String>,
    /// The differences that have no statements.
    pub left: Vec<Unfixed>,
    /// Whether the statements have been run.
    pub applied: bool,
    /// The backup that was made before.
    #[schema(value_type = Option<uuid::Uuid>)]
    pub backup_id: Option<BackupId>,
    /// What a check found at the end.
    pub differences: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Unfixed {
    pub difference: String,
    pub reason: String,
    /// Whether `allowDataLoss` is what it takes.
    pub loses_data: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FleetQuery {
    /// One statement.
    pub sql: String,
    #[serde(default)]
    pub selection: Selection,
    /// For each tenant. 30 seconds if absent.
    pub timeout_ms: Option<u32>,
}

/// One line of the answer.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum QueryLine {
    /// The rows that follow are this tenant's.
    Tenant {
        slug: String,
        columns: Vec<String>,
    },
    Row(Vec<Box<RawValue>>),
    Failure {
        slug: String,
        message: String,
    },
    /// The last line. Without it the answer was cut off.
    End {
        tenants: usize,
    },
}

impl QueryLine {
    pub fn text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default() + "\n"
    }
}
