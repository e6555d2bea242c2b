-- The passwords of tenants' own URLs at the gateway. There is no foreign key, because a recovery restores these rows
-- before their tenants.
CREATE TABLE gateway_logins (
    tenant_id uuid,
    owner boolean,
    sealed_password bytea NOT NULL,
    PRIMARY KEY (tenant_id, owner)
);

CREATE FUNCTION follow_gateway_logins() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' THEN
        DELETE FROM gateway_logins WHERE tenant_id = OLD.id;
    ELSIF EXISTS (SELECT FROM gateway_logins WHERE tenant_id = NEW.id AND owner) THEN
        -- The owner's URL outlives the storage for which it was handed out.
        UPDATE placements SET owner_disclosed = true WHERE id = NEW.placement_id;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER follow_gateway_logins AFTER INSERT OR DELETE OR UPDATE OF placement_id ON tenants
    FOR EACH ROW EXECUTE FUNCTION follow_gateway_logins();

-- A lobby is an empty database, in which the gateway runs the statements of connections that have chosen no tenant.
ALTER TABLE placements DROP CONSTRAINT placements_purpose_check,
    ADD CONSTRAINT placements_purpose_check CHECK (purpose IN ('tenant', 'spare', 'template', 'scratch', 'lobby'));

ALTER TABLE servers ADD has_gateway boolean NOT NULL DEFAULT false;

-- Service tokens and the lobby belong to no tenant, and are announced under the nil id.
CREATE FUNCTION announce_grants() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_TABLE_NAME = 'gateway_logins' THEN
        PERFORM announce_caller(coalesce(NEW.tenant_id, OLD.tenant_id));
    ELSE
        PERFORM announce_caller('00000000-0000-0000-0000-000000000000');
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON gateway_logins FOR EACH ROW EXECUTE FUNCTION announce_grants();
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON service_tokens FOR EACH ROW EXECUTE FUNCTION announce_grants();
CREATE TRIGGER announce_lobby AFTER UPDATE OF job_id, purpose OR DELETE ON placements
    FOR EACH ROW WHEN (OLD.purpose = 'lobby') EXECUTE FUNCTION announce_grants();
CREATE TRIGGER announce_lobby AFTER UPDATE OF reachable, removing ON clusters FOR EACH ROW EXECUTE FUNCTION announce_grants();
-- A label can put a tenant in a service token's scope.
CREATE TRIGGER announce_labels AFTER UPDATE OF labels ON tenants
    FOR EACH ROW WHEN (OLD.labels <> NEW.labels) EXECUTE FUNCTION announce_change();
