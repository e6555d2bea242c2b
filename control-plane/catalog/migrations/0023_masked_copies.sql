-- The tenants that are masked clones, or copies of one. A row outlives its tenant, as the tenant's usage does.
CREATE TABLE masked_copies (
    tenant_id uuid PRIMARY KEY
);

-- When a copy is purged by itself. Older servers join this table to others, and name their `expires_at` bare.
ALTER TABLE tenants ADD lives_until timestamptz;
CREATE INDEX tenants_to_expire ON tenants (lives_until) WHERE lives_until IS NOT NULL;
