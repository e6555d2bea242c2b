, stored AS (
    SELECT nspname, relname, a.* FROM own JOIN pg_attribute a ON attrelid = own.oid
    WHERE relkind IN ('r', 'p') AND attnum > 0 AND NOT attisdropped
), part AS (
    -- Every type that a column's type is made of. `arrays` counts the arrays on the way, and is null within a row or a range.
    WITH RECURSIVE part (root, id, modifier, arrays) AS (
        SELECT DISTINCT atttypid, atttypid, -1, 0 FROM stored
        UNION
        SELECT root, below.* FROM part JOIN pg_type t ON t.oid = part.id, LATERAL (
            SELECT t.typbasetype, t.typtypmod, part.arrays WHERE t.typtype = 'd'
            UNION ALL SELECT t.typelem, -1, part.arrays + 1 WHERE t.typtype = 'b' AND t.typcategory = 'A'
            UNION ALL SELECT atttypid, -1, NULL FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped
            UNION ALL SELECT rngsubtype, -1, NULL FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
        ) AS below
    )
    SELECT part.*, typname, typnotnull, typtype NOT IN ('d', 'c', 'r', 'm') AND typcategory <> 'A' AS is_base,
           -- A type that is not known to hold only numbers, times and the like counts as text.
           typtype = 'e' OR (typnamespace = 'pg_catalog'::regnamespace AND (
               typcategory IN ('B', 'N', 'D', 'T', 'G', 'V') OR typname IN ('uuid', 'pg_lsn', 'xid', 'xid8', 'tid'))) AS is_plain
    FROM part JOIN pg_type t ON t.oid = part.id
), kind AS (
    SELECT root, min(typname::text) FILTER (WHERE is_base AND arrays <= 1) AS base, max(arrays) = 1 AS is_array,
           bool_or(is_base AND NOT is_plain) AS holds_text, bool_or(typnotnull AND arrays = 0) AS is_required,
           max(modifier) AS modifier, array_agg(id) AS ids
    FROM part GROUP BY root
)
SELECT attrelid AS relation, attnum AS position, nspname::text AS schema, relname::text AS "table", attname::text AS name,
       concat_ws('.', quote_ident(nullif(nspname, {home})), quote_ident(relname), quote_ident(attname)) AS shown,
       replace(format_type(atttypid, atttypmod), quote_ident({home}) || '.', '') AS type, col_description(attrelid, attnum) AS comment,
       coalesce(base, '') AS base, is_array, coalesce(holds_text, false) AS holds_text, attnotnull OR is_required AS is_required,
       least(CASE WHEN base IN ('varchar', 'bpchar') THEN nullif(greatest(atttypmod, modifier), -1) - 4 WHEN base = 'name' THEN 63 END,
             (SELECT min(nullif(found[2]::int - (found[1] = '<')::int, 0))
              FROM pg_constraint k, regexp_matches(pg_get_constraintdef(k.oid),
                  '\m(?:char_|character_|octet_)?length\([^<>=]*\) (<=|<|=) ([1-9]\d{0,8})\M', 'g') AS found
              WHERE contype = 'c' AND ((conrelid = attrelid AND conkey = ARRAY[attnum]) OR contypid = ANY (ids)))) AS width,
       base IS NOT DISTINCT FROM 'citext' OR EXISTS (SELECT FROM pg_collation WHERE oid = attcollation AND NOT collisdeterministic) AS is_caseless,
       EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND (indisunique OR indisexclusion) AND (attnum = ANY (indkey) OR EXISTS (
           SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = indexrelid AND refobjid = attrelid AND refobjsubid = attnum
       ))) AS is_unique,
       CASE WHEN attgenerated <> '' THEN ARRAY(
           SELECT refobjsubid::int2 FROM pg_attrdef d JOIN pg_depend ON classid = 'pg_attrdef'::regclass AND objid = d.oid
           WHERE (adrelid, adnum) = (attrelid, attnum) AND refclassid = 'pg_class'::regclass AND refobjid = attrelid
             AND refobjsubid NOT IN (0, attnum)) END AS computed_from,
       -- PostgreSQL records each column that a partition key uses, also within an expression.
       (SELECT partstrat = 'h' FROM pg_partitioned_table WHERE partrelid = attrelid AND EXISTS (
           SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND (objid, objsubid, refobjid) = (attrelid, attnum, attrelid) AND deptype = 'i'
       )) AS partitions_by_hash
FROM stored JOIN kind ON root = atttypid
ORDER BY nspname, relname, attnum
