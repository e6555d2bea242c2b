-- Operators in the console. The holder of the admin token has no operator_id.
CREATE TABLE console_sessions (
    hash bytea PRIMARY KEY,
    operator_id uuid REFERENCES operators ON DELETE CASCADE,
    stage text NOT NULL CHECK (stage IN ('link', 'enrolling', 'open')),
    expires_at timestamptz NOT NULL
);

-- What the console asks for on its pages, whatever the size of the fleet.
CREATE INDEX sessions_by_operator ON sessions (operator) WHERE operator IS NOT NULL;
CREATE INDEX jobs_failed ON jobs (position) WHERE status = 'failed';
CREATE INDEX jobs_by_label ON jobs (label, position);
CREATE INDEX jobs_by_kind ON jobs (kind, position);

ALTER TABLE budget_leases ADD open integer NOT NULL DEFAULT 0;

-- A job on a tenant's backups has a subject of its own, and names the tenant by its label.
CREATE OR REPLACE FUNCTION audit_job() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM audit(t.id, coalesce('tenant:' || t.slug, 'job:' || NEW.id), jsonb_build_object('job', NEW.id))
    FROM (SELECT) AS one
    LEFT JOIN tenants t ON t.id = NEW.subject OR (t.slug = NEW.label AND NEW.kind IN ('backup', 'verify-backup'));
    RETURN NULL;
END $$;
