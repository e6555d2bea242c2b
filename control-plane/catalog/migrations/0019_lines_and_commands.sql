-- Each line of a release, with its version, its number of versioned migrations, and a digest that tells whether another
-- release has the same ones. A command counts as the same if only its dump was made again.
CREATE FUNCTION lines_of(entries jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE AS $$
    SELECT coalesce(jsonb_object_agg(name, line), '{}') FROM (
        SELECT coalesce(entry->>'line', 'default') AS name, jsonb_build_object(
            'version', (array_agg(split_part(entry->>'key', '_', 1) ORDER BY nth DESC) FILTER (WHERE entry->'repeatable' = 'false'))[1],
            'length', count(*) FILTER (WHERE entry->'repeatable' = 'false'),
            'digest', encode(sha256(convert_to(string_agg(
                CASE WHEN entry ? 'command' THEN entry->>'historyChecksum' ELSE entry::text END, ' ' ORDER BY nth), 'UTF8')), 'hex')
        ) AS line
        FROM jsonb_array_elements(entries) WITH ORDINALITY AS each (entry, nth) GROUP BY 1) lines
$$;

ALTER TABLE releases ADD lines jsonb NOT NULL GENERATED ALWAYS AS (lines_of(entries)) STORED;

ALTER TABLE placements
    -- The version of each line other than the default one.
    ADD line_versions jsonb NOT NULL DEFAULT '{}',
    -- The lines in which its last attempt has not ended well, each with whether a command may have run.
    ADD unfinished_lines jsonb NOT NULL DEFAULT '{}',
    -- The rollout that is migrating it. Those of other lines wait while that job runs.
    ADD rollout_id uuid;
CREATE INDEX placements_by_rollout ON placements (rollout_id) WHERE rollout_id IS NOT NULL;

-- Whether a rollout of this line to the release `goal` would migrate it.
CREATE FUNCTION is_due(p placements, goal bigint, line text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN
    RETURN p.unfinished_lines ? line OR (NOT p.complete AND p.unfinished_lines = '{}')
        OR (p.release_id <> goal AND (SELECT lines -> line FROM releases WHERE id = p.release_id)
                                     IS DISTINCT FROM (SELECT lines -> line FROM releases WHERE id = goal));
END $$;

-- Whether it lacks something, in any line, that new tenants get. A canary that is ahead does not.
CREATE FUNCTION is_behind(p placements) RETURNS boolean LANGUAGE plpgsql STABLE AS $$ BEGIN
    RETURN NOT p.complete OR p.unfinished_lines <> '{}' OR EXISTS (
        SELECT FROM platform JOIN releases goal ON goal.id = platform.release_id, jsonb_each(goal.lines) AS line, releases own
        WHERE own.id = p.release_id AND own.id <> goal.id AND own.lines -> line.key IS DISTINCT FROM line.value
          AND coalesce(own.lines -> line.key -> 'length', '0') <= line.value -> 'length');
END $$;

ALTER TABLE rollouts
    ADD line text NOT NULL DEFAULT 'default',
    -- The current release when this one was put together. Another line's rollout may replace that in the meantime.
    ADD based_on bigint REFERENCES releases,
    -- A digest of the command, whose text may hold a secret. Null for a folder.
    ADD command text,
    -- The command line that runs it, and until when that counts as present.
    ADD runner uuid,
    ADD runner_until timestamptz,
    ADD pinned integer NOT NULL DEFAULT 0;

-- A row is written before the run's login is made on the cluster, and removed after that is gone.
CREATE TABLE command_runs (
    id uuid PRIMARY KEY,
    rollout_id uuid NOT NULL REFERENCES rollouts ON DELETE CASCADE,
    placement_id uuid NOT NULL UNIQUE REFERENCES placements ON DELETE CASCADE,
    tenant_id uuid NOT NULL,
    slug text NOT NULL,
    -- Null until the login exists.
    sealed_password bytea,
    -- The command line that has been given it.
    runner uuid,
    result jsonb
);
CREATE INDEX command_runs_by_rollout ON command_runs (rollout_id);

CREATE FUNCTION announce_run() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('tenantry_jobs', coalesce(NEW.rollout_id, OLD.rollout_id)::text);
    RETURN NULL;
END $$;
CREATE TRIGGER announce AFTER UPDATE OF sealed_password, result ON command_runs FOR EACH ROW EXECUTE FUNCTION announce_run();

-- The event names its line. A command that found nothing to migrate sends none, just as a folder does not.
CREATE OR REPLACE FUNCTION emit_for_job() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.kind = 'rollout' THEN
        PERFORM emit('rollout.finished', jsonb_build_object(
            'rolloutId', NEW.id, 'status', NEW.status, 'line', o.line, 'version', r.lines -> o.line -> 'version',
            'migrated', (SELECT count(*) FROM rollout_results WHERE rollout_id = NEW.id AND failure IS NULL),
            'failed', (SELECT count(failure) FROM rollout_results WHERE rollout_id = NEW.id)))
        FROM rollouts o JOIN releases r ON r.id = o.release_id
        WHERE o.id = NEW.id AND NOT (o.command IS NOT NULL AND NEW.status = 'succeeded' AND o.total = 0 AND o.release_id = o.based_on);
    ELSIF NEW.status = 'failed' THEN
        PERFORM emit('backup.failed', jsonb_build_object(
            'jobId', NEW.id, 'tenantId', NEW.input -> 'tenantId', 'slug', CASE NEW.kind WHEN 'backup' THEN NEW.label END));
    END IF;
    RETURN NULL;
END $$;
