-- Each table whose rows are compared as one, with what a new row there must obey. It goes on from `relations`.
, keyed AS (
    SELECT own.*, (
        SELECT indexrelid FROM pg_index JOIN pg_class i ON i.oid = indexrelid
        WHERE indrelid = own.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND NOT EXISTS (
            SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey[0 : indnkeyatts - 1]) AND NOT attnotnull)
        ORDER BY NOT indisprimary, i.relname LIMIT 1) AS key_index
    FROM own WHERE relkind IN ('r', 'p')
), unit AS (
    -- A row may have moved between partitions, so they count as the topmost table that has a key.
    SELECT * FROM keyed t WHERE (key_index IS NOT NULL OR relkind = 'r') AND NOT (relispartition AND EXISTS (
        SELECT FROM pg_partition_ancestors(t.oid) JOIN keyed above ON above.oid = relid
        WHERE above.oid <> t.oid AND above.key_index IS NOT NULL))
), member AS (
    -- `takes` is the condition on which a row of the unit goes there.
    SELECT unit.oid AS unit, c.oid, c.relkind, CASE c.relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || c.oid::regclass AS source,
           coalesce(CASE WHEN c.oid <> unit.oid THEN pg_get_partition_constraintdef(c.oid) END, 'true') AS takes
    FROM unit, LATERAL (SELECT unit.oid UNION SELECT relid FROM pg_partition_tree(unit.oid)) AS tree (id)
    JOIN pg_class c ON c.oid = tree.id
), rule AS (
    SELECT unit, takes, k.* FROM member m JOIN pg_constraint k ON conrelid = m.oid
    WHERE (m.oid = unit OR coninhcount = 0) AND coalesce(to_jsonb(k) ->> 'conenforced', 'true')::boolean
), operator AS NOT MATERIALIZED (
    SELECT oid, format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) AS sign FROM pg_operator
)
SELECT json_build_object(
    'id', t.oid::int8,
    'name', json_build_object('schema', nullif(nspname, current_schema()), 'bare', relname),
    'label', CASE nspname WHEN current_schema() THEN quote_ident(relname) ELSE name END,
    'qualified', name,
    'is_partitioned', relkind = 'p',
    'is_forced', relrowsecurity AND relforcerowsecurity,
    'is_unlogged', relpersistence = 'u',
    'members', ARRAY(SELECT oid::int8 FROM member WHERE unit = t.oid),
    'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY 1),
    'types', ARRAY(
        SELECT format('%s %s', typname, atttypmod) FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
        WHERE attrelid = t.oid AND attnum > 0 AND NOT attisdropped ORDER BY attname),
    'generated', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = t.oid AND attgenerated <> ''),
    'key', ARRAY(
        SELECT attname FROM pg_index, generate_series(0, indnkeyatts - 1) AS n, pg_attribute
        WHERE indexrelid = key_index AND (attrelid, attnum) = (indrelid, indkey[n]) ORDER BY n),
    'checks', ARRAY(
        SELECT json_build_object('reason', format('the check %I fails', conname),
                                 'fails', format('(%s) AND NOT (%s)', takes, pg_get_expr(conbin, conrelid)))
        -- One that reads the whole row, or a system column, works only in its own table.
        FROM rule WHERE unit = t.oid AND contype = 'c' AND coalesce(0 < ALL (conkey), true)
        UNION ALL
        SELECT json_build_object('reason', 'a column that must have a value has none',
                                 'fails', string_agg(format('num_nulls(%I) > 0', attname), ' OR '))
        FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0 AND attnotnull HAVING count(*) > 0
        UNION ALL
        SELECT json_build_object('reason', 'no partition takes it', 'fails', format('(%s) IS NOT TRUE', coalesce(
                   string_agg('(' || coalesce(pg_get_partition_constraintdef(oid), 'true') || ')', ' OR '), 'false')))
        FROM member WHERE unit = t.oid AND relkind = 'r' HAVING t.relkind = 'p' OR t.relispartition),
    'uniques', ARRAY(
        SELECT json_build_object('name', quote_ident(i.relname), 'source', source, 'takes', takes,
                                 'covers', coalesce(pg_get_expr(indpred, indrelid), 'true'), 'values', list, 'clash', clash)
        FROM member m JOIN pg_index ON indrelid = m.oid JOIN pg_class i ON i.oid = indexrelid, LATERAL (
            SELECT string_agg(format('(%s)%s AS v%s', pg_get_indexdef(indexrelid, n + 1, false),
                                     ' COLLATE ' || nullif(indcollation[n], 0)::regcollation, n), ', '),
                   string_agg(format(CASE WHEN indnullsnotdistinct THEN '(l.v%1$s %2$s s.v%1$s OR l.v%1$s IS NULL AND s.v%1$s IS NULL)'
                                          ELSE 'l.v%1$s %2$s s.v%1$s' END, n, sign), ' AND ')
            FROM generate_series(0, indnkeyatts - 1) AS n JOIN operator o ON o.oid = coalesce(
                (SELECT conexclop[n + 1] FROM pg_constraint WHERE conrelid = indrelid AND conindid = indexrelid AND contype <> 'f'),
                (SELECT amopopr FROM pg_opclass c JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype) = (opcfamily, opcintype, opcintype)
                 WHERE c.oid = indclass[n] AND amopstrategy = 3))) AS parts (list, clash)
        WHERE unit = t.oid AND indisready AND (m.oid = unit OR NOT i.relispartition)
          AND (indisexclusion OR (indisunique AND indexrelid <> key_index))
        ORDER BY i.relname),
    'references', ARRAY(
        SELECT json_build_object('name', quote_ident(conname), 'parent', confrelid::int8, 'label', confrelid::regclass,
                                 'source', CASE p.relkind WHEN 'r' THEN 'ONLY ' ELSE '' END || confrelid::regclass,
                                 'applies', format('(%s) AND %s', takes, filled), 'joins', joins)
        FROM rule JOIN pg_class p ON p.oid = confrelid, LATERAL (
            SELECT string_agg(format('num_nulls(%I) = 0', ours.attname), ' AND '),
                   string_agg(format('p.%I%s %s s.%I', theirs.attname, ' COLLATE ' || nullif(theirs.attcollation, 0)::regcollation,
                                     sign, ours.attname), ' AND ')
            FROM unnest(conkey, confkey, conpfeqop) AS pair (our, their, equal) JOIN operator o ON o.oid = equal
            JOIN pg_attribute ours ON (ours.attrelid, ours.attnum) = (conrelid, our)
            JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (confrelid, their)) AS parts (filled, joins)
        -- A reference to a partitioned table has a further row for each partition.
        WHERE unit = t.oid AND contype = 'f'
          AND NOT EXISTS (SELECT FROM pg_constraint above WHERE above.oid = rule.conparentid AND above.conrelid = rule.conrelid)
        ORDER BY conname),
    'sequences', ARRAY(
        SELECT json_build_object('schema', nullif(s.nspname, current_schema()), 'bare', s.relname)
        FROM own s WHERE s.relkind = 'S' AND s.oid IN (
            SELECT objid FROM pg_depend
            WHERE (classid, refclassid, refobjid) = ('pg_class'::regclass, 'pg_class'::regclass, t.oid)
            UNION ALL
            SELECT refobjid FROM pg_attrdef d JOIN pg_depend ON (classid, objid) = (d.tableoid, d.oid)
            WHERE adrelid = t.oid AND refclassid = 'pg_class'::regclass))
)::text
FROM unit t ORDER BY nspname <> current_schema(), nspname, relname
