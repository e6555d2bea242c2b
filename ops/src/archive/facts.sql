-- The time is from before the snapshot, so whatever had committed by then shows in it.
SELECT statement_timestamp() AS time, pg_current_snapshot()::text AS snapshot,
       (SELECT system_identifier::text FROM pg_control_system()) AS system_id,
       current_setting('server_version_num')::bigint / 10000 AS major,
       pg_size_bytes(current_setting('wal_segment_size')) AS segment_size,
       ('x' || left(pg_walfile_name(pg_current_wal_flush_lsn()), 8))::bit(32)::bigint AS timeline,
       (pg_current_wal_flush_lsn() - '0/0')::bigint AS flushed,
       pg_size_bytes(current_setting('max_slot_wal_keep_size')) AS slot_limit,
       has_parameter_privilege('max_slot_wal_keep_size', 'ALTER SYSTEM')
           AND has_function_privilege('pg_reload_conf()', 'EXECUTE')
           AND current_setting('allow_alter_system', true) IS DISTINCT FROM 'off'
           AND (SELECT source <> 'command line' FROM pg_settings WHERE name = 'max_slot_wal_keep_size') AS may_set_limit,
       CASE WHEN NOT (SELECT rolsuper OR rolreplication FROM pg_roles WHERE rolname = current_user)
                THEN format('its admin lacks REPLICATION: run ALTER ROLE %I REPLICATION as a superuser', current_user)
            WHEN current_setting('transaction_read_only')::boolean THEN 'it is read-only'
            WHEN current_setting('wal_level') = 'minimal' THEN 'its wal_level is minimal: set it to replica'
            WHEN current_setting('max_wal_senders')::int < 2 THEN 'its max_wal_senders is below 2: raise it'
            WHEN current_setting('max_replication_slots')::int = 0 THEN 'its max_replication_slots is 0: raise it'
            -- Replay would write to the tablespace's path on another machine.
            WHEN has_tablespace THEN 'it has a tablespace of its own, which an archive cannot hold: drop that'
       END AS obstacle, has_tablespace
FROM (SELECT EXISTS (SELECT FROM pg_tablespace WHERE spcname NOT IN ('pg_default', 'pg_global'))) AS t (has_tablespace)
