//! What a folder revokes, the application's login cannot do.

use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const OBJECTS: &str = "
    REVOKE ALL ON SCHEMA public FROM PUBLIC; REVOKE ALL ON SCHEMA public FROM postgres; GRANT ALL ON SCHEMA public TO postgres;
    CREATE TABLE ledger (id serial, amount int);
    CREATE TABLE people (name text, secret text);
    CREATE TABLE events (day int) PARTITION BY RANGE (day);
    CREATE FUNCTION wipe() RETURNS int LANGUAGE sql SECURITY DEFINER AS 'DELETE FROM ledger RETURNING 1';
    REVOKE ALL ON FUNCTION wipe() FROM PUBLIC;
    CREATE FUNCTION total(at_least integer, tags character varying(9)[] = '{}') RETURNS int RETURN 1;
    CREATE FUNCTION total(text) RETURNS int RETURN 2;
    GRANT EXECUTE ON FUNCTION total(int4, varchar[]) TO shop;";
const NARROW: &str = "
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO shop;
    GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO shop;
    GRANT SELECT ON ALL TABLES IN SCHEMA public TO reports;
    REVOKE ALL ON ALL TABLES IN SCHEMA public FROM PUBLIC;
    REVOKE ALL ON ALL SEQUENCES IN SCHEMA public FROM PUBLIC;
    REVOKE ALL ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC;
    REVOKE UPDATE, DELETE ON ledger, events FROM shop;
    REVOKE ALL ON notes FROM reports;
    REVOKE SELECT ON people FROM shop; GRANT SELECT (name) ON people TO shop;
    ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
    CREATE INDEX CONCURRENTLY ON ledger (amount);";
const LATER: &str = "
    ALTER TABLE ledger RENAME TO entries;
    CREATE TABLE events_1 PARTITION OF events FOR VALUES FROM (0) TO (9);
    CREATE OR REPLACE FUNCTION wipe() RETURNS int LANGUAGE sql SECURITY DEFINER AS 'DELETE FROM entries RETURNING 1';
    CREATE FUNCTION later() RETURNS int RETURN 3;
    DO $$ BEGIN EXECUTE 'CREATE FUNCTION ' || 'made() RETURNS int RETURN 4'; END $$;
    CREATE FUNCTION open() RETURNS int RETURN 5;
    DO $$ BEGIN IF EXISTS (SELECT FROM pg_roles WHERE rolname = 'shop') THEN GRANT EXECUTE ON FUNCTION open TO shop; END IF; END $$;
    SAVEPOINT undone; GRANT EXECUTE ON FUNCTION wipe TO shop; REVOKE ALL ON FUNCTION open FROM shop; ROLLBACK TO undone;";

const ALLOWED: &[&str] = &[
    "INSERT INTO notes (body) VALUES ('a'); UPDATE notes SET body = 'b'; DELETE FROM notes",
    "INSERT INTO entries (amount) VALUES (1); TABLE entries; INSERT INTO events VALUES (1)",
    "SELECT name FROM people",
    "SELECT total(1), open()",
];
const DENIED: &[&str] = &[
    "SELECT wipe()",
    "SELECT total('a'::text)",
    "SELECT later()",
    "SELECT made()",
    "DELETE FROM entries",
    "UPDATE events SET day = 2",
    "DELETE FROM events_1",
    "SELECT secret FROM people",
    "SELECT setval('ledger_id_seq', 1)",
    "TRUNCATE notes",
    "DELETE FROM refinery_schema_history",
];

async fn assert_denied(world: &World, slug: &str, statements: &[&str]) {
    let app = world.session(slug).await;
    for sql in statements {
        assert!(refusal(&app, sql).await.contains("permission denied"), "{slug}: {sql}");
    }
}

async fn doctor(world: &World) -> Vec<String> {
    let checks = world.run("doctor").await.json();
    let ours =
        checks.as_array().unwrap().iter().filter(|check| check["part"] == "migrations" && check["verdict"] != "ok");
    ours.map(|check| text(&check["message"])).collect()
}

on_every_cluster!(revokes_hold_in_migrated_and_in_new_tenants);
async fn revokes_hold_in_migrated_and_in_new_tenants(setup: Setup) {
    let world = setup.with("TENANTRY_SPARES", "1").with_tenants().await;
    world.write("V2__objects.sql", OBJECTS);
    let migrated = world.migrate("").await.ok();
    assert!(migrated.stderr.contains("login is denied EXECUTE on wipe"), "{}", migrated.stderr);
    let token = world.token("globex").await;
    let call = world.routed(Method::POST, "globex.example.com", &token, "/rest/v1/rpc/wipe").json(&json!({}));
    assert_eq!((Reply::to(call).await.status, world.read("globex", &token).await), (403, 200));

    world.write("V3__narrow.sql", NARROW);
    world.migrate("").await.ok();
    world.write("V4__later.sql", LATER);
    world.migrate("").await.ok();
    let spares =
        "SELECT count(*) FROM placements JOIN platform USING (release_id) WHERE purpose = 'spare' AND job_id IS NULL";
    eventually("spares", async || first_value(&*world.postgres.superuser("catalog").await, spares).await == "2").await;
    let create = |slug| world.create(slug, if slug < "s" { "database" } else { "schema" });
    tokio::join!(create("d1"), create("d2"), create("s1"), create("s2"));
    world.json("tenant clone globex staging").await;
    for slug in ["acme", "globex", "d1", "d2", "s1", "s2", "staging"] {
        for sql in ALLOWED {
            world.sql(slug, sql).await;
        }
        assert_denied(&world, slug, DENIED).await;
    }
    assert_eq!(doctor(&world).await, [""; 0]);
}

#[tokio::test]
async fn a_revoke_that_cannot_take_effect_is_refused_with_its_line() {
    let world = Setup::default().with_tenants().await;
    for (sql, words) in [
        ("DO $$ BEGIN EXECUTE format('REVOKE ALL ON %I FROM PUBLIC', 'notes'); END $$", "inside code"),
        ("REVOKE SELECT (body) ON notes FROM PUBLIC", "grant it on the other columns"),
        ("GRANT ALL ON notes TO web, worker; REVOKE DELETE ON notes FROM web", "application-role"),
        (
            "CREATE FUNCTION f(int) RETURNS int RETURN 1; REVOKE ALL ON FUNCTION f(text) FROM PUBLIC",
            "f(text) does not exist",
        ),
        ("REVOKE ALL notes FROM", "cannot be read"),
    ] {
        world.write("V2__revoke.sql", format!("\n{sql}"));
        world.migrate("").await.refused(&["V2__revoke.sql:2: ", words]);
    }
    world.postgres.execute("postgres", "CREATE ROLE web").await;
    world.write(
        "V2__revoke.sql",
        "-- tenantry: application-role web
         GRANT ALL ON notes TO web, worker; REVOKE DELETE ON notes FROM web; REVOKE INSERT ON notes FROM worker;
         ALTER TABLE notes ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON notes USING (true);
         CREATE POLICY drafts ON notes AS RESTRICTIVE FOR SELECT TO web USING (body <> 'draft');",
    );
    world.migrate("").await.ok();
    assert_denied(&world, "globex", &["DELETE FROM notes"]).await;
    assert_eq!(
        world
            .sql("globex", "INSERT INTO notes (body) VALUES ('draft'), ('b'); SELECT min(body) || count(*) FROM notes")
            .await,
        "b1"
    );
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn a_repeatable_files_grants_outlast_a_later_revoke_from_public() {
    let world = Setup::default().with_tenants().await;
    world.write("R__grants.sql", "GRANT SELECT ON ALL TABLES IN SCHEMA public TO shop");
    world.migrate("").await.ok();
    world.write("V2__close.sql", "REVOKE ALL ON ALL TABLES IN SCHEMA public FROM PUBLIC");
    world.migrate("").await.ok();
    world.create("initech", "schema").await;
    for slug in ["globex", "initech"] {
        assert_eq!(world.sql(slug, "SELECT count(*) FROM notes").await, "0");
        assert_denied(&world, slug, &["DELETE FROM notes"]).await;
    }
}

#[tokio::test]
async fn an_adopted_tenant_gets_the_revokes_of_the_files_that_it_has_run() {
    let world = Setup::on(15, Admin::Superuser).empty().await;
    let sql =
        "CREATE TABLE notes (); CREATE FUNCTION wipe() RETURNS int RETURN 1; REVOKE ALL ON FUNCTION wipe FROM PUBLIC";
    world.write("V1__a.sql", sql);
    world.write("V2__b.sql", "REVOKE DELETE ON notes FROM PUBLIC");
    world.migrate("").await.ok();
    world.postgres.execute("postgres", "CREATE ROLE legacy").await;
    world.postgres.execute("postgres", "CREATE DATABASE old OWNER legacy").await;
    world.postgres.execute("old", &format!("SET ROLE legacy; {sql}")).await;
    world.json("tenant adopt acme --database old --at 1").await;
    world.sql("acme", "DELETE FROM notes").await;
    assert_denied(&world, "acme", &["SELECT wipe()"]).await;
}

#[tokio::test]
async fn a_clone_that_a_server_of_the_first_release_has_ordered_gets_the_revokes() {
    let world = Setup::default().start().await;
    world.write("V2__revoke.sql", "REVOKE DELETE ON notes FROM PUBLIC");
    world.migrate("").await.ok();
    world.failpoints("create-tenant/create-storage=hold");
    let as_ordered = async {
        world.job_at("create-tenant", "create-storage").await;
        let from_template = "UPDATE placements p SET template_id = t.id FROM placements t
                             WHERE t.purpose = 'template' AND t.release_id = p.release_id AND p.purpose <> 'template'";
        assert_eq!(world.postgres.superuser("catalog").await.execute(from_template, &[]).await.unwrap(), 1);
        world.failpoints("");
    };
    tokio::join!(world.create("acme", "database"), as_ordered);
    assert!(refusal(&*world.session("acme").await, "DELETE FROM notes").await.contains("permission denied"));
}

#[tokio::test]
async fn doctor_names_the_tenants_that_ran_a_file_under_the_rules_of_the_first_release() {
    let world = Setup::default().with_tenants().await;
    let revoke = "REVOKE DELETE ON notes FROM PUBLIC;";
    world
        .write("V2__old.sql", format!("{revoke}\nBEGIN; SET LOCAL timezone = 'Asia/Tokyo'; COMMIT; DELETE FROM notes"));
    world.migrate("").await.ok();
    // What that release left: the revoke left out, and the history as refinery writes it.
    let app = world.sql("globex", "SELECT current_user").await;
    let unmark = "UPDATE refinery_schema_history SET applied_on = replace(applied_on, '+00:00', 'Z')";
    world.sql("globex --owner", &format!("GRANT DELETE ON notes TO {app}; {unmark}")).await;
    assert_eq!(
        doctor(&world).await,
        [
            "V2__old.sql:1: the application's login still has what this revokes on notes, in 1 tenant: globex",
            "V2__old.sql:2: lasted beyond its COMMIT when tenantry 0.1.0 applied it, and no longer does, in 1 tenant: globex"
        ]
    );
    world.write("V3__other.sql", "CREATE TABLE other ()");
    world.migrate("").await.ok();
    assert_eq!(doctor(&world).await.len(), 2, "a file changes only what it names");
    world.write("V4__mend.sql", format!("-- tenantry: checked V2__old.sql\n{revoke}"));
    world.migrate("").await.ok();
    assert_eq!(doctor(&world).await, [""; 0]);
}

#[tokio::test]
async fn doctor_names_the_schema_tenants_in_which_the_first_release_showed_a_file_their_neighbours() {
    let world = Setup::default().with_tenants().await;
    world.write("V2__guard.sql", "DO $$ BEGIN PERFORM FROM pg_constraint WHERE conname = 'a'; END $$");
    world.migrate("").await.ok();
    for slug in ["acme", "globex"] {
        let unmark = "UPDATE refinery_schema_history SET applied_on = replace(applied_on, '+00:00', 'Z')";
        world.sql(&format!("{slug} --owner"), unmark).await;
    }
    world.create("newcomer", "schema").await;
    let found = "V2__guard.sql:1: saw the neighbours' objects in the catalog when tenantry 0.1.0 applied it, and no longer does";
    assert_eq!(doctor(&world).await, [format!("{found}, in 1 tenant: globex")]);
}
