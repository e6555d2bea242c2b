//! Makes roles, types and backup policies what a file says, in one transaction. A dry run is the same, rolled back.

mod file;
mod reconcile;

use tenantry_api_types::apply::{AppliedFile, FileToApply};
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_settings::toml_file::{self, Problem};

use self::reconcile::Reconciler;

pub async fn apply_file(catalog: &Catalog, file: FileToApply) -> Result<AppliedFile> {
    input::at_most(file.text.len(), toml_file::MAX_BYTES, "bytes in the file")?;
    let refuse = |problems: Vec<Problem>| {
        Error::problems("bad_file", toml_file::findings(format_args!("{:.200}", file.name), problems))
    };
    let entries = toml_file::parse(&file.text).map_err(|problem| refuse(vec![problem]))?;
    let (wanted, problems) = tokio::task::spawn_blocking(move || file::read(&entries)).await?;
    if !problems.is_empty() {
        return Err(refuse(problems));
    }
    let mut tx = catalog.db().begin().await?;
    let (changes, problems) = Reconciler::run(&mut tx, wanted, file.prune).await?;
    if !problems.is_empty() {
        return Err(refuse(problems));
    }
    if file.dry_run {
        tx.rollback().await?;
    } else {
        tx.commit().await?;
        catalog.upkeep_due.notify_one();
    }
    Ok(AppliedFile { changes, dry_run: file.dry_run })
}
