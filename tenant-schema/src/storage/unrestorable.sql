-- What to do about each thing in the schema $1 (or, if it is null, in the database) that a copy would fail on.
-- A copy is loaded by the tenant's owner, and only a superuser may create these.
WITH object (class, id, space) AS (
    SELECT tableoid, oid, NULL::oid FROM pg_event_trigger
    UNION ALL SELECT tableoid, oid, NULL FROM pg_foreign_server
    UNION ALL SELECT tableoid, oid, NULL FROM pg_am
    UNION ALL SELECT tableoid, oid, NULL FROM pg_transform
    UNION ALL SELECT tableoid, oid, NULL FROM pg_cast WHERE castmethod = 'b'
    UNION ALL SELECT tableoid, oid, relnamespace FROM pg_class WHERE relkind = 'f'
    UNION ALL SELECT tableoid, oid, opfnamespace FROM pg_opfamily
    UNION ALL SELECT tableoid, oid, prsnamespace FROM pg_ts_parser
    UNION ALL SELECT tableoid, oid, tmplnamespace FROM pg_ts_template
    UNION ALL SELECT p.tableoid, p.oid, pronamespace FROM pg_proc p JOIN pg_language l ON l.oid = prolang
              WHERE prokind <> 'a' AND (proleakproof OR NOT lanpltrusted)
)
SELECT format('drop the %s %s, which only a superuser can create', type, identity)
FROM object, pg_identify_object(class, id, 0)
WHERE id >= 16384 AND ($1 IS NULL OR space = (SELECT oid FROM pg_namespace WHERE nspname = $1))
  AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = (class, id) AND deptype IN ('e', 'i'))
UNION ALL
-- A name that the server does not know is an application's own.
SELECT format('run GRANT SET ON PARAMETER %s TO %I, or add that setting to TENANTRY_COPY_WITHOUT', name, current_user)
FROM pg_db_role_setting, unnest(setconfig) AS setting, split_part(setting, '=', 1) AS name
WHERE setrole = 0 AND setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())
  AND name LIKE '%.%' AND name NOT IN (SELECT known.name FROM pg_settings known) AND name !~ '^(pgaudit|auto_explain|pg_stat_\w+)\.'
  AND NOT has_parameter_privilege(name, 'SET')
