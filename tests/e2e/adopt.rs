use reqwest::Method;
use serde_json::json;

use crate::harness::*;

const V1: &str = "CREATE EXTENSION IF NOT EXISTS citext;
    CREATE TYPE mood AS ENUM ('calm', 'cross');
    CREATE TABLE notes (id serial PRIMARY KEY, body citext, acme_mood mood DEFAULT 'calm');
    CREATE TABLE tags (id bigint GENERATED ALWAYS AS IDENTITY, note integer REFERENCES notes);
    CREATE FUNCTION shout(note notes) RETURNS text LANGUAGE sql AS 'SELECT upper(note.body)';
    CREATE VIEW hello AS SELECT id FROM notes WHERE body = 'hello';";
const V2: &str = "INSERT INTO notes (body) VALUES ('Hello');";
const V3: &str = "INSERT INTO notes (body) VALUES ('again');";
const V4: &str = "ALTER TABLE notes ADD done boolean;";
const NOTES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";

/// The database `old`, which belongs to the role `legacy`. Returns that role's URL.
async fn legacy(world: &World) -> String {
    for (name, sql) in [("V1__a.sql", V1), ("V2__b.sql", V2), ("V3__c.sql", V3)] {
        world.write(name, sql);
    }
    world.migrate("").await.ok();
    world
        .postgres
        .execute("postgres", "CREATE ROLE legacy LOGIN PASSWORD 'legacy'; CREATE ROLE reports LOGIN PASSWORD 'legacy'")
        .await;
    world.postgres.execute("postgres", "CREATE DATABASE old OWNER legacy").await;
    format!("postgres://legacy:legacy@127.0.0.1:{}/old", world.postgres.port)
}

async fn as_login(url: &str, sql: &str) -> String {
    first_value(&connect(url).await.unwrap(), sql).await
}

async fn leftovers(world: &World) -> Vec<String> {
    world.settle().await;
    world.postgres.objects().await
}

on_every_cluster!(a_database_is_adopted_where_it_is_and_given_back);
async fn a_database_is_adopted_where_it_is_and_given_back(setup: Setup) {
    let world = setup.empty().await;
    let old = legacy(&world).await;
    let history = "CREATE TABLE schema_migrations (version bigint, dirty boolean); INSERT INTO schema_migrations VALUES (2, true)";
    as_login(&old, &format!("{V1} {V2} {history}; ALTER TABLE notes ADD extra text; GRANT SELECT ON notes TO reports"))
        .await;
    let before = leftovers(&world).await;

    let adopt = "tenant adopt acme --database old";
    if world.json("cluster list").await[0]["superuser"] == false {
        world.run(adopt).await.refused(&["GRANT legacy TO plain"]);
        world.postgres.execute("postgres", "GRANT legacy TO plain").await;
    }
    for (database, words) in [("catalog", "it is the catalog"), ("template1", "own"), ("none", "no database")] {
        world.run(&format!("tenant adopt acme --database {database}")).await.refused(&[words]);
    }
    world.run(adopt).await.refused(&["2 (dirty)", "--at"]);
    as_login(&old, "UPDATE schema_migrations SET dirty = false").await;
    let found = world.run(&format!("{adopt} --dry-run")).await.refused(&["--allow-drift"]).json();
    assert_eq!(
        json!([found["version"], found["pending"], found["differences"]]),
        json!(["2", 1, ["unexpected column notes.extra: text"]])
    );
    as_login(&old, "ALTER TABLE notes DROP extra").await;

    let owners = "SELECT string_agg(DISTINCT relowner::regrole::text, ' ') FROM pg_class WHERE relnamespace = 'public'::regnamespace";
    world.failpoints("adopt-tenant/take-over=fail");
    world.run(adopt).await.refused(&["failpoint"]);
    assert_eq!((as_login(&old, owners).await, leftovers(&world).await), ("legacy".to_owned(), before.clone()));
    world.failpoints("adopt-tenant/*=twice");
    assert_eq!(world.json(adopt).await["version"], "2");
    world.run("tenant adopt twin --database old").await.refused(&["the tenant acme has it"]);

    as_login(&old, "INSERT INTO notes (body) VALUES ('old'); DROP TABLE schema_migrations").await;
    assert_eq!(
        as_login(&old.replacen("legacy", "reports", 1), "SELECT shout(notes) FROM notes ORDER BY id").await,
        "HELLO"
    );
    assert_eq!(world.json("drift").await, json!([]));
    world.write("V4__d.sql", V4);
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    assert_eq!(world.sql("acme", NOTES).await, "Hello old again");
    assert_eq!(world.get("acme", &world.token("acme").await, "/rest/v1/hello").await.body, json!([{ "id": 1 }]));
    assert!(
        refusal(&*world.session("acme").await, "DELETE FROM refinery_schema_history")
            .await
            .contains("permission denied")
    );
    world.create("globex", "database").await;
    let neighbour = world.url("globex").await;
    let inside = format!("{}/old", neighbour.rsplit_once('/').unwrap().0);
    assert!(connect(&inside).await.err().unwrap().contains("permission denied"));

    world.run("tenant purge acme --yes").await.refused(&["--adopted keep"]);
    world.json("tenant purge acme --yes --adopted keep").await;
    assert_eq!([as_login(&old, owners).await, as_login(&old, NOTES).await], ["legacy", "Hello old again"]);
    assert_eq!(world.json(adopt).await["version"], "4");
    world.json("tenant purge acme --yes --adopted drop").await;
    assert_eq!(world.postgres.value("SELECT count(*) FROM pg_database WHERE datname = 'old'").await, "0");
}

on_every_cluster!(schemas_are_adopted_and_then_work_like_any_others);
async fn schemas_are_adopted_and_then_work_like_any_others(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).with("TENANTRY_DELETE_GRACE", "0s").empty().await;
    let old = legacy(&world).await;
    world.postgres.execute("postgres", "GRANT legacy TO plain").await;
    as_login(&old, "CREATE EXTENSION citext; CREATE TABLE customers (id integer PRIMARY KEY)").await;
    for schema in ["acme", "\"Big-Co\"", "tied_up"] {
        let tool = "CREATE TABLE django_migrations (id serial PRIMARY KEY); GRANT SELECT ON notes TO PUBLIC";
        let grant = format!("GRANT USAGE ON SCHEMA {schema} TO PUBLIC");
        as_login(
            &old,
            &format!("CREATE SCHEMA {schema}; SET search_path = {schema}, public; {V1} {V2} {V3} {tool}; {grant}"),
        )
        .await;
    }
    as_login(&old, "ALTER TABLE tied_up.tags ADD CONSTRAINT tie FOREIGN KEY (note) REFERENCES customers").await;

    let adopt = "tenant adopt --database old --schemas %";
    assert_eq!(
        world
            .run(adopt)
            .await
            .refused(&["tied-up", "public.customers", "django_migrations"])
            .json()
            .as_array()
            .unwrap()
            .len(),
        2
    );
    world.run("tenant adopt whole --database old").await.refused(&["has it"]);
    as_login(&old, "ALTER TABLE tied_up.tags DROP CONSTRAINT tie").await;
    assert_eq!(world.json(adopt).await[0]["slug"], "tied-up");
    as_login(&old, r#"DROP TABLE acme.django_migrations, "Big-Co".django_migrations, tied_up.django_migrations"#).await;

    world.create("fresh", "schema").await;
    assert!(world.sql("fresh", "SELECT current_database()").await.starts_with("tn_host_"));
    for table in ["tied_up.notes", "customers"] {
        assert!(refusal(&*world.session("acme").await, &format!("TABLE {table}")).await.contains("permission denied"));
    }
    world.write("V4__d.sql", V4);
    assert_eq!(world.migrate("--rehearse").await.ok().counts().1, 0);
    assert_eq!(world.migrate("").await.ok().counts(), (4, 0));
    // Without the extension's schema on the path, citext would compare with case.
    let (token, query) = (world.token("acme").await, "/rest/v1/notes?select=id&body=eq.HELLO");
    assert_eq!(world.get("acme", &token, query).await.body, json!([{ "id": 1 }]));
    assert_eq!(world.sql("big-co", "SELECT id FROM notes WHERE body = 'HELLO'").await, "1");

    world.back_up("acme").await;
    world.json("backup verify acme").await;
    world.json("backup restore acme --yes").await;
    world.json("tenant clone big-co alone --isolation database").await;
    assert_eq!(world.get("acme", &token, query).await.body, json!([{ "id": 1 }]));
    assert_eq!(world.sql("alone", "INSERT INTO notes DEFAULT VALUES RETURNING id").await, "3");
    assert_eq!(world.json("drift").await, json!([]));

    world.json("tenant delete big-co --yes").await;
    world.json("tenant erase tied-up --yes").await;
    eventually("big-co is purged", async || world.run("tenant show big-co").await.code == Some(1)).await;
    world.settle().await;
    let schemas = "SELECT string_agg(nspname, ' ' ORDER BY oid) FROM pg_namespace WHERE nspowner = 'legacy'::regrole";
    assert_eq!(as_login(&old, schemas).await, "acme Big-Co");
    assert_eq!(as_login(&old, &format!("SET search_path = acme, public; {NOTES}")).await, "Hello again");
    assert!(!as_login(&old, "SELECT datacl FROM pg_database WHERE datname = 'old'").await.contains("tn_"));
}

#[tokio::test]
async fn an_adopted_schema_moves_once_its_former_owner_is_out_and_its_old_storage_is_given_back() {
    let setup = Setup::on(15, Admin::Superuser).postgres(crate::moves::LOGICAL).with("TENANTRY_MOVE_GRACE", "0s");
    let world = setup.empty().await;
    let old = legacy(&world).await;
    let schema = format!("CREATE EXTENSION citext; CREATE SCHEMA acme; SET search_path = acme, public; {V1} {V2} {V3}");
    as_login(&old, &schema).await;
    let printed = world.run("tenant adopt acme --database old --schema acme").await.ok().stderr;
    let _other = crate::moves::add_other(&world, 18, Admin::Plain, &[]).await;

    world.run("tenant move acme --to other").await.refused(&["\"legacy\" can write"]);
    world.postgres.execute("postgres", printed[printed.find("REVOKE").unwrap()..].lines().next().unwrap()).await;
    assert_eq!(world.json("tenant move acme --to other").await["cluster"], "other");
    assert_eq!(world.sql("acme", "SELECT id FROM notes WHERE body = 'HELLO'").await, "1");
    let owner = "SELECT nspowner::regrole FROM pg_namespace WHERE nspname = 'acme'";
    eventually("the schema is given back", async || as_login(&old, owner).await == "legacy").await;
    assert_eq!(as_login(&old, &format!("SET search_path = acme, public; {NOTES}")).await, "Hello again");
}

#[tokio::test]
async fn an_adopted_schemas_name_stays_a_name_when_it_is_written_to_and_copied() {
    let world = Setup::on(15, Admin::Superuser).empty().await;
    let old = legacy(&world).await;
    as_login(&old, "CREATE EXTENSION citext").await;
    // `pg_catalog` ends in `log`.
    for (slug, schema) in [("plain", "log"), ("odd", "o'b\t$once$ {app} 5% \\")] {
        let live = "COMMENT ON TABLE notes IS '@live'";
        let create = format!(r#"CREATE SCHEMA "{schema}"; SET search_path = "{schema}", public"#);
        as_login(&old, &format!("{create}; {V1} {V2} {V3} {live}")).await;
        Ran::of(world.command().args(["tenant", "adopt", slug, "--database", "old", "--schema", schema])).await.ok();

        let write =
            world.routed(Method::POST, &format!("{slug}.example.com"), &world.token(slug).await, "/rest/v1/notes");
        assert_eq!(write.json(&json!({ "body": "new" })).send().await.unwrap().status(), 201);
        assert_eq!(world.sql(slug, "SELECT new_row->>'body' FROM tenantry_changes").await, "new");

        let copy = format!("{slug}-copy");
        world.json(&format!("tenant clone {slug} {copy} --isolation database")).await;
        assert_eq!(world.sql(&copy, NOTES).await, "Hello again new");
        assert_eq!(world.sql(&copy, "INSERT INTO notes DEFAULT VALUES RETURNING id").await, "4");
    }
}
