//! The archives that hold a tenant's rows. Nothing can be taken out of one, so those rows go only as it moves on.

use chrono::{DateTime, Utc};
use sqlx::PgExecutor;
use tenantry_api_types::{
    tenants::{CopyKind, TenantCopy},
    words::time,
};
use tenantry_catalog::Result;
use tenantry_tenant_schema::TenantId;

/// Each with the time at which its retention is due to remove the last of them.
pub async fn in_archives(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<TenantCopy>> {
    // The rows go with the last base backup that began before they were dropped. That one is kept until the next is
    // older than the window.
    let sql = "SELECT cluster, store_url, bool_or(is_there AND is_open), max(until)
               FROM (SELECT c.cluster, c.store_url, c.created_at, c.ended_because IS NULL AS is_open, d.dropped_at, s.starts_at,
                            EXISTS (SELECT FROM placements WHERE tenant_id = $1 AND cluster_id = c.cluster_id) AS is_there,
                            c.keep + CASE WHEN c.ended_because IS NULL THEN d.dropped_at + coalesce(a.base_interval, least(a.keep, '1 day'))
                                          ELSE coalesce(s.ends_at, now()) END AS until
                     FROM archive_chains c LEFT JOIN archives a USING (cluster_id)
                     LEFT JOIN dropped_storage d ON d.tenant_id = $1 AND d.cluster_id = c.cluster_id,
                     LATERAL (SELECT min(starts_at) AS starts_at, max(ends_at) AS ends_at FROM archive_spans WHERE chain_id = c.id) s
                     WHERE NOT c.lost) AS chains
               WHERE is_there OR (dropped_at >= created_at AND (until > now() OR dropped_at >= coalesce(starts_at, created_at)))
               GROUP BY 1, 2 ORDER BY 1, 2";
    let archives: Vec<(String, String, bool, Option<DateTime<Utc>>)> =
        sqlx::query_as(sql).bind(tenant).fetch_all(db).await?;
    let describe = |(cluster, store, goes_on, until): (String, String, bool, Option<DateTime<Utc>>)| {
        let until = match until {
            _ if goes_on => "for as long as the tenant has storage there, and a window longer".to_owned(),
            Some(until) if until > Utc::now() => format!("until about {}", time(until)),
            _ => "until that archive has moved on, which is overdue".to_owned(),
        };
        TenantCopy {
            kind: CopyKind::Archive,
            place: format!("the archive of the cluster {cluster} in {store}, {until}"),
            remedy: "they are encrypted, and go as the archive's window moves on; an erased tenant cannot be restored from it"
                .into(),
        }
    };
    Ok(archives.into_iter().map(describe).collect())
}
