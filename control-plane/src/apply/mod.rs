//! Makes roles, types and backup policies what a file says, in one transaction. A dry run is the same, rolled back.

mod file;
mod reconcile;

use std::sync::Arc;

use axum::extract::State;
use reconcile::Reconciler;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::{
    api::{Data, Json, Routes, input},
    app::App,
    error::{ApiError, Result},
    toml_file::{self, Problem},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(apply_file))
}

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

/// Make roles, types and backup policies what a TOML file says: all of it, or nothing
#[utoipa::path(post, path = "/v1/apply", tag = "fleet", responses((status = OK, body = Data<AppliedFile>)))]
async fn apply_file(State(app): State<Arc<App>>, Json(file): Json<FileToApply>) -> Result<Data<AppliedFile>> {
    input::at_most(file.text.len(), toml_file::MAX_BYTES, "bytes in the file")?;
    let refuse = |problems: Vec<Problem>| {
        ApiError::problems("bad_file", toml_file::findings(format_args!("{:.200}", file.name), problems))
    };
    let entries = toml_file::parse(&file.text).map_err(|problem| refuse(vec![problem]))?;
    let (wanted, problems) = tokio::task::spawn_blocking(move || file::read(&entries)).await?;
    if !problems.is_empty() {
        return Err(refuse(problems));
    }
    let mut tx = app.db().begin().await?;
    let (changes, problems) = Reconciler::run(&mut tx, wanted, file.prune).await?;
    if !problems.is_empty() {
        return Err(refuse(problems));
    }
    if file.dry_run {
        tx.rollback().await?;
    } else {
        tx.commit().await?;
        app.upkeep_due.notify_one();
    }
    Ok(AppliedFile { changes, dry_run: file.dry_run }.into())
}
