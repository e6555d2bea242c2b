CREATE TABLE webhooks (
    id uuid PRIMARY KEY,
    name text NOT NULL UNIQUE,
    -- The whole address is sealed with the secret, since its path may hold a token.
    origin text NOT NULL,
    sealed bytea NOT NULL,
    -- Empty is all of them.
    events text[] NOT NULL,
    paused boolean NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON webhooks
    FOR EACH ROW EXECUTE FUNCTION audit_change('webhook', 'name', '{}', '{origin,events,paused}');

-- The outbox and the delivery log: one event for one webhook. It names people by id alone.
CREATE TABLE webhook_deliveries (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    position bigint GENERATED ALWAYS AS IDENTITY,
    webhook_id uuid NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    event text NOT NULL,
    data jsonb NOT NULL,
    status text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'delivered', 'failed')),
    -- Since it was queued, or sent again by an operator.
    failures integer NOT NULL DEFAULT 0,
    attempts jsonb NOT NULL DEFAULT '[]',
    due_at timestamptz DEFAULT now(),
    created_at timestamptz NOT NULL DEFAULT now(),
    CHECK ((status = 'pending') = (due_at IS NOT NULL))
);
CREATE INDEX webhook_deliveries_due ON webhook_deliveries (webhook_id, due_at, position) WHERE due_at IS NOT NULL;
CREATE INDEX webhook_deliveries_by_webhook ON webhook_deliveries (webhook_id, position);
CREATE INDEX webhook_deliveries_by_age ON webhook_deliveries (created_at);

-- Triggers call this, so an event commits with its cause. The lock keeps a webhook's removal from failing that cause.
CREATE FUNCTION emit(event text, data jsonb) RETURNS void LANGUAGE sql AS $$
    INSERT INTO webhook_deliveries (webhook_id, event, data)
    SELECT id, $1, $2 FROM webhooks WHERE events = '{}' OR $1 = ANY(events) FOR KEY SHARE
$$;

CREATE FUNCTION emit_about(tenant tenants, event text, more jsonb DEFAULT '{}') RETURNS void LANGUAGE sql AS $$
    SELECT emit(event, jsonb_build_object('tenantId', tenant.id, 'slug', tenant.slug) || more)
$$;

CREATE FUNCTION emit_member(tenant tenants, member memberships) RETURNS void LANGUAGE sql AS $$
    SELECT emit_about(tenant, 'member.added', jsonb_build_object('userId', member.user_id, 'rank', member.rank))
$$;

CREATE FUNCTION cluster_of(placement uuid) RETURNS text LANGUAGE sql AS $$
    SELECT c.name FROM placements p JOIN clusters c ON c.id = p.cluster_id WHERE p.id = placement
$$;

CREATE FUNCTION emit_for_tenant() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    status jsonb := jsonb_build_object('status', NEW.status);
BEGIN
    IF NOT EXISTS (TABLE webhooks) THEN RETURN NULL; END IF;
    IF TG_OP = 'INSERT' THEN
        -- A recovery puts a tenant back with the time of its creation.
        IF NEW.state = 'pending' AND NEW.created_at = now() THEN PERFORM emit_about(NEW, 'tenant.created', status); END IF;
    ELSIF OLD.state IN ('pending', 'rejected', 'ready') AND (TG_OP = 'DELETE' OR NEW.state IN ('deleted', 'purging')) THEN
        PERFORM emit_about(OLD, 'tenant.deleted');
    ELSIF (OLD.state, NEW.state) = ('provisioning', 'ready') THEN
        -- Only a recovery restores in the background.
        IF NOT EXISTS (SELECT FROM jobs WHERE subject = NEW.id AND finished_at IS NULL AND kind = 'restore-tenant' AND background) THEN
            PERFORM emit_about(NEW, CASE WHEN NEW.request IS NULL THEN 'tenant.created' ELSE 'tenant.approved' END, status);
            PERFORM emit_member(NEW, m) FROM memberships m WHERE tenant_id = NEW.id AND m.status = 'approved';
        END IF;
    ELSIF (OLD.state, NEW.state) = ('deleted', 'ready') THEN
        PERFORM emit_about(NEW, 'tenant.undeleted', status);
    ELSIF OLD.suspended <> NEW.suspended THEN
        PERFORM emit_about(NEW, CASE WHEN NEW.suspended THEN 'tenant.suspended' ELSE 'tenant.resumed' END);
    ELSIF OLD.placement_id <> NEW.placement_id
        AND EXISTS (SELECT FROM jobs j WHERE subject = NEW.id AND j.status = 'running' AND kind = 'move-tenant') THEN
        PERFORM emit_about(NEW, 'tenant.moved',
            jsonb_build_object('fromCluster', cluster_of(OLD.placement_id), 'toCluster', cluster_of(NEW.placement_id)));
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER emit AFTER INSERT OR DELETE OR UPDATE OF state, suspended, placement_id ON tenants
    FOR EACH ROW EXECUTE FUNCTION emit_for_tenant();

-- Those who join before a tenant is ready are announced with it.
CREATE FUNCTION emit_for_member() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'INSERT' OR OLD.status IN ('invited', 'pending') THEN
        PERFORM emit_member(t, NEW) FROM tenants t WHERE id = NEW.tenant_id AND state = 'ready';
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER emit AFTER INSERT OR UPDATE OF status ON memberships
    FOR EACH ROW WHEN (NEW.status = 'approved') EXECUTE FUNCTION emit_for_member();

CREATE FUNCTION emit_for_job() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF NEW.kind = 'rollout' THEN
        PERFORM emit('rollout.finished', jsonb_build_object(
            'rolloutId', NEW.id, 'status', NEW.status,
            'version', (SELECT version FROM rollouts o JOIN releases r ON r.id = o.release_id WHERE o.id = NEW.id),
            'migrated', count(*) FILTER (WHERE failure IS NULL), 'failed', count(failure)))
        FROM rollout_results WHERE rollout_id = NEW.id;
    ELSIF NEW.status = 'failed' THEN
        PERFORM emit('backup.failed', jsonb_build_object(
            'jobId', NEW.id, 'tenantId', NEW.input -> 'tenantId', 'slug', CASE NEW.kind WHEN 'backup' THEN NEW.label END));
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER emit AFTER UPDATE OF finished_at ON jobs FOR EACH ROW
    WHEN (OLD.finished_at IS NULL AND NEW.finished_at IS NOT NULL AND NEW.kind IN ('rollout', 'backup', 'backup-catalog'))
    EXECUTE FUNCTION emit_for_job();
