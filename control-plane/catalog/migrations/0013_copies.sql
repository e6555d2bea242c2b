-- These outlive their tenant, so none of them refers to it.

-- Whose rows it holds, or is to hold.
ALTER TABLE placements ADD tenant_id uuid;
CREATE INDEX placements_by_tenant ON placements (tenant_id) WHERE tenant_id IS NOT NULL;

UPDATE placements p SET tenant_id = coalesce(
    (SELECT id FROM tenants WHERE placement_id = p.id),
    kept_for,
    (SELECT CASE WHEN kind = 'retire-storage' THEN (input->>'tenantId')::uuid WHEN kind IN ('move-tenant', 'restore-tenant', 'purge-tenant') THEN subject END
     FROM jobs WHERE id = p.job_id));

CREATE FUNCTION mark_placement() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE placements SET tenant_id = NEW.id WHERE id = NEW.placement_id AND tenant_id IS DISTINCT FROM NEW.id;
    RETURN NULL;
END $$;
CREATE TRIGGER mark_placement AFTER UPDATE OF placement_id ON tenants FOR EACH ROW EXECUTE FUNCTION mark_placement();

-- A tenant that was cloned or restored from another has a row for that one, and for each of that one's origins.
CREATE TABLE tenant_origins (
    origin_id uuid,
    copy_id uuid,
    PRIMARY KEY (origin_id, copy_id)
);
CREATE INDEX tenant_origins_by_copy ON tenant_origins (copy_id);

-- Earlier clones and restores are known for as long as their jobs are.
INSERT INTO tenant_origins
WITH RECURSIVE direct (origin_id, copy_id) AS (
    SELECT coalesce((input->>'sourceId')::uuid, (SELECT tenant_id FROM backups WHERE id = (input->>'backupId')::uuid)), subject
    FROM jobs WHERE kind = 'restore-tenant'
), line AS (
    SELECT * FROM direct WHERE origin_id <> copy_id
    UNION SELECT line.origin_id, direct.copy_id FROM line JOIN direct ON direct.origin_id = line.copy_id
) TABLE line;

-- Storage with a tenant's rows that tenantry no longer manages. Its id was its placement's.
CREATE TABLE leftovers (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    slug text NOT NULL,
    kind text NOT NULL CHECK (kind IN ('given-back', 'abandoned')),
    -- The cluster may have been removed since, or added again.
    cluster_id uuid NOT NULL,
    cluster text NOT NULL,
    address text NOT NULL,
    system_id text,
    database text NOT NULL,
    -- Null for a whole database.
    schema text,
    -- A move's subscription in that database, which holds the login of the source's admin.
    subscription text,
    -- A purge has been asked to drop the tenant's adopted storage.
    unwanted boolean NOT NULL DEFAULT false
);
CREATE INDEX leftovers_by_tenant ON leftovers (tenant_id);

-- From the request to erase a tenant until nothing of it is left.
CREATE TABLE erasures (
    tenant_id uuid PRIMARY KEY,
    slug text NOT NULL,
    -- The operator has agreed to whatever cannot be removed.
    accepted boolean NOT NULL DEFAULT false,
    -- The stores that the present attempt is done with.
    stores_done text[] NOT NULL DEFAULT '{}'
);
