-- The login of a split's source, for as long as its job runs.
CREATE TABLE split_sources (
    job_id uuid PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    sealed_login bytea NOT NULL
);

-- Where a tenant was split from, so that the same split, run again, goes on with the others.
CREATE TABLE split_tenants (
    tenant_id uuid PRIMARY KEY REFERENCES tenants ON DELETE CASCADE,
    -- Host, port, database and schema.
    source text NOT NULL,
    tenant_column text NOT NULL,
    key text NOT NULL,
    -- Changes when one of its rows in the source does.
    mark bigint NOT NULL,
    UNIQUE (source, tenant_column, key)
);

-- A database that was there before tenantry. It is never dropped, and no new tenant is put in it.
ALTER TABLE hosts ADD adopted_database text;
CREATE UNIQUE INDEX hosts_adopted ON hosts (cluster_id, adopted_database) WHERE adopted_database IS NOT NULL;

ALTER TABLE placements
    -- The database that it is, or is in, if tenantry did not make it.
    ADD adopted_database text CHECK (octet_length(adopted_database) BETWEEN 1 AND 63),
    -- For an adopted schema: the others in which its database has extensions.
    ADD borrowed_schemas jsonb NOT NULL DEFAULT '[]',
    -- Who owned each object before, to give it back to.
    ADD former_owners jsonb,
    -- An operator has asked that it be dropped rather than given back.
    ADD drop_adopted boolean NOT NULL DEFAULT false;

CREATE TABLE service_tokens (
    name text PRIMARY KEY,
    hash bytea NOT NULL UNIQUE,
    -- It opens these tenants, those with this label, or all.
    tenant_ids uuid[] NOT NULL,
    label text,
    all_tenants boolean NOT NULL,
    expires_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON service_tokens
    FOR EACH ROW EXECUTE FUNCTION audit_change('service-token', 'name', '{}', '{}');
