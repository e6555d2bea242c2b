//! Archives as operators see them.

use std::collections::HashMap;

use sqlx::PgExecutor;
use tenantry_api_types::archives::{Archive, Window};
use tenantry_catalog::{Error, ErrorKind, Result};
use tenantry_tenant_schema::TenantId;

use super::problems;

/// All archives, or those of the clusters with this name. One that is turned off is listed while it holds anything.
async fn read(db: impl PgExecutor<'_>, name: Option<&str>) -> Result<Vec<Archive>> {
    let sql = "
        SELECT k.id, coalesce(c.name, last.cluster) AS name, coalesce(NOT a.stopping, false) AS archiving,
               extract(epoch FROM coalesce(a.keep, last.keep))::bigint AS keep_seconds,
               extract(epoch FROM coalesce(a.base_interval, CASE WHEN a.keep > '1 day' THEN '1 day' ELSE a.keep END))::bigint AS base_interval_seconds,
               (SELECT coalesce(jsonb_agg(jsonb_build_object('from', starts_at, 'to', ends_at) ORDER BY starts_at), '[]')
                FROM archive_windows WHERE cluster_id = k.id) AS windows,
               (SELECT name FROM servers WHERE id = a.streamer AND a.streaming_until > now()) AS streamed_by,
               a.stored_at, a.trouble, bases.*, a.slot_bytes, a.slot_limit AS slot_limit_bytes,
               coalesce(a.slot_is_temporary, false) AS slot_is_temporary, a.slot_given_up_at,
               (SELECT ended_because FROM archive_chains WHERE cluster_id = k.id AND ended_because IS NOT NULL AND a.cluster_id IS NOT NULL
                  AND id NOT IN (SELECT id FROM archive_expired_chains) ORDER BY created_at DESC LIMIT 1) AS gap_cause,
               extract(epoch FROM now() - coalesce(a.stored_at, a.created_at))::bigint AS lag_seconds,
               coalesce(a.slot_given_up_at > least(now() - interval '1 hour', coalesce(a.stored_at, '-infinity')), false) AS slot_is_given_up,
               CASE WHEN due.chain_id IS NOT NULL THEN (
                   SELECT error FROM jobs WHERE kind = 'base-backup' AND input->>'cluster' = k.id::text AND finished_at IS NOT NULL
                   ORDER BY position DESC LIMIT 1) END AS base_error,
               coalesce(greatest(last.created_at, bases.last_base_at) < now() - due.base_interval - greatest(due.base_interval, '1 hour'), false)
                   AS base_is_overdue,
               a.tried_at, (SELECT slug FROM tenants WHERE id = a.tried_tenant) AS tried_tenant, a.trial_milliseconds, a.trial_error
        FROM (SELECT cluster_id FROM archives UNION SELECT cluster_id FROM archive_chains) AS k (id)
        LEFT JOIN clusters c ON c.id = k.id
        LEFT JOIN archives a ON a.cluster_id = k.id
        LEFT JOIN archive_due_bases due ON due.cluster_id = k.id
        LEFT JOIN LATERAL (SELECT cluster, keep, created_at FROM archive_chains WHERE cluster_id = k.id ORDER BY created_at DESC LIMIT 1) AS last ON true,
        LATERAL (SELECT count(*) AS base_backups, coalesce(sum(size), 0)::bigint AS base_bytes, max(finished_at) AS last_base_at,
                        (array_agg(largest_restore ORDER BY finished_at DESC))[1] AS largest_restore_bytes
                 FROM archive_bases b JOIN archive_chains own ON own.id = b.chain_id WHERE own.cluster_id = k.id AND NOT own.lost) AS bases
        WHERE $1::text IS NULL OR coalesce(c.name, last.cluster) = lower($1)
        ORDER BY name, c.id IS NULL";
    let archives: Vec<Archive> = sqlx::query_as(sql).bind(name).fetch_all(db).await?;
    Ok(archives.into_iter().map(|archive| Archive { problems: problems::of(&archive), ..archive }).collect())
}

/// The moments that each tenant, or only this one, can be restored to. Each part is in the archive of the cluster where
/// the tenant lived then.
pub async fn tenant_windows(db: impl PgExecutor<'_>, only: Option<TenantId>) -> Result<HashMap<TenantId, Vec<Window>>> {
    let sql = "
        WITH windows AS MATERIALIZED (SELECT cluster_id, tstzrange(starts_at, ends_at, '[]') AS stretch FROM archive_windows),
        periods AS (SELECT tenant_id, cluster_id, since, lead(since, 1, 'infinity') OVER (PARTITION BY tenant_id ORDER BY id) AS until
                    FROM placement_history WHERE ($1::uuid IS NULL OR tenant_id = $1) AND EXISTS (TABLE windows))
        SELECT tenant_id, lower(part), upper(part) - CASE WHEN upper_inc(part) THEN '0' ELSE interval '1 microsecond' END
        FROM (SELECT tenant_id, range_agg(stretch * tstzrange(since, greatest(since, until))) AS parts
              FROM periods JOIN windows USING (cluster_id) GROUP BY tenant_id) AS merged, unnest(parts) AS part
        ORDER BY 2";
    let mut windows = HashMap::<_, Vec<_>>::new();
    for (tenant, from, to) in sqlx::query_as(sql).bind(only).fetch_all(db).await? {
        windows.entry(tenant).or_default().push(Window { from, to });
    }
    Ok(windows)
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
