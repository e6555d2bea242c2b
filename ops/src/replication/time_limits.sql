-- Lifts the time limits of the admin's sessions in this database while a move is publishing from it, and no longer.
-- Older minor versions of PostgreSQL ignore the options of a subscription's connection. `0min` marks a value as ours.
DO $limits$ DECLARE
    moving boolean := EXISTS (SELECT FROM pg_publication WHERE starts_with(pubname, 'tenantry_move_'));
    admin text := format('ALTER ROLE %I IN DATABASE %I', current_user, current_database());
    setting record;
BEGIN
    FOR setting IN
        SELECT name, (SELECT entry FROM pg_db_role_setting, unnest(setconfig) AS entry
                      WHERE pg_get_userbyid(setrole) = current_user AND starts_with(entry, name || '=')
                        AND setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database()))
        FROM pg_settings WHERE name IN ('statement_timeout', 'transaction_timeout', 'idle_in_transaction_session_timeout')
    LOOP
        IF moving AND setting.entry IS NULL THEN
            EXECUTE format('%s SET %I = %L', admin, setting.name, '0min');
        ELSIF NOT moving AND setting.entry = setting.name || '=0min' THEN
            EXECUTE format('%s RESET %I', admin, setting.name);
        END IF;
    END LOOP;
EXCEPTION WHEN unique_violation OR internal_error THEN
    -- The move of a neighbour is doing the same.
    NULL;
END $limits$
