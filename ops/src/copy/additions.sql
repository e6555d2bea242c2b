-- A cast lies in no schema, so the dump of one schema has none.
SELECT format('CREATE CAST (%1$s AS %2$s) %3$s%4$s; COMMENT ON CAST (%1$s AS %2$s) IS %5$L',
              format_type(castsource, NULL), format_type(casttarget, NULL),
              CASE castmethod WHEN 'f' THEN 'WITH FUNCTION ' || castfunc::regprocedure WHEN 'i' THEN 'WITH INOUT' ELSE 'WITHOUT FUNCTION' END,
              CASE castcontext WHEN 'a' THEN ' AS ASSIGNMENT' WHEN 'i' THEN ' AS IMPLICIT' END,
              obj_description(c.oid, 'pg_cast')) AS sql,
       ARRAY(SELECT typname::text FROM pg_type WHERE oid IN (castsource, casttarget) OR typarray IN (castsource, casttarget)
             UNION SELECT proname::text FROM pg_proc WHERE oid = castfunc ORDER BY 1)
FROM pg_cast c
WHERE $1 IS NOT NULL AND c.oid >= 16384
  AND EXISTS (SELECT FROM pg_type WHERE oid IN (castsource, casttarget) AND typowner = $2::regrole)
  AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid) = (c.tableoid, c.oid) AND deptype IN ('e', 'i'))
UNION ALL
-- pg_dump takes all publications or none, and a move's are not the tenant's.
SELECT format('CREATE PUBLICATION %I %s WITH (publish = %L, publish_via_partition_root = %L%s)', pubname,
              (SELECT 'FOR TABLE ' || string_agg(concat_ws(' ', 'ONLY', name,
                          (SELECT '(' || string_agg(quote_ident(attname), ', ' ORDER BY attnum) || ')'
                           FROM pg_attribute WHERE attrelid = prrelid AND attnum = ANY (prattrs)),
                          'WHERE (' || pg_get_expr(prqual, prrelid) || ')'), ', ' ORDER BY name)
               FROM pg_publication_rel JOIN own ON own.oid = prrelid WHERE prpubid = p.oid),
              concat_ws(', ', CASE WHEN pubinsert THEN 'insert' END, CASE WHEN pubupdate THEN 'update' END,
                        CASE WHEN pubdelete THEN 'delete' END, CASE WHEN pubtruncate THEN 'truncate' END),
              pubviaroot::text, CASE WHEN to_jsonb(p)->>'pubgencols' = 's' THEN ', publish_generated_columns = stored' END),
       '{}'
FROM pg_publication p WHERE pubowner = $2::regrole
ORDER BY sql
