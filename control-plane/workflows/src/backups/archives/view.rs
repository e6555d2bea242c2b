//! Archives as operators see them.

use sqlx::PgExecutor;
use tenantry_api_types::archives::Archive;
use tenantry_catalog::{Error, ErrorKind, Result};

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
                  AND id NOT IN (SELECT id FROM archive_expired_chains) ORDER BY created_at DESC LIMIT 1) AS gap_cause
        FROM (SELECT cluster_id FROM archives UNION SELECT cluster_id FROM archive_chains) AS k (id)
        LEFT JOIN clusters c ON c.id = k.id
        LEFT JOIN archives a ON a.cluster_id = k.id
        LEFT JOIN LATERAL (SELECT cluster, keep FROM archive_chains WHERE cluster_id = k.id ORDER BY created_at DESC LIMIT 1) AS last ON true,
        LATERAL (SELECT count(*) AS base_backups, coalesce(sum(size), 0)::bigint AS base_bytes, max(finished_at) AS last_base_at
                 FROM archive_bases b JOIN archive_chains own ON own.id = b.chain_id WHERE own.cluster_id = k.id AND NOT own.lost) AS bases
        WHERE $1::text IS NULL OR coalesce(c.name, last.cluster) = lower($1)
        ORDER BY name, c.id IS NULL";
    Ok(sqlx::query_as(sql).bind(name).fetch_all(db).await?)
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
