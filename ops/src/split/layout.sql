-- The database's tables, foreign keys and sequences as one JSON value. A partition counts as its topmost table.
-- Names are qualified only outside the schema $1.
WITH rel AS (
    SELECT c.oid, nspname, relname, relkind, CASE WHEN nspname = $1 THEN relname::text ELSE nspname || '.' || relname END AS name,
           has_schema_privilege(n.oid, 'USAGE') AS visible
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'S') AND NOT relispartition AND nspname !~ '^(pg_|information_schema$)' AND NOT {own_table}
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
), tab AS (
    SELECT *, row_number() OVER (ORDER BY name COLLATE "C") - 1 AS position FROM rel WHERE relkind <> 'S'
), key AS (
    SELECT contype, convalidated, coalesce(pg_partition_root(conrelid), conrelid) AS child,
           coalesce(pg_partition_root(confrelid), confrelid) AS parent,
           ARRAY(SELECT attname FROM unnest(conkey) WITH ORDINALITY AS k (number, nth)
                 JOIN pg_attribute ON attrelid = conrelid AND attnum = number ORDER BY nth) AS columns,
           ARRAY(SELECT attname FROM unnest(confkey) WITH ORDINALITY AS k (number, nth)
                 JOIN pg_attribute ON attrelid = confrelid AND attnum = number ORDER BY nth) AS targets
    FROM pg_constraint WHERE contype IN ('p', 'f') AND conparentid = 0
), fed AS (
    SELECT objid AS sequence, refobjid AS relation, refobjsubid AS number FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND deptype IN ('a', 'i')
    UNION
    SELECT refobjid, adrelid, adnum FROM pg_depend JOIN pg_attrdef d ON d.oid = objid
    WHERE classid = 'pg_attrdef'::regclass AND refclassid = 'pg_class'::regclass
), fired AS (
    SELECT coalesce(pg_partition_root(tgrelid), tgrelid) AS root,
           jsonb_agg(jsonb_build_object('schema', nspname, 'table', relname, 'name', tgname, 'always', tgenabled = 'A')
                     ORDER BY t.oid) AS triggers
    FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid JOIN pg_namespace n ON n.oid = relnamespace
    WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') AND tgname !~ '^tenantry_' GROUP BY 1
)
SELECT jsonb_build_object(
    'home', $1,
    'tables', ARRAY(
        SELECT jsonb_build_object(
            'oid', oid::bigint, 'name', name, 'schema', nspname, 'bare', relname, 'partitioned', relkind = 'p',
            'readable', visible AND has_table_privilege(oid, 'SELECT'), 'filtered', row_security_active(oid),
            'key', coalesce((SELECT columns FROM key WHERE contype = 'p' AND child = tab.oid LIMIT 1), '{}'),
            'triggers', coalesce(triggers, '[]'),
            'columns', ARRAY(
                SELECT jsonb_build_object(
                    'number', attnum, 'name', attname, 'required', attnotnull, 'generated', attgenerated <> '',
                    'defaulted', atthasdef OR attidentity <> '' OR typdefaultbin IS NOT NULL,
                    'kind', regexp_replace(format_type(atttypid, atttypmod), '^.*\.', ''))
                FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                WHERE attrelid = tab.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum))
        FROM tab LEFT JOIN fired ON root = tab.oid ORDER BY position),
    'links', ARRAY(
        SELECT jsonb_build_object('child', c.position, 'columns', columns, 'parent', p.position, 'targets', targets,
                                  'enforced', every(convalidated))
        FROM key JOIN tab c ON c.oid = child JOIN tab p ON p.oid = parent WHERE contype = 'f'
        GROUP BY c.position, columns, p.position, targets ORDER BY c.position, columns, p.position),
    'sequences', ARRAY(
        SELECT jsonb_build_object(
            'name', name, 'schema', nspname, 'bare', relname, 'ascending', seqincrement > 0,
            'readable', has_sequence_privilege(seqrelid, 'SELECT, USAGE'),
            'last', CASE WHEN has_sequence_privilege(seqrelid, 'SELECT, USAGE') THEN pg_sequence_last_value(seqrelid) END,
            'feeds', ARRAY(
                SELECT jsonb_build_array(position, attname) FROM fed JOIN tab ON tab.oid = relation
                JOIN pg_attribute ON attrelid = relation AND attnum = number
                WHERE sequence = seqrelid AND atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)))
        FROM rel JOIN pg_sequence ON seqrelid = rel.oid ORDER BY name))
