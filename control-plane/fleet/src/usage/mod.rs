//! What each tenant uses, by UTC day: its requests, as routers report them, and the size of its storage.

mod read;
mod sizes;

pub use read::{Recent, of_tenant, totals};
pub use sizes::measure;
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::usage::MAX_DAYS;
use tenantry_catalog::Result;
use tenantry_protocol::UsageReport;

/// Adds a router's counts, unless this report has been added before.
pub async fn record(db: impl PgExecutor<'_>, report: &UsageReport) -> Result<()> {
    // Every writer of `usage` goes in the order of its key, so that none deadlocks with another.
    let sql = "WITH fresh AS (
                   INSERT INTO usage_reports AS last VALUES ($1, $2)
                   ON CONFLICT (holder) DO UPDATE SET number = $2, received_at = now() WHERE last.number < $2 RETURNING 1)
               INSERT INTO usage (tenant_id, day, slug, requests)
               SELECT tenant, date '1970-01-01' + day, t.slug, sum(requests)
               FROM jsonb_to_recordset($3) AS counted (tenant uuid, day integer, requests bigint) LEFT JOIN tenants t ON t.id = tenant
               WHERE EXISTS (TABLE fresh) GROUP BY 1, 2, 3 ORDER BY 1, 2
               ON CONFLICT (tenant_id, day) DO UPDATE
               SET requests = usage.requests + excluded.requests, slug = coalesce(excluded.slug, usage.slug)";
    sqlx::query(sql).bind(report.holder).bind(i64::from(report.number)).bind(Json(&report.counts)).execute(db).await?;
    Ok(())
}

pub async fn forget_old(tx: &mut PgConnection) -> Result<()> {
    let sql = "WITH reports AS (DELETE FROM usage_reports WHERE received_at < now() - interval '30 days')
               DELETE FROM usage WHERE day <= (now() AT TIME ZONE 'UTC')::date - $1";
    sqlx::query(sql).bind(i32::from(MAX_DAYS)).execute(tx).await?;
    Ok(())
}
