ALTER TABLE tenants
    DROP CONSTRAINT tenants_state_check,
    ADD CONSTRAINT tenants_state_check
        CHECK (state IN ('pending', 'rejected', 'provisioning', 'ready', 'deleted', 'purging')),
    ADD kind text NOT NULL DEFAULT 'organization' CHECK (kind IN ('organization', 'person')),
    ADD code text,
    ADD logo_url text,
    ADD color text,
    ADD settings jsonb NOT NULL DEFAULT '{}',
    ADD types text[] NOT NULL DEFAULT '{}',
    -- Null is all of them.
    ADD features text[],
    -- Requests a second, in place of the platform's.
    ADD rate_limit integer,
    -- What was asked for, if it had to wait for approval. It waits again if its storage cannot be built.
    ADD request jsonb,
    ADD rejection text;
CREATE UNIQUE INDEX code_taken ON tenants (lower(code));
CREATE INDEX tenants_waiting ON tenants (created_at) WHERE state = 'pending';

CREATE TABLE tenant_types (
    name text PRIMARY KEY,
    features text[] NOT NULL
);

CREATE TABLE roles (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    name text NOT NULL,
    code text,
    patterns text[] NOT NULL,
    built_in boolean NOT NULL DEFAULT false
);
CREATE UNIQUE INDEX role_name_taken ON roles (lower(name));
CREATE UNIQUE INDEX role_code_taken ON roles (lower(code));
INSERT INTO roles VALUES ('00000000-0000-0000-0000-000000000001', 'Viewer', NULL, '{*.view}', true);

CREATE TABLE permissions (
    code text PRIMARY KEY,
    name text,
    description text,
    category text
);

CREATE TABLE relationships (
    seller_id uuid REFERENCES tenants ON DELETE CASCADE,
    buyer_id uuid REFERENCES tenants ON DELETE CASCADE,
    kind text,
    metadata jsonb NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (seller_id, buyer_id, kind),
    CHECK (seller_id <> buyer_id)
);
CREATE INDEX relationships_by_buyer ON relationships (buyer_id);

CREATE TABLE shares (
    -- Whose data it is.
    tenant_id uuid REFERENCES tenants ON DELETE CASCADE,
    with_id uuid REFERENCES tenants ON DELETE CASCADE,
    feature text,
    level text NOT NULL CHECK (level IN ('view', 'edit')),
    expires_at timestamptz,
    PRIMARY KEY (tenant_id, with_id, feature),
    CHECK (tenant_id <> with_id)
);
CREATE INDEX shares_by_guest ON shares (with_id);

-- A clone's sites keep their ids, which its rows refer to.
CREATE TABLE sites (
    tenant_id uuid REFERENCES tenants ON DELETE CASCADE,
    id uuid DEFAULT gen_random_uuid(),
    slug text COLLATE "C" NOT NULL,
    code text,
    name text NOT NULL,
    location text,
    time_zone text,
    settings jsonb NOT NULL,
    active boolean NOT NULL,
    PRIMARY KEY (tenant_id, id),
    UNIQUE (tenant_id, slug)
);
CREATE UNIQUE INDEX site_code_taken ON sites (tenant_id, lower(code));

-- How a user or an operator proves who they are. Deleting it deletes them.
CREATE TABLE accounts (
    id uuid PRIMARY KEY,
    password_hash text,
    sealed_totp bytea,
    totp_confirmed boolean NOT NULL DEFAULT false,
    -- The last time step whose code was used.
    totp_step bigint NOT NULL DEFAULT 0,
    recovery_hashes bytea[] NOT NULL DEFAULT '{}'
);

CREATE TABLE users (
    id uuid PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    -- In lower case.
    email text COLLATE "C" NOT NULL CONSTRAINT email_taken UNIQUE,
    name text,
    phone text CONSTRAINT phone_taken UNIQUE,
    profile jsonb NOT NULL DEFAULT '{}',
    disabled boolean NOT NULL DEFAULT false,
    -- Anyone can register under any email. What they give then opens only the tenant that approves them.
    password_opens uuid,
    phone_opens uuid,
    had_personal_tenant boolean NOT NULL DEFAULT false,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE operators (
    id uuid PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    email text COLLATE "C" NOT NULL CONSTRAINT operator_taken UNIQUE,
    powers text[] NOT NULL,
    token_hash bytea NOT NULL UNIQUE,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE memberships (
    tenant_id uuid REFERENCES tenants ON DELETE CASCADE,
    user_id uuid REFERENCES users ON DELETE CASCADE,
    rank text NOT NULL CHECK (rank IN ('owner', 'admin', 'member')),
    status text NOT NULL CHECK (status IN ('invited', 'pending', 'approved', 'disabled')),
    roles uuid[] NOT NULL DEFAULT '{}',
    grants text[] NOT NULL DEFAULT '{}',
    denials text[] NOT NULL DEFAULT '{}',
    -- The latest is the user's primary one, and without any the oldest.
    made_primary_at timestamptz,
    -- Until the person has entered, the tenant's admins see this name and not the person's own.
    known_as text,
    -- They were invited and have not accepted, so no admin can approve them.
    awaits_consent boolean NOT NULL DEFAULT false,
    created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (tenant_id, user_id)
);
CREATE INDEX memberships_by_user ON memberships (user_id);
CREATE INDEX memberships_waiting ON memberships (created_at) WHERE status = 'pending';
CREATE UNIQUE INDEX one_owner ON memberships (tenant_id) WHERE rank = 'owner';

CREATE TABLE site_access (
    tenant_id uuid,
    user_id uuid,
    site_id uuid,
    level text NOT NULL CHECK (level IN ('standard', 'manager', 'admin')),
    is_default boolean NOT NULL,
    PRIMARY KEY (tenant_id, user_id, site_id),
    FOREIGN KEY (tenant_id, user_id) REFERENCES memberships ON DELETE CASCADE,
    FOREIGN KEY (tenant_id, site_id) REFERENCES sites ON DELETE CASCADE
);
CREATE UNIQUE INDEX one_default_site ON site_access (tenant_id, user_id) WHERE is_default;

CREATE TABLE api_tokens (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants ON DELETE CASCADE,
    name text NOT NULL,
    hash bytea NOT NULL,
    patterns text[] NOT NULL,
    expires_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    CONSTRAINT token_name_taken UNIQUE (tenant_id, name)
);

-- Behind every token that stands for a person, or for an operator who views as someone. Deleting it revokes them.
CREATE TABLE sessions (
    id uuid PRIMARY KEY,
    tenant_id uuid NOT NULL REFERENCES tenants ON DELETE CASCADE,
    user_id uuid,
    -- Grows with each switch of tenant. Tokens of an earlier one are revoked.
    generation integer NOT NULL DEFAULT 0,
    -- Null where an operator has issued the token.
    device_id text,
    user_agent text,
    address text,
    operator text,
    -- It cannot switch to another tenant.
    confined boolean NOT NULL DEFAULT false,
    -- Of the part of a refresh token that stays, and of the part that rotates.
    family_hash bytea UNIQUE,
    refresh_hash bytea,
    created_at timestamptz NOT NULL DEFAULT now(),
    last_used_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL,
    FOREIGN KEY (tenant_id, user_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX sessions_by_user ON sessions (user_id, tenant_id);
CREATE INDEX sessions_by_tenant ON sessions (tenant_id);
CREATE INDEX sessions_by_end ON sessions (expires_at);

-- What can be used once: links, codes sent to a phone, and hand-overs of a session to another host.
CREATE TABLE tickets (
    hash bytea PRIMARY KEY,
    purpose text NOT NULL,
    user_id uuid REFERENCES users ON DELETE CASCADE,
    -- The tenant that it is about.
    subject uuid,
    sealed bytea,
    expires_at timestamptz NOT NULL
);
CREATE INDEX tickets_by_user ON tickets (user_id);

CREATE UNLOGGED TABLE attempts (
    key bytea PRIMARY KEY,
    count integer NOT NULL,
    expires_at timestamptz NOT NULL
);

-- Mail and phone codes on their way out.
CREATE TABLE messages (
    id uuid PRIMARY KEY,
    user_id uuid NOT NULL REFERENCES users ON DELETE CASCADE,
    sealed bytea NOT NULL,
    attempts integer NOT NULL DEFAULT 0,
    due_at timestamptz NOT NULL DEFAULT now(),
    expires_at timestamptz NOT NULL
);
CREATE INDEX messages_due ON messages (due_at);

-- It outlives tenants and people, and names people by id alone.
CREATE TABLE audit_log (
    position bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    -- The same for all that one request has done.
    key uuid NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    tenant_id uuid,
    site_id uuid,
    actor text NOT NULL,
    user_id uuid,
    action text NOT NULL,
    target text NOT NULL,
    request_id text NOT NULL,
    details jsonb NOT NULL DEFAULT '{}',
    UNIQUE NULLS NOT DISTINCT (key, tenant_id, target)
);
CREATE INDEX audit_by_tenant ON audit_log (tenant_id, position);
CREATE INDEX audit_by_user ON audit_log (user_id) WHERE user_id IS NOT NULL;
CREATE INDEX audit_by_target ON audit_log (target);

CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'the audit log is append-only';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit_log EXECUTE FUNCTION refuse_change();

-- A connection that serves a request holds that request in `tenantry.request`.
CREATE FUNCTION audit(tenant uuid, target text, details jsonb) RETURNS void LANGUAGE sql AS $$
    INSERT INTO audit_log (key, tenant_id, site_id, actor, user_id, action, target, request_id, details)
    SELECT key, tenant, site_id, actor, user_id, action, $2, request_id, $3
    FROM jsonb_populate_record(NULL::audit_log, nullif(current_setting('tenantry.request', true), '')::jsonb)
    WHERE key IS NOT NULL
    ON CONFLICT DO NOTHING
$$;

-- A change and its record commit together, and no code path can forget. The arguments: what the row is called, the
-- column that names it, the columns that name tenants, and the columns whose new values may be recorded.
CREATE FUNCTION audit_change() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    after jsonb := to_jsonb(coalesce(NEW, OLD));
    before jsonb := CASE TG_OP WHEN 'UPDATE' THEN to_jsonb(OLD) ELSE '{}' END;
    details jsonb;
BEGIN
    IF after = before OR coalesce(current_setting('tenantry.request', true), '') = '' THEN RETURN NULL; END IF;
    SELECT coalesce(jsonb_object_agg(name, after -> name), '{}') INTO details FROM unnest(TG_ARGV[3]::text[]) name
    WHERE coalesce(before -> name, 'null') <> after -> name;
    IF details ? 'roles' THEN
        details := details || jsonb_build_object('roles', ARRAY(SELECT name FROM roles WHERE after -> 'roles' ? id::text));
    END IF;
    PERFORM audit((after ->> tenant)::uuid, concat_ws(':', TG_ARGV[0], after ->> TG_ARGV[1]), details)
    FROM unnest(coalesce(nullif(TG_ARGV[2]::text[], '{}'), '{NULL}')) tenant;
    RETURN NULL;
END $$;

CREATE FUNCTION audit_job() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit(t.id, coalesce('tenant:' || t.slug, 'job:' || NEW.id), jsonb_build_object('job', NEW.id))
    FROM (SELECT) AS one LEFT JOIN tenants t ON t.id = NEW.subject;
    RETURN NULL;
END $$;
CREATE TRIGGER audit AFTER INSERT OR UPDATE OF status, cancel_requested ON jobs FOR EACH ROW
    WHEN (current_setting('tenantry.request', true) <> '') EXECUTE FUNCTION audit_job();

DO $$
DECLARE
    audited record;
BEGIN
    FOR audited IN SELECT * FROM (VALUES
        ('tenants', 'tenant', 'slug', '{id}', '{state,suspended,code,types,features,labels,pinned,rate_limit,backup_policy}'),
        ('domains', 'domain', 'name', '{tenant_id}', '{}'),
        ('clusters', 'cluster', 'name', '{}', '{region,budget}'),
        ('platform', 'platform', '', '{}', '{backup_policy}'),
        ('rollouts', 'job', 'id', '{}', '{pause_requested}'),
        ('signing_keys', 'signing-key', 'id', '{}', '{}'),
        ('router_tokens', 'router-token', 'name', '{}', '{}'),
        ('tenant_types', 'type', 'name', '{}', '{features}'),
        ('roles', 'role', 'name', '{}', '{patterns}'),
        ('permissions', 'permission', 'code', '{}', '{}'),
        ('relationships', 'relationship', 'kind', '{seller_id,buyer_id}', '{seller_id,buyer_id}'),
        ('shares', 'share', 'feature', '{tenant_id,with_id}', '{tenant_id,with_id,level,expires_at}'),
        ('sites', 'site', 'slug', '{tenant_id}', '{active}'),
        ('users', 'user', 'id', '{}', '{disabled}'),
        ('operators', 'operator', 'email', '{}', '{powers}'),
        ('memberships', 'user', 'user_id', '{tenant_id}', '{rank,status,roles,grants,denials}'),
        ('site_access', 'user', 'user_id', '{tenant_id}', '{}'),
        ('api_tokens', 'api-token', 'id', '{tenant_id}', '{name,patterns,expires_at}')
    ) AS tables (name, noun, label, tenants, recorded) LOOP
        EXECUTE format(
            'CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON %I FOR EACH ROW EXECUTE FUNCTION audit_change(%L, %L, %L, %L)',
            audited.name, audited.noun, audited.label, audited.tenants, audited.recorded);
    END LOOP;
END $$;
CREATE TRIGGER audit AFTER INSERT OR UPDATE OF generation OR DELETE ON sessions
    FOR EACH ROW EXECUTE FUNCTION audit_change('session', 'id', '{tenant_id}', '{user_id}');

CREATE FUNCTION announce_caller(topic uuid) RETURNS void LANGUAGE sql AS $$
    SELECT pg_notify('tenantry_changes', json_build_object('caller', topic)::text)
$$;

CREATE FUNCTION announce_access() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    CASE TG_TABLE_NAME
        WHEN 'sessions' THEN PERFORM announce_caller(coalesce(OLD.user_id, OLD.id));
        WHEN 'users' THEN
            PERFORM announce_caller(NEW.id);
            PERFORM announce_caller(tenant_id) FROM memberships WHERE user_id = NEW.id;
        WHEN 'memberships', 'site_access' THEN
            PERFORM announce_caller(coalesce(NEW.user_id, OLD.user_id)), announce_caller(coalesce(NEW.tenant_id, OLD.tenant_id));
        ELSE PERFORM announce_tenant(t) FROM tenants t WHERE id = coalesce(NEW.tenant_id, OLD.tenant_id);
    END CASE;
    RETURN NULL;
END $$;

CREATE TRIGGER announce AFTER UPDATE OF generation OR DELETE ON sessions FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER UPDATE OF email, disabled ON users FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER INSERT OR DELETE OR UPDATE OF rank, status, roles, grants, denials ON memberships
    FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON site_access FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON sites FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON shares FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON api_tokens FOR EACH ROW EXECUTE FUNCTION announce_access();
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON roles FOR EACH ROW EXECUTE FUNCTION announce_change();
CREATE TRIGGER announce_access AFTER UPDATE OF features, rate_limit ON tenants FOR EACH ROW EXECUTE FUNCTION announce_change();
CREATE TRIGGER announce_schema AFTER UPDATE OF release_id, applied, complete ON placements FOR EACH ROW
    WHEN (NEW.purpose = 'tenant' AND (OLD.release_id, OLD.applied, OLD.complete) <> (NEW.release_id, NEW.applied, NEW.complete))
    EXECUTE FUNCTION announce_change();

-- Copies may hold code that an owner put in their source.
UPDATE placements SET owner_disclosed = true
WHERE id IN (SELECT placement_id FROM tenants t JOIN jobs j ON j.subject = t.id AND j.kind = 'restore-tenant');
