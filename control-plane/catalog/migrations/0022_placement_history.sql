-- Where each tenant has lived, and how far it was migrated. A row is true until the tenant's next one. The rows outlive
-- the tenant, its storage and its cluster, so they refer to none of these.
CREATE TABLE placement_history (
    tenant_id uuid,
    id bigint GENERATED ALWAYS AS IDENTITY,
    since timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- As they were when the row was written. A purged tenant is found by those of its last row.
    slug text NOT NULL,
    region text,
    -- This and all that follow are null in the row that says when the tenant's purge began.
    placement_id uuid,
    cluster_id uuid,
    cluster text,
    host_id uuid,
    schema_name text,
    adopted_database text,
    borrowed_schemas jsonb,
    release_id bigint,
    applied integer,
    maybe_applied integer,
    complete boolean,
    base_release_id bigint,
    unfinished_lines jsonb,
    PRIMARY KEY (tenant_id, id)
);

CREATE FUNCTION add_history(t tenants, p placements, since timestamptz) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO placement_history VALUES (
        t.id, DEFAULT, since, t.slug, t.region, p.id, p.cluster_id, (SELECT name FROM clusters WHERE id = p.cluster_id),
        p.host_id, p.schema_name, p.adopted_database, p.borrowed_schemas,
        p.release_id, p.applied, p.maybe_applied, p.complete, p.base_release_id, p.unfinished_lines);
END $$;

CREATE FUNCTION note_placement() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    present placements;
BEGIN
    SELECT p.* INTO present FROM tenants t JOIN placements p ON p.id = t.placement_id
    WHERE t.id = OLD.id AND t.state IN ('ready', 'deleted');
    IF present.id IS DISTINCT FROM (SELECT placement_id FROM placement_history WHERE tenant_id = OLD.id ORDER BY id DESC LIMIT 1) THEN
        PERFORM add_history(OLD, present, clock_timestamp());
    END IF;
    RETURN NULL;
END $$;
-- It waits for the commit. By then a switch has locked the old placement, so no row about that one can come later.
CREATE CONSTRAINT TRIGGER note_placement AFTER UPDATE OF state, placement_id OR DELETE ON tenants
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_placement();

CREATE FUNCTION note_position() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM add_history(t, NEW, clock_timestamp()) FROM tenants t WHERE placement_id = NEW.id AND state IN ('ready', 'deleted');
    RETURN NULL;
END $$;
CREATE TRIGGER note_position AFTER UPDATE OF release_id, applied, maybe_applied, complete, base_release_id, unfinished_lines ON placements
    FOR EACH ROW WHEN (NEW.purpose = 'tenant' AND
        (OLD.release_id, OLD.applied, OLD.maybe_applied, OLD.complete, OLD.base_release_id, OLD.unfinished_lines) IS DISTINCT FROM
        (NEW.release_id, NEW.applied, NEW.maybe_applied, NEW.complete, NEW.base_release_id, NEW.unfinished_lines))
    EXECUTE FUNCTION note_position();

-- Earlier storage is not known. A copy of a cluster from before a tenant's last move or restore just lacks this one.
SELECT add_history(t, p, t.created_at) FROM tenants t JOIN placements p ON p.id = t.placement_id WHERE state IN ('ready', 'deleted');

-- When storage with a tenant's rows last left a cluster. The cluster's archive has those rows for a while longer.
CREATE TABLE dropped_storage (
    tenant_id uuid,
    cluster_id uuid,
    slug text,
    dropped_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (tenant_id, cluster_id)
);

CREATE FUNCTION note_drop() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO dropped_storage VALUES (OLD.tenant_id, OLD.cluster_id, (SELECT slug FROM tenants WHERE id = OLD.tenant_id))
    ON CONFLICT (tenant_id, cluster_id) DO UPDATE SET dropped_at = excluded.dropped_at, slug = coalesce(excluded.slug, dropped_storage.slug);
    RETURN NULL;
END $$;
CREATE TRIGGER note_drop AFTER DELETE ON placements FOR EACH ROW WHEN (OLD.tenant_id IS NOT NULL) EXECUTE FUNCTION note_drop();

-- A restore to an earlier moment needs the content.
ALTER TABLE released_files ADD released_at timestamptz NOT NULL DEFAULT now();
