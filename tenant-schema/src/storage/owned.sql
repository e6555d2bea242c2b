-- What has an owner in the schema $1 (or, if it is null, in the database), schemas first.
WITH space AS (
    SELECT oid, nspowner, nspacl FROM pg_namespace
    WHERE coalesce(nspname = $1, nspname !~ '^(pg_|information_schema$|extensions$)')
), object (class, id, space, owner, kind, acl) AS (
    SELECT 'pg_namespace'::regclass, oid, oid, nspowner, 'SCHEMA', nspacl FROM space
    UNION ALL SELECT 'pg_class', oid, relnamespace, relowner, 'TABLE', relacl FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f')
    UNION ALL SELECT 'pg_class', oid, relnamespace, relowner, 'SEQUENCE', relacl FROM pg_class WHERE relkind = 'S'
    UNION ALL SELECT 'pg_proc', oid, pronamespace, proowner, 'ROUTINE', coalesce(proacl, acldefault('f', proowner)) FROM pg_proc
    UNION ALL SELECT 'pg_type', oid, typnamespace, typowner, 'TYPE', NULL FROM pg_type
    UNION ALL SELECT 'pg_collation', oid, collnamespace, collowner, 'COLLATION', NULL FROM pg_collation
    UNION ALL SELECT 'pg_operator', oid, oprnamespace, oprowner, 'OPERATOR', NULL FROM pg_operator
    UNION ALL SELECT 'pg_statistic_ext', oid, stxnamespace, stxowner, 'STATISTICS', NULL FROM pg_statistic_ext
    UNION ALL SELECT 'pg_ts_config', oid, cfgnamespace, cfgowner, 'TEXT SEARCH CONFIGURATION', NULL FROM pg_ts_config
    UNION ALL SELECT 'pg_ts_dict', oid, dictnamespace, dictowner, 'TEXT SEARCH DICTIONARY', NULL FROM pg_ts_dict
)
SELECT kind || ' ' || (pg_identify_object(class, id, 0)).identity, rolname::text,
       pg_has_role(owner, 'USAGE'),
       -- A column's sequence changes hands with its table.
       kind = 'SEQUENCE' AND EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = (class, id) AND deptype IN ('a', 'i')),
       (SELECT string_agg(privilege_type, ', ') FROM aclexplode(acl) WHERE grantee = 0)
FROM object JOIN pg_roles r ON r.oid = owner
WHERE space IN (SELECT oid FROM space) AND NOT EXISTS (
    SELECT FROM pg_depend WHERE (classid, objid, objsubid) = (class, id, 0)
      AND (deptype = 'e' OR (deptype = 'i' AND kind IN ('TYPE', 'ROUTINE'))))
ORDER BY kind <> 'SCHEMA', id
