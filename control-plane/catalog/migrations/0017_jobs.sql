-- What a job has left out, though it may succeed.
ALTER TABLE jobs ADD warnings text[] NOT NULL DEFAULT '{}';

-- A server of 0.1.0 that still runs would leave revokes out of new storage, and report erasures without looking for
-- copies. So it finds no job to claim. Later servers tell each session which of these migrations is their last.
CREATE FUNCTION skip_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RETURN NULL; END $$;
CREATE TRIGGER leave_to_newer_servers BEFORE UPDATE OF epoch ON jobs FOR EACH ROW
    WHEN (NEW.status = 'running' AND current_setting('tenantry.catalog_version', true) IS NULL) EXECUTE FUNCTION skip_row();
