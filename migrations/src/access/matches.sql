-- Pairs each of the owner's objects with the rules for it. It follows a query `given (rules, owner, app, schema)`.
rule AS (
    SELECT number, r.* FROM given, jsonb_array_elements(rules) WITH ORDINALITY AS listed (rule, number),
        jsonb_to_record(listed.rule) AS r (kind text, schema name, name name, arguments text[], only_new boolean,
                                           revoked text[], granted text[], columns jsonb)
), space AS (
    SELECT n.oid, CASE nspname WHEN schema THEN 'public' ELSE nspname END AS schema FROM given, pg_catalog.pg_namespace n
), owned AS (
    -- This has an index by owner, so a host's other tenants cost nothing.
    SELECT objid FROM pg_catalog.pg_shdepend
    WHERE refclassid = 'pg_catalog.pg_authid'::regclass AND refobjid = (SELECT owner FROM given) AND deptype = 'o'
), object AS (
    SELECT c.oid, CASE relkind WHEN 'S' THEN 'sequence' ELSE 'table' END AS kind, space.schema, relname AS name,
           NULL::text[] AS arguments, age(c.xmin) <= 0 AS is_new, c.oid::regclass::text AS written,
           CASE relkind WHEN 'S' THEN '{SELECT,UPDATE,USAGE}' ELSE '{SELECT,INSERT,UPDATE,DELETE}' END::text[] AS privileges
    FROM given, pg_catalog.pg_class c JOIN space ON space.oid = relnamespace
    WHERE c.oid = ANY (ARRAY(TABLE owned)) AND relowner = owner
      AND relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND relpersistence <> 't' AND NOT {own_table}
    UNION ALL
    SELECT p.oid, CASE prokind WHEN 'p' THEN 'procedure' ELSE 'function' END, space.schema, proname,
           ARRAY(SELECT coalesce(element.typname || '[]', t.typname) COLLATE "default"
                 FROM unnest(proargtypes) WITH ORDINALITY AS argument (id, number)
                 JOIN pg_catalog.pg_type t ON t.oid = id
                 LEFT JOIN pg_catalog.pg_type element ON element.oid = t.typelem AND element.typarray = t.oid ORDER BY number),
           age(p.xmin) <= 0, p.oid::regprocedure::text, '{EXECUTE}'
    FROM given, pg_catalog.pg_proc p JOIN space ON space.oid = pronamespace
    WHERE p.oid = ANY (ARRAY(TABLE owned)) AND proowner = owner AND proname NOT LIKE 'tenantry\_%'
    UNION ALL
    SELECT n.oid, 'schema', '', nspname, NULL, age(n.xmin) <= 0, quote_ident(nspname), '{USAGE}'
    FROM given, pg_catalog.pg_namespace n WHERE nspowner = owner AND nspname <> schema
), by_name AS (
    SELECT o.oid, o.kind, o.written, o.privileges, number, revoked, granted, columns
    FROM object o JOIN rule r USING (schema, name)
    WHERE (o.kind IN ('function', 'procedure')) = (r.kind IN ('function', 'procedure'))
      AND (r.arguments IS NULL OR r.arguments = o.arguments)
), match AS (
    SELECT * FROM by_name
    UNION ALL
    -- A schema's own rule goes before the one for any schema, and `ON ALL` before what new objects start with.
    (SELECT DISTINCT ON (o.kind, o.oid) o.oid, o.kind, o.written, o.privileges, number, revoked, granted, columns
     FROM object o JOIN rule r ON r.name IS NULL AND r.kind = o.kind AND coalesce(r.schema, o.schema) = o.schema
     WHERE CASE WHEN only_new THEN is_new ELSE revoked || granted <> '{}' END
       AND NOT EXISTS (SELECT FROM by_name n WHERE (n.kind, n.oid) = (o.kind, o.oid))
     ORDER BY o.kind, o.oid, only_new, r.schema NULLS LAST)
), change AS (
    SELECT match.*, privilege, privilege = ANY (revoked) AS revokes FROM match, unnest(revoked || granted) AS privilege
    WHERE privilege = ANY (privileges)
)
