//! When periodic work last ran, so that processes take turns at it.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor};

use crate::error::Result;

pub const CATALOG_BACKUP: &str = "catalog-backup";

/// True once in each `interval` across all processes, and records the run. The first call starts the first interval.
pub async fn is_due(tx: &mut PgConnection, name: &str, interval: Duration) -> Result<bool> {
    let sql = "WITH first AS (INSERT INTO schedules VALUES ($1, now()) ON CONFLICT DO NOTHING)
               UPDATE schedules SET last_run_at = now() WHERE name = $1 AND last_run_at <= now() - $2";
    Ok(!interval.is_zero() && sqlx::query(sql).bind(name).bind(interval).execute(tx).await?.rows_affected() > 0)
}

/// Makes the next [`is_due`] true.
pub async fn make_due(tx: &mut PgConnection, name: &str) -> Result<()> {
    sqlx::query("UPDATE schedules SET last_run_at = '-infinity' WHERE name = $1").bind(name).execute(tx).await?;
    Ok(())
}

/// Writes a row, to find out whether the catalog takes writes.
pub async fn try_write(db: impl PgExecutor<'_>) -> Result<()> {
    let sql = "INSERT INTO schedules VALUES ('doctor', now()) ON CONFLICT (name) DO UPDATE SET last_run_at = now()";
    sqlx::query(sql).execute(db).await?;
    Ok(())
}
