//! Removes the entries that are older than the retention, and puts back those that a backup has.

use std::time::Duration;

use serde_json::value::RawValue;
use sqlx::{PgConnection, types::Json};

use crate::{
    error::Result,
    schedules::{self, is_due},
};

const SCHEDULE: &str = "prune-audit-log";
const INTERVAL: Duration = Duration::from_secs(3600);
/// Entries deleted per run. It is bounded because other upkeep tasks wait for it.
const BATCH: i64 = 20_000;

/// Lets this transaction past the trigger that keeps the log append-only.
async fn allow_removal(tx: &mut PgConnection) -> Result<()> {
    sqlx::query("SELECT set_config('tenantry.audit_removal', 'on', true)").execute(tx).await?;
    Ok(())
}

/// Deletes one batch of entries older than `retention`, if that is due. Called by upkeep.
pub async fn prune(tx: &mut PgConnection, retention: Option<Duration>) -> Result<()> {
    let Some(retention) = retention else { return Ok(()) };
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
        schedules::make_due(tx, SCHEDULE).await?;
    }
    Ok(())
}

/// Restores `entries` at their positions. If any is missing, other entries in that range move to the end of the log.
pub async fn put_back(tx: &mut PgConnection, entries: &RawValue, (from, to): (i64, i64)) -> Result<()> {
    let make_room = "WITH saved AS (SELECT position, key FROM jsonb_populate_recordset(NULL::audit_log, $1)),
                     moved AS (
                         DELETE FROM audit_log WHERE position >= $2 AND position < $3 AND (position, key) NOT IN (TABLE saved)
                           AND EXISTS (TABLE saved EXCEPT SELECT position, key FROM audit_log WHERE position >= $2 AND position < $3)
                         RETURNING *)
                     INSERT INTO audit_log OVERRIDING USER VALUE SELECT * FROM moved ORDER BY position";
    let insert =
        "INSERT INTO audit_log OVERRIDING SYSTEM VALUE SELECT * FROM jsonb_populate_recordset(NULL::audit_log, $1)
                  ON CONFLICT DO NOTHING";
    allow_removal(tx).await?;
    sqlx::query(make_room).bind(Json(entries)).bind(from).bind(to).execute(&mut *tx).await?;
    sqlx::query(insert).bind(Json(entries)).execute(&mut *tx).await?;
    Ok(())
}
