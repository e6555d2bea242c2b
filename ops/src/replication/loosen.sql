-- What to do to a copy before it follows its source, and what to do, any number of times, when it takes over.
SELECT format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', name), format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', name)
FROM own WHERE relforcerowsecurity
UNION ALL
-- Old rows may break a check that was added as NOT VALID.
SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', name, conname),
       format('ALTER TABLE %1$s DROP CONSTRAINT IF EXISTS %2$I, ADD CONSTRAINT %2$I %3$s', name, conname, pg_get_constraintdef(k.oid))
FROM own JOIN pg_constraint k ON conrelid = own.oid WHERE contype = 'c' AND conislocal AND NOT convalidated
UNION ALL
-- Other triggers do not fire for replicated rows. What these did at the source arrives by itself.
SELECT format('ALTER TABLE %s DISABLE TRIGGER %I', name, tgname),
       format('ALTER TABLE %s ENABLE %s TRIGGER %I', name, CASE tgenabled WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END, tgname)
FROM own JOIN pg_trigger ON tgrelid = own.oid WHERE relkind = 'r' AND tgenabled IN ('A', 'R')
UNION ALL
-- Replication runs with an empty path, and a function behind a check or an index may call another without its schema.
SELECT format('ALTER FUNCTION %s SET search_path FROM CURRENT', p.oid::regprocedure),
       format('ALTER FUNCTION %s RESET search_path', p.oid::regprocedure)
FROM pg_proc p
WHERE p.oid >= 16384 AND prokind = 'f' AND pg_has_role(proowner, 'USAGE')
  AND NOT EXISTS (SELECT FROM unnest(proconfig) AS setting WHERE starts_with(setting, 'search_path='))
  AND EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid
                AND classid IN ('pg_constraint'::regclass, 'pg_class'::regclass, 'pg_attrdef'::regclass, 'pg_proc'::regclass))
