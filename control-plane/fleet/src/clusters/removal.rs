//! A cluster's row, while it is removed.

use sqlx::PgExecutor;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Result, Statement};

/// Marks the cluster as being removed, so that it gets no more placements.
pub async fn mark_removing(db: impl PgExecutor<'_>, name: &str) -> Result<()> {
    sqlx::query("UPDATE clusters SET removing = true WHERE name = lower($1)").bind(name).execute(db).await?;
    Ok(())
}

pub fn delete(cluster: ClusterId) -> Statement {
    sqlx::query("DELETE FROM clusters WHERE id = $1").bind(cluster)
}
