//! A cluster's row, while it is removed.

use sqlx::PgExecutor;
use tenantry_catalog::{Result, Statement};
use uuid::Uuid;

/// It gets no more placements.
pub async fn mark_removing(db: impl PgExecutor<'_>, name: &str) -> Result<()> {
    sqlx::query("UPDATE clusters SET removing = true WHERE name = lower($1)").bind(name).execute(db).await?;
    Ok(())
}

pub fn delete(cluster: Uuid) -> Statement {
    sqlx::query("DELETE FROM clusters WHERE id = $1").bind(cluster)
}
