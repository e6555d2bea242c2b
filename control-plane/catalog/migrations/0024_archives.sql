-- A cluster whose WAL and base backups are kept in a store.
CREATE TABLE archives (
    cluster_id uuid PRIMARY KEY REFERENCES clusters ON DELETE CASCADE,
    keep interval NOT NULL,
    -- Null follows `keep`.
    base_interval interval,
    -- The limit that the operator has asked for, in bytes.
    wished_slot_limit bigint,
    -- A job is about to drop its slot and this row.
    stopping boolean NOT NULL DEFAULT false,
    -- The server that streams, and the end of its lease.
    streamer uuid,
    streaming_until timestamptz NOT NULL DEFAULT '-infinity',
    -- When the store last had all that the cluster had committed, and why the last attempt since has failed.
    stored_at timestamptz,
    trouble text,
    slot_bytes bigint,
    slot_limit bigint,
    slot_is_temporary boolean NOT NULL DEFAULT false,
    slot_given_up_at timestamptz,
    -- When the schedule last started a trial restore.
    trial_queued_at timestamptz NOT NULL DEFAULT '-infinity',
    -- The last trial that has ended: whose, how long it took, and why it failed.
    tried_at timestamptz,
    tried_tenant uuid,
    trial_milliseconds bigint,
    trial_error text,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER audit AFTER INSERT OR UPDATE ON archives
    FOR EACH ROW EXECUTE FUNCTION audit_change('archive', 'cluster_id', '{}', '{keep,base_interval,wished_slot_limit,stopping}');

-- An unbroken run of a cluster's WAL. It outlives its archive and its cluster, until retention removes it.
CREATE TABLE archive_chains (
    id uuid PRIMARY KEY,
    cluster_id uuid NOT NULL,
    cluster text NOT NULL,
    store_url text NOT NULL REFERENCES stores ON DELETE CASCADE,
    system_id text NOT NULL,
    segment_size bigint NOT NULL,
    keep interval NOT NULL,
    -- Why it ended. Null while it is written to.
    ended_because text,
    -- Its files have gone from the store.
    lost boolean NOT NULL DEFAULT false,
    -- No job is started for it before then, so that one that fails is not repeated at once.
    next_job_at timestamptz NOT NULL DEFAULT '-infinity',
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX archive_chains_open ON archive_chains (cluster_id) WHERE ended_because IS NULL;

-- The part of a chain that one timeline wrote. Positions are LSNs, and times are by the cluster's clock.
CREATE TABLE archive_spans (
    chain_id uuid REFERENCES archive_chains ON DELETE CASCADE,
    timeline bigint,
    -- Where it left its parent, or where the chain starts.
    start_lsn bigint NOT NULL,
    -- The store has its WAL up to here.
    end_lsn bigint NOT NULL,
    -- Its timeline's history file, by which another timeline of the same number is told from it.
    history text NOT NULL,
    starts_at timestamptz NOT NULL,
    -- The store has a commit of this time or later, and nothing else committed between then and `ends_at`.
    marked_at timestamptz,
    ends_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (chain_id, timeline)
);

CREATE TABLE archive_bases (
    id uuid PRIMARY KEY,
    chain_id uuid NOT NULL REFERENCES archive_chains ON DELETE CASCADE,
    timeline bigint NOT NULL,
    start_lsn bigint NOT NULL,
    end_lsn bigint NOT NULL,
    -- The first moment that it can be restored to, by the cluster's clock.
    finished_at timestamptz NOT NULL,
    size bigint NOT NULL,
    -- What a restore of its largest database unpacks, in bytes.
    largest_restore bigint NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);

-- The earliest moment that each chain must offer. While a cluster is archived this follows the archive's end and not the
-- clock, so that the archive of a lost cluster does not expire. A restore that has yet to replay holds it back, unless
-- it has been waiting for a day.
CREATE INDEX jobs_before_replay ON jobs (position) WHERE finished_at IS NULL AND step = 0 AND input->>'at' IS NOT NULL;
CREATE VIEW archive_horizons AS
SELECT c.id AS chain_id, promised, least(promised, (
           SELECT min((input->>'at')::timestamptz) FROM jobs WHERE finished_at IS NULL AND step = 0 AND input->>'at' IS NOT NULL
             AND NOT undoing AND input->'sealedLogin' IS NULL AND (status = 'running' OR created_at > now() - interval '1 day')
       )) AS held
FROM archive_chains c, LATERAL (
    SELECT coalesce(max(s.ends_at), now()) - c.keep AS promised
    FROM archives a JOIN archive_chains other USING (cluster_id) JOIN archive_spans s ON s.chain_id = other.id
    WHERE a.cluster_id = c.cluster_id
) AS horizon;

-- Each span with each base backup that its WAL continues, and the moments that the two can be restored to.
CREATE VIEW archive_routes AS
SELECT c.cluster_id, s.chain_id, s.timeline, b.id AS base_id, b.finished_at,
       greatest(s.starts_at, b.finished_at) AS starts_at, s.marked_at, s.ends_at
FROM archive_chains c JOIN archive_spans s ON s.chain_id = c.id JOIN archive_bases b ON b.chain_id = c.id
WHERE NOT c.lost AND b.timeline <= s.timeline AND b.finished_at <= s.marked_at AND b.end_lsn <= s.end_lsn
  AND NOT EXISTS (SELECT FROM archive_spans fork WHERE fork.chain_id = c.id AND fork.timeline > b.timeline
                  AND fork.timeline <= s.timeline AND fork.start_lsn < b.end_lsn);

-- The stretches of time that a cluster's tenants can be restored to. Between two of them is a gap.
CREATE VIEW archive_windows AS
SELECT cluster_id, lower(stretch) AS starts_at, upper(stretch) AS ends_at
FROM (SELECT cluster_id, range_agg(tstzrange(greatest(starts_at, promised), ends_at, '[]')) AS stretches
      FROM archive_routes JOIN archive_horizons USING (chain_id) WHERE ends_at >= greatest(starts_at, promised)
      GROUP BY cluster_id) AS merged, unnest(stretches) AS stretch;

-- The base backups from before the horizon that no moment after it needs. The newest of a chain is never among them.
CREATE VIEW archive_expired_bases AS
SELECT b.id, b.chain_id FROM archive_bases b JOIN archive_horizons h USING (chain_id)
WHERE b.finished_at < (SELECT max(finished_at) FROM archive_bases WHERE chain_id = b.chain_id) AND b.finished_at < h.held
  AND NOT EXISTS (
      SELECT FROM archive_spans s WHERE s.chain_id = b.chain_id AND s.ends_at >= h.held AND b.id = (
          SELECT base_id FROM archive_routes r WHERE (r.chain_id, r.timeline) = (s.chain_id, s.timeline)
          AND r.finished_at <= greatest(h.held, s.starts_at) ORDER BY r.finished_at DESC LIMIT 1));

CREATE VIEW archive_expired_chains AS
SELECT c.id FROM archive_chains c JOIN archive_horizons h ON h.chain_id = c.id
WHERE c.ended_because IS NOT NULL AND NOT EXISTS (SELECT FROM archive_spans WHERE chain_id = c.id AND ends_at >= h.held);

-- The chains that need a base backup: none that their last timeline continues is recent enough.
CREATE VIEW archive_due_bases AS
SELECT c.id AS chain_id, c.cluster_id, newest.created_at IS NULL AS is_first,
       coalesce(a.base_interval, least(a.keep, '1 day')) AS base_interval
FROM archive_chains c JOIN archives a USING (cluster_id), LATERAL (
    SELECT max(b.created_at) AS created_at FROM archive_bases b WHERE b.chain_id = c.id AND NOT EXISTS (
        SELECT FROM archive_spans fork WHERE fork.chain_id = c.id AND fork.timeline > b.timeline AND fork.start_lsn < b.end_lsn)
) AS newest
WHERE c.ended_because IS NULL AND NOT a.stopping
  AND coalesce(newest.created_at, '-infinity') < now() - coalesce(a.base_interval, least(a.keep, '1 day'));

-- Finds out whether the catalog's last backup lacks a row.
CREATE INDEX placement_history_since ON placement_history (since);
