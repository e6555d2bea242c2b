DECLARE
    live record;
BEGIN
    BEGIN
        IF to_regclass('{audit}') IS NULL THEN
            CREATE TABLE {audit} (id uuid PRIMARY KEY, entry jsonb NOT NULL);
            REVOKE UPDATE, DELETE ON {audit} FROM {app};
        END IF;
        IF to_regclass('{changes}') IS NULL THEN
            -- With neither row, it says that the table has changed in ways that were not recorded.
            CREATE TABLE {changes} (
                xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
                position pg_lsn NOT NULL DEFAULT pg_current_wal_insert_lsn(),
                writer text NOT NULL DEFAULT current_user,
                written timestamptz NOT NULL DEFAULT clock_timestamp(),
                horizon xid8 NOT NULL DEFAULT pg_snapshot_xmin(pg_current_snapshot()),
                relation oid NOT NULL,
                old_row json,
                new_row json,
                PRIMARY KEY (xid, position, writer)
            );
            CREATE INDEX ON {changes} (written);
            REVOKE INSERT, UPDATE, DELETE ON {changes} FROM {app};
        END IF;
        IF to_regprocedure('{function}') IS NULL THEN
            CREATE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
            SET search_path = pg_catalog, pg_temp AS '{record}';
        END IF;
        -- A copy does not keep it.
        IF NOT has_table_privilege('{app}'::regrole, '{audit}', 'INSERT') THEN
            GRANT INSERT ON {audit} TO {app};
        END IF;
    EXCEPTION WHEN unique_violation OR duplicate_table OR duplicate_function THEN
        -- Another process has just done the same.
        NULL;
    END;

    -- Waiting for a table keeps its writers waiting. One that is busy gets its triggers at the next subscription.
    SET LOCAL lock_timeout = '500ms';
    FOR live IN
        SELECT c.oid::regclass AS name FROM pg_class c JOIN pg_description ON (objoid, classoid, objsubid) = (c.oid, c.tableoid, 0)
        WHERE relnamespace = '{schema}'::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition AND description LIKE '%@live%'
          AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = '{trigger}')
    LOOP
        BEGIN
            EXECUTE format('CREATE OR REPLACE TRIGGER {trigger} AFTER INSERT OR UPDATE OR DELETE ON %s
                            FOR EACH ROW EXECUTE FUNCTION %s', live.name, '{function}');
            EXECUTE format('CREATE OR REPLACE TRIGGER tenantry_record_truncate AFTER TRUNCATE ON %s
                            EXECUTE FUNCTION %s', live.name, '{function}');
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            NULL;
        END;
    END LOOP;
END
