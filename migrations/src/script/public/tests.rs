use super::*;

fn home(schema: &str) -> Home {
    let schema = Ident::new(schema).unwrap();
    let of_extensions = ["citext", "gen_salt", "=", "unaccent", "similarity"];
    Home {
        path: format!("{schema}, extensions"),
        schema,
        of_extensions: of_extensions.map(|name| (name.to_owned(), Ident::new("ext").unwrap())).into(),
        own: ["similarity".to_owned()].into(),
    }
}

fn mentions(sql: &str) -> Mentions {
    Mentions::of(&statements(sql).next().unwrap())
}

/// `@` stands for `public` where it becomes the tenant's schema.
#[test]
fn the_tenants_schema_is_put_where_public_is_certain_and_nowhere_else() {
    for sql in [
        r#"CREATE TABLE "@"."User" (public boolean, a @.mood DEFAULT 'public.x', b int DEFAULT nextval('@.s'::regclass))"#,
        r#"SELECT pg_catalog.setval('@."it''s"', 3), pg_get_serial_sequence('"@"."t"', 'id')"#,
        "COPY @.t (id, public) FROM stdin",
        "CREATE VIEW @.v AS SELECT public.id, @.f(public.id), 1::@.d FROM @.t public, @.u",
        "CREATE VIEW @.v AS SELECT id, public FROM @.t WHERE (public AND kind = 'public')",
        "UPDATE @.public SET a = public.b",
        "COMMENT ON COLUMN @.t.public IS 'see public.t'",
        "ALTER SEQUENCE @.s OWNED BY public.id",
        "CREATE POLICY p ON @.t TO public USING (@.f())",
        "CREATE FUNCTION @.f() RETURNS @.t LANGUAGE sql AS 'SELECT * FROM @.t WHERE a = nextval(''@.s'') -- public.t'",
        "CREATE FUNCTION f(public boolean) RETURNS trigger AS $f$ DECLARE r @.t%ROWTYPE; a @.t.a%TYPE; BEGIN
             IF NEW.public THEN INSERT INTO @.log SELECT id, public FROM @.t; END IF;
             RAISE NOTICE 'public.t'; RETURN 'public'; END $f$ LANGUAGE plpgsql",
        "DO $$ BEGIN IF NOT EXISTS (SELECT FROM information_schema.tables WHERE table_schema = '@') THEN
             CREATE FUNCTION @.f() RETURNS int LANGUAGE sql AS $f$ SELECT a FROM @.t $f$; END IF; END $$",
        "SELECT FROM pg_class WHERE relnamespace = '@'::regnamespace AND oid = to_regclass('@.t')",
        "UPDATE @.exports SET a = 1 WHERE table_schema = 'public'",
    ] {
        let written = sql.replace('@', "public");
        assert_eq!(home("tn_1").rewrite(&written), sql.replace('@', "tn_1"));
        let found = mentions(&written);
        assert_eq!((found.is_rewritten, found.fixed, found.doubtful), (true, None, None), "{sql}");
    }
}

#[test]
fn an_extensions_objects_are_found_where_the_host_has_them() {
    for (sql, expected) in [
        (
            "SELECT 'a'::public.citext OPERATOR(public.=) public.gen_salt('bf'), public.unaccent('public.unaccent', a)",
            r#"SELECT 'a'::"ext".citext OPERATOR("ext".=) "ext".gen_salt('bf'), "ext".unaccent('"ext".unaccent', a)"#,
        ),
        ("SELECT public.similarity(a, b) FROM public.similarity", "SELECT similarity(a, b) FROM tn_1.similarity"),
        (
            "ALTER FUNCTION f SET search_path TO 'pg_catalog', 'public', 'pg_temp'",
            r#"ALTER FUNCTION f SET search_path TO 'pg_catalog', "tn_1", extensions, 'pg_temp'"#,
        ),
    ] {
        assert_eq!(home("tn_1").rewrite(sql), expected);
    }
}

#[test]
fn an_adopted_schemas_name_stays_a_name_in_every_kind_of_string() {
    assert_eq!(
        home(r#"o'$$"\"#)
            .rewrite("DO $$ BEGIN PERFORM nextval('public.s'), nextval(E'public.s') FROM public.t; END $$"),
        r#"DO $_$ BEGIN PERFORM nextval('"o''$$""\".s'), nextval(E'"o''$$""\\".s') FROM "o'$$""\".t; END $_$"#
    );
}

#[test]
fn what_is_not_certain_is_found_with_its_line() {
    for sql in [
        "DO $$ BEGIN\nEXECUTE format('ALTER TABLE public.%I ADD a int', 't'); END $$",
        "DO $$ BEGIN EXECUTE 'SELECT 1\nFROM public.' || t; END $$",
        "DO $$ BEGIN\nPERFORM to_regclass('public.' || t); END $$",
        "DO $$ DECLARE public record; BEGIN\nPERFORM public.id; END $$",
        "CREATE FUNCTION f() RETURNS int LANGUAGE plperl AS $$\nspi_exec_query(q{SELECT a FROM public.t}) $$",
    ] {
        assert_eq!(mentions(sql).fixed.map(|(line, _)| line), Some(1), "{sql}");
    }
    for sql in [
        "DO $$ BEGIN\nEXECUTE format('ALTER TABLE %I.t ADD a int', 'public'); END $$",
        "DO $$ DECLARE\nname text := 'public.t'; BEGIN EXECUTE 'TRUNCATE ' || name; END $$",
        "SELECT FROM pg_tables\nWHERE schemaname IN ('public', 'audit')",
        "SELECT\nadd_audit_trigger('public.orders')",
    ] {
        assert_eq!(mentions(sql).doubtful, Some(1), "{sql}");
    }
}
