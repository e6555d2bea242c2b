ALTER TABLE clusters
    -- The most tenants that it takes.
    ADD capacity integer CHECK (capacity > 0),
    -- It takes only tenants that ask for it by name.
    ADD dedicated boolean NOT NULL DEFAULT false,
    ADD cordoned boolean NOT NULL DEFAULT false,
    ADD reachable boolean NOT NULL DEFAULT true;

-- Null from a process that does not say, which is then due an equal share.
ALTER TABLE budget_leases ADD wanted integer, ADD at_once integer;

ALTER TABLE placements
    -- Routers make its requests wait.
    ADD held boolean NOT NULL DEFAULT false,
    -- It is being copied, and takes no writes.
    ADD read_only boolean NOT NULL DEFAULT false,
    -- What a move has left behind is kept, fenced, until this time or until its tenant is purged.
    ADD kept_until timestamptz,
    ADD kept_for uuid REFERENCES tenants ON DELETE SET NULL;
CREATE INDEX placements_kept_by_tenant ON placements (kept_for) WHERE kept_for IS NOT NULL;

CREATE FUNCTION announce_hold() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM announce_tenant(t) FROM tenants t WHERE placement_id = NEW.id;
    PERFORM pg_notify('tenantry_changes', json_build_object('hold', id)::text) FROM tenants WHERE placement_id = NEW.id AND NEW.held;
    RETURN NULL;
END $$;
CREATE TRIGGER announce_hold AFTER UPDATE OF held, read_only ON placements FOR EACH ROW EXECUTE FUNCTION announce_hold();

-- A row is written before a move changes anything on a cluster, and removed after its last trace is gone.
CREATE TABLE moves (
    -- The move's own job, or the one that cleans up after it.
    job_id uuid PRIMARY KEY REFERENCES jobs,
    cluster_id uuid REFERENCES clusters ON DELETE SET NULL,
    source_id uuid REFERENCES placements ON DELETE SET NULL,
    target_id uuid REFERENCES placements ON DELETE SET NULL,
    switched boolean NOT NULL DEFAULT false,
    state jsonb NOT NULL
);

CREATE OR REPLACE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON clusters FOR EACH ROW
    EXECUTE FUNCTION audit_change('cluster', 'name', '{}', '{region,budget,address,capacity,dedicated,cordoned}');
