-- Only the retention and a recovery remove entries, and they say so for the length of their transaction.
CREATE OR REPLACE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'DELETE' AND current_setting('tenantry.audit_removal', true) = 'on' THEN RETURN NULL; END IF;
    RAISE 'the audit log is append-only';
END $$;

CREATE FUNCTION emit_for_undeleted() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM emit_about(NEW, 'tenant.undeleted', jsonb_build_object('status', NEW.status));
    RETURN NULL;
END $$;
CREATE TRIGGER emit_undeleted AFTER UPDATE OF state ON tenants FOR EACH ROW
    WHEN (OLD.state = 'deleted' AND NEW.state IN ('pending', 'rejected')) EXECUTE FUNCTION emit_for_undeleted();
