//! A file of roles, types and backup policies, and what applying it changes.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FileToApply {
    /// What errors call the file.
    pub name: String,
    /// Its TOML, of at most 1 MB.
    pub text: String,
    /// Within each part that the file has, remove what it leaves out.
    #[serde(default)]
    pub prune: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum PlannedAction {
    Add,
    Change,
    Remove,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PlannedChange {
    pub action: PlannedAction,
    /// `role`, `type`, `backups` or `tenant-backups`.
    pub kind: String,
    pub name: String,
    #[schema(value_type = Option<Object>)]
    pub before: Option<Value>,
    #[schema(value_type = Option<Object>)]
    pub after: Option<Value>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AppliedFile {
    pub changes: Vec<PlannedChange>,
    pub dry_run: bool,
}
