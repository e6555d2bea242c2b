-- What must be turned off so that the owner sees every row of the tables $1, and can write to the tables $2 with no effect
-- on any other row: each time the table, the lock that this takes, the change, and the way back.
SELECT oid::regclass::text, 'ACCESS EXCLUSIVE', 'NO FORCE ROW LEVEL SECURITY', 'FORCE ROW LEVEL SECURITY'
FROM pg_class WHERE oid = ANY ($1) AND relrowsecurity AND relforcerowsecurity
UNION ALL
SELECT ev_class::regclass::text, 'ACCESS EXCLUSIVE', format('DISABLE RULE %I', rulename),
       format('ENABLE %s RULE %I', CASE ev_enabled WHEN 'A' THEN 'ALWAYS' END, rulename)
FROM pg_rewrite WHERE ev_class = ANY ($2) AND ev_type = '3' AND ev_enabled IN ('O', 'A')
UNION ALL
-- Those on INSERT, except the one by which subscribers to live changes hear of the rows.
SELECT tgrelid::regclass::text, 'SHARE ROW EXCLUSIVE', format('DISABLE TRIGGER %I', tgname),
       format('ENABLE %s TRIGGER %I', CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname)
FROM pg_trigger WHERE tgrelid = ANY ($2) AND tgtype & 4 <> 0 AND tgenabled IN ('O', 'A') AND NOT tgisinternal AND tgname <> $3
ORDER BY 2, 1
