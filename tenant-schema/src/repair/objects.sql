-- The objects of describe.sql under the same kinds and names, and each column's default, with the SQL that makes, drops
-- and alters each. A property is [name, value, SQL that sets it, SQL that takes it away], where null is impossible.
WITH space AS MATERIALIZED (
    SELECT oid, nspname FROM pg_namespace
    WHERE CASE WHEN $1 IS NULL THEN nspname !~ '^(pg_|information_schema$|extensions$)' ELSE nspname = $1 END
), of_extension AS MATERIALIZED (
    SELECT objid FROM pg_depend WHERE refclassid = 'pg_extension'::regclass AND deptype = 'e'
), rel AS MATERIALIZED (
    SELECT c.*, nspname, c.oid::regclass::text AS sql_name, 'pg_class/' || c.oid AS address,
           CASE relkind WHEN 'v' THEN 'VIEW' WHEN 'm' THEN 'MATERIALIZED VIEW' WHEN 'c' THEN 'TYPE' WHEN 'S' THEN 'SEQUENCE'
                        WHEN 'f' THEN 'FOREIGN TABLE' ELSE 'TABLE' END AS word,
           (SELECT string_agg(format('%I = %L', option_name, option_value), ', ') FROM pg_options_to_table(reloptions)) AS options,
           (SELECT string_agg(inhparent::regclass::text, ', ' ORDER BY inhseqno) FROM pg_inherits WHERE inhrelid = c.oid) AS parents
    FROM pg_class c JOIN space ON space.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'c', 'S') AND NOT {own_table}
      AND c.oid NOT IN (SELECT objid FROM of_extension) AND reltype NOT IN (SELECT objid FROM of_extension)
), sequence AS MATERIALIZED (
    SELECT rel.*, seqincrement, seqstart, format_type(seqtypid, NULL) AS type_name, deptype, refobjid, refobjsubid,
           format('INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s %s', seqincrement, seqmin, seqmax, seqstart, seqcache,
                  CASE WHEN seqcycle THEN 'CYCLE' ELSE 'NO CYCLE' END) AS settings
    FROM rel JOIN pg_sequence ON seqrelid = rel.oid
    LEFT JOIN pg_depend ON (classid, objid, refclassid) = ('pg_class'::regclass, rel.oid, 'pg_class'::regclass) AND deptype IN ('a', 'i')
), col AS MATERIALIZED (
    SELECT *, concat_ws(' ', quote_ident(attname), type_name, 'GENERATED ALWAYS AS (' || generated || ')'
                        || CASE attgenerated WHEN 's' THEN ' STORED' ELSE ' VIRTUAL' END, identity, CASE WHEN attnotnull THEN 'NOT NULL' END) AS definition
    FROM (
        SELECT nspname, relname, relkind, sql_name, address, attrelid, attnum, attname, atttypid, attnotnull, attislocal, attgenerated,
               attidentity, attinhcount, d.oid AS default_id, CASE relkind WHEN 'c' THEN 'ATTRIBUTE' ELSE 'COLUMN' END AS part,
               format('ALTER %s %s', word, sql_name) AS alter_table,
               format('ALTER %s %s ALTER %s %I', word, sql_name, CASE relkind WHEN 'c' THEN 'ATTRIBUTE' ELSE 'COLUMN' END, attname) AS alter_column,
               concat(format_type(atttypid, atttypmod), CASE WHEN attcollation NOT IN (0, 100) THEN ' COLLATE ' || attcollation::regcollation END) AS type_name,
               CASE WHEN attgenerated = '' THEN pg_get_expr(adbin, adrelid) END AS default_value,
               CASE WHEN attgenerated <> '' THEN pg_get_expr(adbin, adrelid) END AS generated,
               (SELECT format('GENERATED %s AS IDENTITY (SEQUENCE NAME %s %s)', CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, s.sql_name, settings)
                FROM sequence s WHERE attidentity <> '' AND (deptype, refobjid, refobjsubid) = ('i', attrelid, attnum)) AS identity
        FROM rel JOIN pg_attribute ON attrelid = rel.oid LEFT JOIN pg_attrdef d ON (adrelid, adnum) = (attrelid, attnum)
        WHERE relkind IN ('r', 'p', 'f', 'c') AND attnum > 0 AND NOT attisdropped) AS columns
), object (schema, kind, name, addresses, part_of, is_implied, create_sql, drop_sql, properties, last_sql, comment_on, comment) AS (
    SELECT nspname::text, 'schema', ''::text, ARRAY['pg_namespace/' || oid], NULL::text, false,
           format('CREATE SCHEMA %I', nspname), format('DROP SCHEMA %I', nspname), '{}'::text[], '{}'::text[], NULL::text, NULL::text
    FROM space
    UNION ALL
    SELECT nspname, CASE relkind WHEN 'f' THEN 'table' ELSE lower(word) END, relname,
           ARRAY[address, 'pg_type/' || reltype, (SELECT 'pg_type/' || typarray FROM pg_type WHERE oid = reltype)]
               || ARRAY(SELECT 'pg_rewrite/' || oid FROM pg_rewrite WHERE ev_class = rel.oid AND rulename = '_RETURN'),
           NULL, false,
           CASE WHEN relkind = 'v' THEN 'CREATE ' || query
                WHEN relkind = 'm' THEN 'CREATE ' || query || ' WITH NO DATA'
                WHEN relkind = 'c' THEN format('CREATE TYPE %s AS (%s)', sql_name, columns)
                WHEN relkind <> 'f' THEN concat('CREATE TABLE ', sql_name,
                    CASE WHEN relispartition THEN format(' PARTITION OF %s %s', parents, pg_get_expr(relpartbound, rel.oid))
                         ELSE concat(' (', columns, ')', ' INHERITS (' || parents || ')') END,
                    ' PARTITION BY ' || pg_get_partkeydef(rel.oid), ' WITH (' || options || ')') END,
           -- A foreign key to the parent holds on to a partition until that is detached.
           concat(CASE WHEN relispartition THEN format(E'ALTER TABLE %s DETACH PARTITION %s;\n', parents, sql_name) END, 'DROP ', word, ' ', sql_name),
           CASE WHEN relkind = 'v' THEN ARRAY[
                    ['columns', (SELECT string_agg(concat_ws(' ', attname, format_type(atttypid, atttypmod), attcollation::regcollation), ',' ORDER BY attnum)
                                 FROM pg_attribute WHERE attrelid = rel.oid), NULL, NULL],
                    ['query', query, 'CREATE OR REPLACE ' || query, '']]
                WHEN relkind IN ('r', 'p') THEN ARRAY[
                    ['partitioning', concat(pg_get_expr(relpartbound, rel.oid), pg_get_partkeydef(rel.oid)), NULL, NULL],
                    ['unlogged', nullif(relpersistence = 'u', false)::text, alter_table || ' SET UNLOGGED', alter_table || ' SET LOGGED'],
                    ['row security', nullif(relrowsecurity, false)::text, alter_table || ' ENABLE ROW LEVEL SECURITY', alter_table || ' DISABLE ROW LEVEL SECURITY'],
                    ['forced', nullif(relforcerowsecurity, false)::text, alter_table || ' FORCE ROW LEVEL SECURITY', alter_table || ' NO FORCE ROW LEVEL SECURITY']]
                ELSE '{}' END,
           ARRAY[CASE WHEN relkind = 'm' AND relispopulated THEN 'REFRESH MATERIALIZED VIEW ' || sql_name END]
               || ARRAY(SELECT format('COMMENT ON COLUMN %s.%I IS %L', sql_name, attname, col_description(attrelid, attnum))
                        FROM pg_attribute WHERE attrelid = rel.oid AND relkind IN ('v', 'm') AND col_description(attrelid, attnum) IS NOT NULL),
           word || ' ' || sql_name, CASE relkind WHEN 'c' THEN obj_description(reltype, 'pg_type') ELSE obj_description(rel.oid, 'pg_class') END
    FROM rel, LATERAL (
        SELECT 'ALTER TABLE ' || sql_name,
               CASE WHEN relkind IN ('v', 'm') THEN
                   concat(word, ' ', sql_name, ' WITH (' || options || ')', E' AS\n', rtrim(pg_get_viewdef(rel.oid), ';')) END,
               (SELECT string_agg(E'\n    ' || definition, ',' ORDER BY attnum) || E'\n' FROM col WHERE attrelid = rel.oid AND attislocal)
    ) AS pieces (alter_table, query, columns)
    WHERE relkind <> 'S'
    UNION ALL
    SELECT nspname, 'sequence', relname, ARRAY[address], CASE deptype WHEN 'i' THEN format('pg_class/%s/%s', refobjid, refobjsubid) END,
           coalesce(deptype = 'i', false),
           format('CREATE SEQUENCE %s AS %s %s', sql_name, type_name, settings), 'DROP SEQUENCE IF EXISTS ' || sql_name,
           ARRAY[['settings', type_name || settings, format('ALTER SEQUENCE %s AS %s %s', sql_name, type_name, settings), ''],
                 ['unlogged', nullif(relpersistence = 'u', false)::text, format('ALTER SEQUENCE %s SET UNLOGGED', sql_name), format('ALTER SEQUENCE %s SET LOGGED', sql_name)]],
           ARRAY(SELECT format('ALTER SEQUENCE %s OWNED BY %s.%I', s.sql_name, col.sql_name, attname)
                 FROM col WHERE (deptype, refobjid, refobjsubid) = ('a', attrelid, attnum))
               -- A new sequence must not hand out the numbers that rows have already.
               || ARRAY(SELECT format('SELECT setval(%1$L, max(%2$I)) FROM %3$s HAVING max(%2$I) >= (SELECT last_value FROM %1$s)', s.sql_name, attname, col.sql_name)
                        FROM col WHERE seqincrement > 0 AND atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype) AND attinhcount = 0
                          AND ((refobjid, refobjsubid) = (attrelid, attnum) OR default_value = format('nextval(%L::regclass)', s.sql_name))),
           'SEQUENCE ' || sql_name, obj_description(oid, 'pg_class')
    FROM sequence s
    UNION ALL
    SELECT nspname, 'column', relname || '.' || attname,
           ARRAY[address || '/' || attnum, CASE WHEN generated IS NOT NULL THEN 'pg_attrdef/' || default_id END], address, NOT attislocal,
           concat(alter_table, ' ADD ', part, ' ', definition, ' DEFAULT ' || default_value), format('%s DROP %s %I', alter_table, part, attname),
           ARRAY[['generated', attgenerated::text || generated, NULL, NULL],
                 -- The cast has no length, so that a value that is too long is an error and is not cut.
                 ['type', type_name, CASE WHEN attinhcount > 0 THEN '' ELSE concat(alter_column, ' TYPE ', type_name,
                     CASE WHEN relkind <> 'c' AND generated IS NULL THEN format(' USING %I::%s', attname, format_type(atttypid, -1)) END) END, ''],
                 ['not null', nullif(attnotnull, false)::text, alter_column || ' SET NOT NULL', alter_column || ' DROP NOT NULL'],
                 ['identity', CASE WHEN identity IS NOT NULL THEN '' END, alter_column || ' ADD ' || identity, alter_column || ' DROP IDENTITY'],
                 ['always', CASE WHEN identity IS NOT NULL THEN attidentity::text END,
                  alter_column || ' SET GENERATED ' || CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, '']],
           '{}', format('COLUMN %s.%I', sql_name, attname), col_description(attrelid, attnum)
    FROM col
    UNION ALL
    SELECT nspname, 'default', relname || '.' || attname, ARRAY['pg_attrdef/' || default_id], address || '/' || attnum, false,
           alter_column || ' SET DEFAULT ' || default_value, alter_column || ' DROP DEFAULT',
           ARRAY[['value', default_value, NULL, NULL]], '{}', NULL, NULL
    FROM col WHERE default_value IS NOT NULL
    UNION ALL
    SELECT nspname, 'constraint', relname || '.' || conname,
           ARRAY['pg_constraint/' || k.oid, CASE WHEN contype IN ('p', 'u', 'x') THEN 'pg_class/' || conindid END], address, NOT conislocal,
           format('ALTER TABLE %s ADD CONSTRAINT %I %s', sql_name, conname, pg_get_constraintdef(k.oid)),
           format('ALTER TABLE %s DROP CONSTRAINT %I', sql_name, conname), '{}', '{}',
           format('CONSTRAINT %I ON %s', conname, sql_name), obj_description(k.oid, 'pg_constraint')
    FROM rel JOIN pg_constraint k ON conrelid = rel.oid
    WHERE contype NOT IN ('n', 't') AND conparentid = 0
    UNION ALL
    SELECT nspname, 'index', rel.relname || '.' || i.relname, ARRAY['pg_class/' || indexrelid], address, i.relispartition,
           CASE i.relkind WHEN 'I' THEN regexp_replace(pg_get_indexdef(indexrelid), ' ON ONLY ', ' ON ') ELSE pg_get_indexdef(indexrelid) END,
           'DROP INDEX ' || indexrelid::regclass, '{}', '{}', 'INDEX ' || indexrelid::regclass, obj_description(indexrelid, 'pg_class')
    FROM rel JOIN pg_index ON indrelid = rel.oid JOIN pg_class i ON i.oid = indexrelid
    WHERE NOT indisprimary
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = indrelid AND conindid = indexrelid AND contype <> 'f')
    UNION ALL
    SELECT nspname, 'trigger', relname || '.' || tgname, ARRAY['pg_trigger/' || t.oid], address, tgparentid <> 0,
           pg_get_triggerdef(t.oid), format('DROP TRIGGER %I ON %s', tgname, sql_name),
           ARRAY[['definition', pg_get_triggerdef(t.oid), NULL, NULL],
                 ['state', nullif(tgenabled, 'O')::text,
                  format('ALTER TABLE %s %s TRIGGER %I', sql_name, CASE tgenabled WHEN 'D' THEN 'DISABLE' WHEN 'R' THEN 'ENABLE REPLICA' ELSE 'ENABLE ALWAYS' END, tgname),
                  format('ALTER TABLE %s ENABLE TRIGGER %I', sql_name, tgname)]],
           '{}', format('TRIGGER %I ON %s', tgname, sql_name), obj_description(t.oid, 'pg_trigger')
    FROM rel JOIN pg_trigger t ON tgrelid = rel.oid
    WHERE NOT tgisinternal AND tgname NOT LIKE 'tenantry\_%'
    UNION ALL
    SELECT nspname, 'policy', relname || '.' || polname, ARRAY['pg_policy/' || p.oid], address, false,
           concat_ws(' ', format('CREATE POLICY %I ON %s', polname, sql_name), CASE WHEN NOT polpermissive THEN 'AS RESTRICTIVE' END,
               'FOR', CASE polcmd WHEN 'r' THEN 'SELECT' WHEN 'a' THEN 'INSERT' WHEN 'w' THEN 'UPDATE' WHEN 'd' THEN 'DELETE' ELSE 'ALL' END,
               'TO ' || array_to_string(nullif(polroles, '{0}')::regrole[], ', '),
               'USING (' || pg_get_expr(polqual, polrelid) || ')', 'WITH CHECK (' || pg_get_expr(polwithcheck, polrelid) || ')'),
           format('DROP POLICY %I ON %s', polname, sql_name), '{}', '{}',
           format('POLICY %I ON %s', polname, sql_name), obj_description(p.oid, 'pg_policy')
    FROM rel JOIN pg_policy p ON polrelid = rel.oid
    UNION ALL
    SELECT nspname, 'function', proname || '(' || pg_get_function_identity_arguments(p.oid) || ')', ARRAY['pg_proc/' || p.oid],
           'pg_type/' || refobjid, refobjid IS NOT NULL, definition, 'DROP ROUTINE ' || p.oid::regprocedure,
           ARRAY[['signature', concat_ws(' ', prokind, pg_get_function_arguments(p.oid), pg_get_function_result(p.oid)), NULL, NULL],
                 ['definition', definition, definition, '']],
           '{}', 'ROUTINE ' || p.oid::regprocedure, obj_description(p.oid, 'pg_proc')
    FROM pg_proc p JOIN space ON space.oid = pronamespace
    -- A range's constructors come with it.
    LEFT JOIN pg_depend ON (classid, objid, refclassid, deptype) = ('pg_proc'::regclass, p.oid, 'pg_type'::regclass, 'i'),
    LATERAL (SELECT CASE WHEN prokind <> 'a' THEN rtrim(pg_get_functiondef(p.oid), E'\n') END) AS printed (definition)
    WHERE p.oid >= 16384 AND p.oid NOT IN (SELECT objid FROM of_extension) AND proname NOT LIKE 'tenantry\_%'
      AND NOT ({auth_uid})
    UNION ALL
    SELECT nspname, CASE typtype WHEN 'e' THEN 'enum' WHEN 'd' THEN 'domain' ELSE 'type' END, typname,
           ARRAY['pg_type/' || t.oid, 'pg_type/' || typarray, (SELECT 'pg_type/' || rngmultitypid FROM pg_range WHERE rngtypid = t.oid)]
               || ARRAY(SELECT 'pg_constraint/' || oid FROM pg_constraint WHERE contypid = t.oid),
           NULL, false,
           CASE typtype WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', sql_name,
                            (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
                        WHEN 'd' THEN concat('CREATE DOMAIN ', sql_name, ' AS ', format_type(typbasetype, typtypmod),
                            CASE WHEN typcollation NOT IN (0, 100) THEN ' COLLATE ' || typcollation::regcollation END) END,
           'DROP TYPE ' || sql_name,
           CASE typtype
               WHEN 'e' THEN ARRAY(
                   SELECT ARRAY[enumlabel::text, '', format('ALTER TYPE %s ADD VALUE %L %s', sql_name, enumlabel,
                       coalesce('AFTER ' || quote_literal(lag(enumlabel) OVER labels), 'BEFORE ' || quote_literal(lead(enumlabel) OVER labels))), NULL]
                   FROM pg_enum WHERE enumtypid = t.oid WINDOW labels AS (ORDER BY enumsortorder) ORDER BY enumsortorder)
               WHEN 'd' THEN ARRAY[
                   ['base', format_type(typbasetype, typtypmod), NULL, NULL],
                   ['default', pg_get_expr(typdefaultbin, 0), alter_domain || ' SET DEFAULT ' || pg_get_expr(typdefaultbin, 0), alter_domain || ' DROP DEFAULT'],
                   ['not null', nullif(typnotnull, false)::text, alter_domain || ' SET NOT NULL', alter_domain || ' DROP NOT NULL']]
                   || ARRAY(SELECT ARRAY['constraint ' || conname, pg_get_constraintdef(oid),
                                         format('%s ADD CONSTRAINT %I %s', alter_domain, conname, pg_get_constraintdef(oid)),
                                         format('%s DROP CONSTRAINT %I', alter_domain, conname)]
                            FROM pg_constraint WHERE contypid = t.oid AND contype <> 'n' ORDER BY conname)
               ELSE '{}' END,
           '{}', 'TYPE ' || sql_name, obj_description(t.oid, 'pg_type')
    FROM pg_type t JOIN space ON space.oid = typnamespace,
    LATERAL (SELECT t.oid::regtype::text, 'ALTER DOMAIN ' || t.oid::regtype) AS pieces (sql_name, alter_domain)
    WHERE t.oid >= 16384 AND typtype IN ('e', 'd', 'r') AND t.oid NOT IN (SELECT objid FROM of_extension)
)
SELECT schema, kind, name, array_remove(addresses, NULL), part_of, is_implied, create_sql, drop_sql, ARRAY(SELECT unnest(properties)),
       array_remove(last_sql || ('COMMENT ON ' || comment_on || ' IS ' || quote_literal(comment)), NULL)
FROM object
