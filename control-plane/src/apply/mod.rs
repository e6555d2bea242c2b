//! Makes roles, types and backup policies what a file says, in one transaction. A dry run is the same, rolled back.

mod file;
mod reconcile;

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::apply::{AppliedFile, FileToApply};
use tenantry_settings::toml_file::{self, Problem};
use utoipa_axum::routes;

use self::reconcile::Reconciler;
use crate::{
    api::{Data, Json, Routes, input},
    app::App,
    error::{ApiError, Result},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(apply_file))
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
