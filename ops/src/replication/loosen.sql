-- What to do to a copy before it follows its source, and what to do, any number of times, when it takes over.
SELECT format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', name), format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', name)
FROM own WHERE relforcerowsecurity
UNION ALL
-- A partitioned table is never named in a replicated TRUNCATE, so its foreign key would refuse that of the table that it
-- refers to. Its partitions get keys of their own, which it later takes over without reading a row.
SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', own.name, k.conname) || coalesce((
           SELECT string_agg(format('; ALTER TABLE %s ADD CONSTRAINT %I %s', relid, leaf.conname, pg_get_constraintdef(leaf.oid)), '')
           FROM pg_partition_tree(own.oid) JOIN pg_constraint leaf ON conrelid = relid
           WHERE isleaf AND leaf.oid IN (
               WITH RECURSIVE family (id) AS (
                   SELECT k.oid UNION SELECT child.oid FROM family JOIN pg_constraint child ON child.conparentid = id AND child.confrelid = k.confrelid
               ) TABLE family)), ''),
       format('DO %L', format('BEGIN ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L;
                               EXCEPTION WHEN duplicate_object THEN NULL; END',
                              own.name, k.conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint')))
FROM own JOIN pg_constraint k ON conrelid = own.oid WHERE relkind = 'p' AND contype = 'f' AND conparentid = 0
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
