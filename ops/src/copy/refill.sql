-- What to do to the current role's tables before other rows are copied into them, and what to do after, in order.
WITH own AS (
    SELECT oid, oid::regclass AS name, relkind, relforcerowsecurity FROM pg_class
    WHERE relowner = (SELECT oid FROM pg_roles WHERE rolname = current_user)
)
SELECT before, after FROM (
    SELECT 1, 0::oid, format('ALTER TABLE %s NO FORCE ROW LEVEL SECURITY', name), NULL FROM own WHERE relforcerowsecurity
    UNION ALL
    -- Rows arrive in any order.
    SELECT 2, k.oid, format('ALTER TABLE %s DROP CONSTRAINT %I', name, conname),
           format('ALTER TABLE %1$s ADD CONSTRAINT %2$I %3$s; COMMENT ON CONSTRAINT %2$I ON %1$s IS %4$L',
                  name, conname, pg_get_constraintdef(k.oid), obj_description(k.oid, 'pg_constraint'))
    FROM own JOIN pg_constraint k ON conrelid = own.oid WHERE conparentid = 0 AND conislocal AND contype = 'f'
    UNION ALL
    SELECT 3, t.oid, format('ALTER TABLE %s DISABLE TRIGGER %I', name, tgname),
           format('ALTER TABLE %s ENABLE %s TRIGGER %I', name, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname)
    FROM own JOIN pg_trigger t ON tgrelid = own.oid WHERE relkind = 'r' AND NOT tgisinternal AND tgenabled IN ('O', 'A')
    UNION ALL
    -- The archive has the rows that migrations seeded too, as the tenant has since changed them.
    SELECT 4, oid, format('TRUNCATE ONLY %s', name), NULL FROM own WHERE relkind = 'r'
    UNION ALL
    SELECT 5, oid, NULL, format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', name) FROM own WHERE relforcerowsecurity
) AS steps (stage, object, before, after)
ORDER BY stage, object
