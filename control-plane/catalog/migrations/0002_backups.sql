-- age identities. The newest encrypts.
CREATE TABLE backup_keys (
    id uuid PRIMARY KEY,
    sealed bytea NOT NULL,
    position bigint GENERATED ALWAYS AS IDENTITY UNIQUE
);

-- A row is written before anything goes into a store, and removed after all of that is gone. It outlives its tenant.
CREATE TABLE backups (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL,
    slug text NOT NULL,
    -- The region whose store has it, or the empty text for the main store.
    store text NOT NULL,
    reason text NOT NULL,
    -- Only a finished backup is ever listed or restored.
    finished boolean NOT NULL DEFAULT false,
    -- The job that made it, or that is removing it.
    job_id uuid,
    upload_id text,
    created_at timestamptz NOT NULL DEFAULT now(),
    version text,
    size bigint,
    verified_at timestamptz,
    verify_milliseconds bigint,
    verify_error text
);
CREATE INDEX backups_by_tenant ON backups (tenant_id, created_at);
CREATE INDEX backups_by_slug ON backups (slug);
CREATE INDEX backups_by_job ON backups (job_id);

ALTER TABLE platform
    ADD backup_policy jsonb,
    ADD recovered boolean NOT NULL DEFAULT false;

ALTER TABLE tenants
    -- Its own, in place of the platform's.
    ADD backup_policy jsonb,
    -- Null until it is worked out from the policy.
    ADD backup_due_at timestamptz;
CREATE INDEX tenants_to_back_up ON tenants (backup_due_at NULLS FIRST) WHERE state = 'ready';

DROP TRIGGER announce ON tenants;
CREATE TRIGGER announce AFTER INSERT OR DELETE OR UPDATE OF slug, name, state, suspended, placement_id ON tenants
    FOR EACH ROW EXECUTE FUNCTION announce_change();

INSERT INTO schedules VALUES ('catalog-backup', '-infinity');
