//! The checks of clusters' archives: how each stands, and whether this server could replay it.

use tenantry_api_types::{
    archives::{Archive, Window},
    clusters::Cluster,
};
use tenantry_catalog::Result;
use tenantry_ops::archive::{check_programs, check_scratch};
use tokio::task::spawn_blocking;

use super::Part;
use crate::context::Context;

pub(super) async fn check(cx: &Context, cluster: &Cluster, archive: &Archive) -> Result<Part> {
    let mut part = Part::new(format!("archive {}", archive.name));
    match (archive.fault(), &archive.windows[..]) {
        (Some(_), _) => {}
        (None, []) => part.warn("no moment can be restored yet", "wait for its base backup"),
        (None, windows) => part.ok(format!("its window is {}", Window::describe(windows))),
    }
    for problem in &archive.problems {
        match problem.is_fault {
            true => part.fault(&problem.message, &problem.fix),
            false => part.warn(&problem.message, &problem.fix),
        }
    }
    let major = cluster.server_version.split(|c: char| !c.is_ascii_digit()).next().and_then(|major| major.parse().ok());
    if let Some(major) = major {
        match spawn_blocking(move || check_programs(major)).await? {
            Ok(_) => part.ok(format!("this server has PostgreSQL {major} to replay it")),
            Err(error) => {
                part.fault(error.to_string(), format!("install postgresql-{major} wherever `tenantry serve` runs"))
            }
        }
    }
    let folder = cx.settings.scratch_dir();
    let bytes = archive.largest_restore_bytes.unwrap_or(0).cast_unsigned();
    match spawn_blocking(move || check_scratch(&folder, bytes)).await? {
        Ok(()) => part.ok("its largest database fits in the scratch folder"),
        Err(error) => {
            part.fault(error.to_string(), "give TENANTRY_SCRATCH_DIR room for the largest database and its WAL")
        }
    }
    Ok(part)
}
