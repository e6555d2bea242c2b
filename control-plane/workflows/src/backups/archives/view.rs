//! Archives as operators see them.

use sqlx::PgExecutor;
use tenantry_api_types::archives::Archive;
use tenantry_catalog::{Error, ErrorKind, Result};

/// All archives, or those of the clusters with this name. One that is turned off is listed while it holds anything.
async fn read(db: impl PgExecutor<'_>, name: Option<&str>) -> Result<Vec<Archive>> {
    Ok(sqlx::query_as(include_str!("view.sql")).bind(name).fetch_all(db).await?)
}

pub async fn list(db: impl PgExecutor<'_>) -> Result<Vec<Archive>> {
    read(db, None).await
}

/// A name means the present cluster's, before that of one that was removed.
pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Archive> {
    read(db, Some(name)).await?.into_iter().next().ok_or_else(|| {
        Error::new(ErrorKind::NotFound, "no_archive", format!("no cluster {name} has an archive"))
            .help(format!("start one with `tenantry cluster archive {name} --keep 7d`"))
    })
}
