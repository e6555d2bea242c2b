-- Old rows may break a constraint that was added as NOT VALID, and a check's function may read a table that is still empty.
SELECT format('ALTER %s DROP CONSTRAINT %I', subject, conname),
       format('DO %L', format('BEGIN ALTER %s ADD CONSTRAINT %I %s; %s EXCEPTION WHEN duplicate_object THEN NULL; END',
           subject, conname, pg_get_constraintdef(k.oid),
           format('COMMENT ON CONSTRAINT %I ON %s IS ', conname, regexp_replace(subject, '^TABLE ', ''))
               || quote_literal(obj_description(k.oid, 'pg_constraint')) || ';'))
FROM (
    SELECT k.oid, conname, convalidated AS valid, 'TABLE ' || name AS subject, 0 AS kind,
           (SELECT count(*) FROM pg_inherits WHERE inhrelid = conrelid) AS parents
    FROM own JOIN pg_constraint k ON conrelid = own.oid
    WHERE contype IN ('c', 'n') AND conislocal AND (NOT convalidated OR (coninhcount = 0 AND EXISTS (
        SELECT FROM pg_depend JOIN pg_proc p ON (refclassid, refobjid) = (p.tableoid, p.oid)
        WHERE (classid, objid) = (k.tableoid, k.oid) AND proowner = relowner
    -- Taking it away would take it from a child that has also declared it.
    ) AND NOT EXISTS (
        SELECT FROM pg_constraint child WHERE child.conname = k.conname AND child.connamespace = k.connamespace
          AND child.conislocal AND child.coninhcount > 0
    )))
    UNION ALL
    SELECT k.oid, conname, false, format('DOMAIN %I.%I', nspname, typname), 1, 0
    FROM pg_constraint k JOIN pg_type t ON t.oid = contypid JOIN space ON space.oid = typnamespace
    WHERE NOT convalidated AND typowner = $2::regrole
) AS k
WHERE {condition}
ORDER BY kind, parents, oid
