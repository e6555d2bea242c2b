-- Drops most of what some roles own, a few objects in each transaction. Each dropped object is locked until the commit, and
-- the server's table of locks, which all tenants share, has room for a few thousand.
DO $batches$
DECLARE
    object record;
BEGIN
    FOR object IN
        SELECT *, row_number() OVER (ORDER BY is_parent, objid DESC) AS number FROM (
            SELECT objid, coalesce(relkind = 'p', false) AS is_parent, count(*) OVER () AS total, named.identity,
                   CASE classid WHEN 'pg_proc'::regclass THEN 'routine' WHEN 'pg_type'::regclass THEN 'type' ELSE named.type END AS kind
            FROM pg_shdepend owned LEFT JOIN pg_class ON (classid, objid) = ('pg_class'::regclass, pg_class.oid),
                 pg_identify_object(classid, objid, 0) named
            WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND deptype = 'o'
              AND refclassid = 'pg_authid'::regclass AND refobjid IN (SELECT oid FROM pg_roles WHERE rolname = ANY($1))
              AND (classid IN ('pg_proc'::regclass, 'pg_type'::regclass) OR relkind IN ('r', 'p', 'v', 'm', 'f', 'S'))
              -- These go with the object or the extension that they are a part of.
              AND NOT EXISTS (SELECT FROM pg_depend part WHERE (part.classid, part.objid, part.objsubid) = (owned.classid, owned.objid, 0)
                              AND part.deptype IN ('e', 'i') AND part.refobjid <> part.objid)
        ) AS found WHERE total > 50 ORDER BY number
    LOOP
        EXECUTE format('DROP %s IF EXISTS %s CASCADE', object.kind, object.identity);
        IF object.number % 20 = 0 THEN COMMIT; END IF;
    END LOOP;
END $batches$
