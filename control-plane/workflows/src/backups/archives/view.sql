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
ORDER BY name, c.id IS NULL
