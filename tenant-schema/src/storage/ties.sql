-- The first few dependencies between the schema $1 and the rest of its database, other than on extensions.
WITH RECURSIVE schema (class, id) AS (
    SELECT 'pg_namespace'::regclass::oid, oid FROM pg_namespace WHERE nspname = $1
), inside (class, id) AS (
    SELECT classid, objid FROM schema JOIN pg_depend ON (refclassid, refobjid) = (class, id)
    UNION
    SELECT classid, objid FROM inside JOIN pg_depend ON (refclassid, refobjid) = (class, id) WHERE deptype IN ('a', 'i')
), tie AS (
    SELECT d.* FROM inside JOIN pg_depend d ON (classid, objid) = (class, id)
    WHERE deptype = 'n' AND refobjid >= 16384 AND refclassid <> 'pg_namespace'::regclass
      AND (refclassid, refobjid) NOT IN (TABLE inside)
      AND NOT EXISTS (
          SELECT FROM pg_depend e WHERE e.deptype = 'e' AND e.classid = d.refclassid
            AND e.objid IN (d.refobjid, (SELECT typelem FROM pg_type WHERE oid = d.refobjid)))
    UNION ALL
    SELECT d.* FROM inside JOIN pg_depend d ON (refclassid, refobjid) = (class, id)
    WHERE deptype = 'n' AND (classid, objid) NOT IN (TABLE inside)
)
SELECT DISTINCT ON (objid) pg_describe_object(classid, objid, objsubid), pg_describe_object(refclassid, refobjid, refobjsubid)
FROM tie ORDER BY objid, refobjid LIMIT 5
