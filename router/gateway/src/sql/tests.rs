use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

fn scan(text: &str) -> Scanned {
    let mut all: Vec<_> = statements(text.as_bytes(), false).collect();
    assert_eq!(all.len(), 1, "{text}");
    all.remove(0)
}

fn set(text: &str) -> Option<(String, Argument, bool)> {
    let Command::Set(set) = scan(text).command? else { return None };
    Some((set.name.text()?.into(), set.value, set.is_local.is_true()))
}

#[test]
fn a_semicolon_ends_a_statement_only_where_postgresql_says_so() {
    for text in [
        "SELECT ';', \";\", $a$ ; $b$ $a$, E'\\';', 'it''s;' -- ;\n /* /* ; */ ; */;;",
        "CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)",
        "CREATE OR REPLACE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 2; END;",
    ] {
        assert_eq!(statements(format!("{text}; SELECT a$b$; SELECT 1").as_bytes(), false).count(), 3, "{text}");
    }
    assert_eq!([false, true].map(|backslashes| statements(br"SELECT '\'; SELECT '", backslashes).count()), [2, 1]);
}

#[test]
fn a_tenant_is_chosen_in_every_form_that_drivers_send() {
    let acme = |is_local| Some(("tenantry.tenant".to_owned(), Argument::Text("acme".into()), is_local));
    for text in [
        "SET LOCAL tenantry.tenant = 'acme'",
        "/* app */ set local \"Tenantry\".tenant TO Acme;",
        "SET LOCAL \"tenantry.tenant\" = E'acme'",
        "SELECT pg_catalog.set_config('tenantry.tenant', ('acme'::text), TRUE) AS chosen",
        "select set_config( 'tenantry.tenant' , 'acme'::uuid::text , ('t'::boolean))",
    ] {
        assert_eq!(set(text), acme(true), "{text}");
    }
    assert_eq!(set("SET SESSION tenantry.tenant = $$acme$$"), acme(false));
    assert_eq!(set("RESET tenantry.token"), Some(("tenantry.token".into(), Argument::Null, false)));
    assert_eq!(set("SELECT set_config('tenantry.token', $1, true)").unwrap().1, Argument::Parameter(1));
}

#[test]
fn a_choice_in_any_other_form_is_noticed() {
    for text in [
        "SELECT set_config('tenantry.tenant', slug, true) FROM tenants",
        "SELECT 1, set_config('TENANTRY.token', 'x', true)",
        "SET tenantry.tenant = 'a', 'b'",
        "SET tenantry.tenant = 123",
        "SELECT set_config(k, v, true) FROM (VALUES ('tenantry.tenant', 'acme')) x (k, v)",
        "DO $$ BEGIN SET LOCAL tenantry.tenant = 'acme'; END $$",
    ] {
        assert!(set(text).is_none() && scan(text).effects.chooses, "{text}");
    }
    assert!(!scan("SELECT 'SET tenantry.tenant = 1', current_setting('tenantry.tenant')").effects.chooses);
}

#[test]
fn only_settings_that_outlast_the_transaction_are_remembered() {
    for (text, names) in [
        ("SET Work_Mem TO '8MB'", "work_mem"),
        ("SET SESSION TIME ZONE 'UTC'", "timezone"),
        ("SET LOCAL work_mem = 1", ""),
        ("SET TRANSACTION READ ONLY", ""),
        ("UPDATE t SET work_mem = 1", ""),
        ("SELECT set_config('app.a', f(1, 2), false), set_config('app.b', g(ARRAY[1, 2]), true)", "app.a"),
        (
            "DO $$ BEGIN UPDATE t SET a = 1; IF x THEN SET app.c = 1; END IF; EXECUTE 'SET app.d = 1'; END $$",
            "app.c app.d",
        ),
    ] {
        let found: Vec<_> = scan(text).effects.settings.into_iter().map(|(name, _)| name).collect();
        assert_eq!(found.join(" "), names, "{text}");
    }
    assert_eq!(scan("SELECT set_config($2, $1, false)").effects.named_by, [(2, true)]);
    assert!(scan("SELECT set_config('app.' || name, '', false) FROM t").effects.sets_unknown);
}

#[test]
fn state_that_cannot_travel_is_noticed() {
    for text in
        ["LISTEN a", "CREATE TEMP TABLE t ()", "SELECT PG_ADVISORY_LOCK (1)", "DECLARE c CURSOR WITH HOLD FOR TABLE t"]
    {
        assert!(scan(text).effects.takes_state, "{text}");
    }
    for text in ["SELECT temp, hold FROM t WHERE a IN (1)", "SELECT count(*), 'pg_advisory_lock(1)' FROM t"] {
        assert_eq!((scan(text).kind, scan(text).effects), (Kind::Read, Effects::default()), "{text}");
    }
}

#[test]
fn only_a_well_formed_begin_is_answered_without_a_server() {
    assert!(scan("START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY").command.is_some());
    assert!(scan("BEGIN READ").command.is_none() && scan("COMMIT AND CHAIN").kind == Kind::Other);
    assert_eq!([scan("ROLLBACK TO a").kind, scan("ROLLBACK WORK").kind], [Kind::Setup, Kind::End]);
}

#[test]
fn the_public_qualifier_is_blanked_outside_of_strings_and_columns() {
    let blanked = blank_public(br#"SELECT '"public".a', t."public".b FROM "public"."User""#, false);
    assert_eq!(blanked, br#"SELECT '"public".a', t."public".b FROM          "User""#);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default() })]

    #[test]
    fn any_text_is_read_to_its_end(text in r#"(set |do |select |set_config\(|tenantry.tenant|"public"|[e'"$\\;(),.:a1 é]|--|/\*|\*/|\n){0,30}"#) {
        crate::check_input(text.as_bytes());
    }
}
