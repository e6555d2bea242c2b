-- The settings of the server (scope 0; those in $2), of this database (1), and of each role in $1 (2 and on).
WITH stored AS (
    SELECT coalesce(1 + array_position($1, rolname::text), 1) AS scope, setdatabase <> 0 AS is_narrower,
           lower(split_part(entry, '=', 1)) AS name, substr(entry, strpos(entry, '=') + 1) AS value
    FROM pg_db_role_setting LEFT JOIN pg_roles r ON r.oid = setrole, unnest(setconfig) AS entry
    WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))
      AND (setrole = 0 OR rolname = ANY ($1))
)
SELECT * FROM (
    SELECT 0 AS scope, lower(name) AS name, reset_val, false AS is_narrower FROM pg_settings
    WHERE lower(name) = ANY ($2) AND source NOT IN ('database', 'user', 'database user', 'client')
    UNION ALL
    SELECT scope, name, value, is_narrower FROM stored
    -- These name what a copy does not have, or are about watching the server and not about the tenant.
    WHERE name !~ '^(search_path|role|session_authorization|\w+_tablespaces?|\w+_preload_libraries)$'
      AND name !~ '^(log_\w+|track_\w+|(pgaudit|auto_explain|pg_stat_\w+)\..*)$'
      -- A fence, and tenantry's limits.
      AND name <> 'default_transaction_read_only' AND (scope, name, value) <> (3, 'lock_timeout', '10ms')
      AND (scope = 1 OR name NOT IN ('statement_timeout', 'idle_in_transaction_session_timeout'))
) AS settings
ORDER BY scope, is_narrower, name
