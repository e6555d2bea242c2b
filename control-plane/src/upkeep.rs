//! Looks at the catalog once a second, and starts the jobs that are due.

use std::{sync::Arc, time::Duration};

use metrics_exporter_prometheus::PrometheusHandle;
use sqlx::PgConnection;
use tokio::time::timeout;

use crate::{app::App, backups, catalog::Lock, error::Result, fleet, placements, tenants};

const KEEP_JOBS: Duration = Duration::from_secs(30 * 24 * 3600);

pub async fn run(app: Arc<App>, metrics: PrometheusHandle) {
    loop {
        match once(&app).await {
            Err(error) if !error.is("catalog_unavailable") => tracing::error!(%error, "upkeep failed"),
            _ => metrics.run_upkeep(),
        }
        let _ = timeout(Duration::from_secs(1), app.upkeep_due.notified()).await;
    }
}

async fn once(app: &App) -> Result<()> {
    let mut tx = app.db().begin().await?;
    Lock::Upkeep.take(&mut tx).await?;
    placements::restock(app, &mut tx).await?;
    tenants::purge_expired(&mut tx).await?;
    backups::start_due(app, &mut tx).await?;
    if is_due(&mut tx, "drift", app.settings.drift_interval).await? {
        fleet::check_drift_soon(&mut tx).await?;
    }
    if is_due(&mut tx, "forget-jobs", Duration::from_secs(3600)).await? {
        let forget = "DELETE FROM jobs j WHERE finished_at < now() - $1
                      AND NOT EXISTS (SELECT FROM placements WHERE job_id = j.id) AND NOT EXISTS (SELECT FROM hosts WHERE job_id = j.id)";
        sqlx::query(forget).bind(KEEP_JOBS).execute(&mut *tx).await?;
    }
    Ok(tx.commit().await?)
}

/// True once in each `interval`, however many processes ask. The first interval starts with the first question.
pub async fn is_due(tx: &mut PgConnection, name: &str, interval: Duration) -> Result<bool> {
    let sql = "WITH first AS (INSERT INTO schedules VALUES ($1, now()) ON CONFLICT DO NOTHING)
               UPDATE schedules SET last_run_at = now() WHERE name = $1 AND last_run_at <= now() - $2";
    Ok(!interval.is_zero() && sqlx::query(sql).bind(name).bind(interval).execute(tx).await?.rows_affected() > 0)
}
