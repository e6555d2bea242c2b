//! The fleet's patterns for the objects that applications make, which are not drift.

use sqlx::{PgConnection, PgExecutor};
use tenantry_catalog::{Error, Lock, Result, Table, input, table};

pub const TABLE: Table = table!("drift_patterns");
const MAX_PATTERNS: usize = 200;
const MAX_LENGTH: usize = 200;

pub async fn list(db: impl PgExecutor<'_>) -> Result<Vec<String>> {
    Ok(sqlx::query_scalar("SELECT pattern FROM drift_patterns ORDER BY pattern").fetch_all(db).await?)
}

pub async fn add(tx: &mut PgConnection, pattern: &str) -> Result<()> {
    let pattern = input::line("a pattern", pattern, MAX_LENGTH)?;
    if pattern.chars().all(|letter| "*?.".contains(letter)) {
        return Err(Error::invalid(
            "bad_pattern",
            format!("{} would hide every unexpected object", input::shown(&pattern)),
        )
        .help("give a part of the name, as in 'events_20*'"));
    }
    if pattern.contains('%') {
        let message = format!("{} has a %, which is no wildcard here", input::shown(&pattern));
        return Err(Error::invalid("bad_pattern", message).help("write * for any text, and ? for one character"));
    }
    Lock::DriftPatterns.take(tx).await?;
    sqlx::query("INSERT INTO drift_patterns VALUES ($1) ON CONFLICT DO NOTHING")
        .bind(pattern)
        .execute(&mut *tx)
        .await?;
    input::at_most(list(tx).await?.len(), MAX_PATTERNS, "patterns")
}

pub async fn remove(tx: &mut PgConnection, pattern: &str) -> Result<()> {
    let pattern = input::line("a pattern", pattern, MAX_LENGTH)?;
    let removed = sqlx::query("DELETE FROM drift_patterns WHERE pattern = $1").bind(&pattern).execute(&mut *tx).await?;
    if removed.rows_affected() == 0 {
        return Err(Error::not_found("pattern", pattern).help("see `tenantry drift ignore list`"));
    }
    Ok(())
}
