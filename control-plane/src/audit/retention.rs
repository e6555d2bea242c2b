//! Removes the entries that are older than the retention, and records that in the log itself.

use std::time::Duration;

use sqlx::PgConnection;

use crate::{app::App, error::Result, upkeep::is_due};

const SCHEDULE: &str = "prune-audit-log";
const INTERVAL: Duration = Duration::from_secs(3600);
/// Upkeep's other chores wait for one batch.
const BATCH: i64 = 20_000;

/// Lets this transaction past the trigger that keeps the log append-only.
pub(super) async fn allow_removal(tx: &mut PgConnection) -> Result<()> {
    sqlx::query("SELECT set_config('tenantry.audit_removal', 'on', true)").execute(tx).await?;
    Ok(())
}

/// A chore of upkeep.
pub async fn prune(app: &App, tx: &mut PgConnection) -> Result<()> {
    let Some(retention) = app.settings.access.audit_retention else { return Ok(()) };
    if !is_due(tx, SCHEDULE, INTERVAL).await? {
        return Ok(());
    }
    allow_removal(tx).await?;
    // Positions follow time closely, so the oldest entries are found with no index on it.
    let sql = "WITH removed AS (
                   DELETE FROM audit_log
                   WHERE position IN (SELECT position FROM audit_log ORDER BY position LIMIT $2) AND at < now() - $1 RETURNING at)
               INSERT INTO audit_log (key, actor, action, target, request_id, details)
               SELECT $3, 'tenantry', 'prune_audit_log', 'platform', $3::text,
                      jsonb_build_object('removed', count(*), 'oldest', min(at), 'newest', max(at), 'retention', $4)
               FROM removed HAVING count(*) > 0
               RETURNING (details->'removed')::bigint";
    let prune = sqlx::query_scalar(sql).bind(retention).bind(BATCH).bind(uuid::Uuid::new_v4());
    let removed: Option<i64> =
        prune.bind(humantime::format_duration(retention).to_string()).fetch_optional(&mut *tx).await?;
    if removed.is_some_and(|removed| removed > BATCH / 2) {
        sqlx::query("UPDATE schedules SET last_run_at = '-infinity' WHERE name = $1")
            .bind(SCHEDULE)
            .execute(tx)
            .await?;
    }
    Ok(())
}
