//! `drift --fix`, and the patterns of what is not drift.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    drift::{CHANGES, OBJECTS},
    harness::*,
};

/// The database tenant `acme` and the schema tenant `globex`, with `notes` and these objects.
async fn world_with(setup: Setup, sql: &str) -> (World, TempDir) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).start().await;
    world.postgres.execute("postgres", "ALTER ROLE plain BYPASSRLS").await;
    world.write("V2__objects.sql", sql);
    world.migrate("").await.ok();
    world.create_both().await;
    (world, store)
}

async fn by_hand(world: &World, sql: &str) {
    for slug in ["acme", "globex"] {
        world.session(&format!("{slug} --owner")).await.batch_execute(sql).await.unwrap();
    }
}

/// The differences that are left, which must be the same in both tenants.
#[track_caller]
fn left(result: &Value) -> Vec<String> {
    let of = |tenant: &Value| -> Vec<_> {
        let object = |left: &Value| text(&left["difference"]).split(':').next().unwrap().to_owned();
        tenant["left"].as_array().unwrap().iter().map(object).collect()
    };
    assert_eq!(result["failed"], json!([]));
    assert_eq!(of(&result["tenants"][0]), of(&result["tenants"][1]));
    of(&result["tenants"][0])
}

on_both_versions!(drift_is_shown_as_sql_then_fixed_and_data_goes_only_with_its_flag);
async fn drift_is_shown_as_sql_then_fixed_and_data_goes_only_with_its_flag(setup: Setup) {
    let narrowed = "GRANT ALL ON notes TO shop; REVOKE DELETE ON notes FROM shop; COMMENT ON VIEW v IS '@hidden'";
    let (world, _store) = world_with(setup, &format!("{OBJECTS} {narrowed}")).await;
    world.create("neighbour", "schema").await;
    by_hand(&world, &CHANGES.map(|(sql, _)| sql).join(";")).await;
    let more = "ALTER TABLE t DISABLE ROW LEVEL SECURITY, ALTER c TYPE bigint; CREATE INDEX stray ON t (b);
                INSERT INTO t VALUES (1, 2, 3, 4, 'a', 'kept')";
    by_hand(&world, more).await;
    let drift = world.run("drift").await.json();

    let shown = Ran::of(world.command().args(["drift", "--fix"])).await.refused(&["--yes", "--allow-data-loss"]).stdout;
    assert!(shown.contains("CREATE TABLE notes") && !shown.contains("DROP TABLE"), "{shown}");
    assert_eq!(world.run("drift").await.json()[1]["differences"], drift[1]["differences"]);
    assert!(world.backups("acme").await.is_empty());

    world.json("tenant suspend globex").await;
    world.failpoints("fix-drift/*=twice");
    let fixed = world.run("drift --fix --yes").await.refused(&["2 tenants"]).json();
    let lossy = [
        "changed column t.c",
        "missing constraint t.small",
        "changed enum mood",
        "unexpected column t.e",
        "unexpected table extra",
    ];
    assert_eq!(left(&fixed), lossy);
    assert_eq!(fixed["tenants"][1]["differences"].as_array().unwrap().len(), lossy.len(), "{fixed:#}");
    world.json("tenant resume globex").await;
    for (index, slug) in ["acme", "globex"].into_iter().enumerate() {
        let backups = world.backups(slug).await;
        assert_eq!((backups.len(), &backups[0]["id"]), (1, &fixed["tenants"][index]["backupId"]));
        assert_eq!(world.sql(slug, "INSERT INTO notes DEFAULT VALUES RETURNING id").await, "1");
        assert_eq!(world.sql(slug, "SELECT has_table_privilege('notes', 'DELETE')").await, "f");
        assert_eq!(world.sql(&format!("{slug} --owner"), "SELECT e FROM t").await, "kept");
    }

    // PostgreSQL cannot take a label from an enum that a column uses.
    let fixed = world.run("drift --fix --yes --allow-data-loss").await.refused(&["--owner"]).json();
    assert_eq!(
        (left(&fixed), fixed["tenants"][0]["losses"].as_array().unwrap().len()),
        (vec!["changed enum mood".into()], 3)
    );
    by_hand(&world, "ALTER TABLE t DROP d; DROP VIEW v").await;
    world.json("drift --fix --yes").await;
    assert_eq!(
        world.sql("globex --owner", "SELECT concat(t, obj_description('v'::regclass)) FROM t").await,
        "(1,2,3,4,)@hidden"
    );
    assert_eq!(world.json("drift --fix --yes").await, json!({ "checked": 3, "tenants": [], "failed": [] }));
    assert_eq!(world.json("tenant show globex").await["drifted"], false);
    assert!(world.json("audit --tenant globex").await.to_string().contains("fix_drift"));
}

/// Drops all that the check compares, but for the history and what the fix has no statement for.
const DROP_ALL: &str = "
    DO $$ DECLARE found record; BEGIN
        FOR found IN SELECT type, identity FROM pg_depend d, pg_identify_object(classid, objid, 0)
                     WHERE refobjid = current_schema()::regnamespace AND refclassid = 'pg_namespace'::regclass
                       AND type IN ('table', 'view', 'materialized view', 'sequence', 'function', 'procedure', 'type')
                       AND identity !~ 'refinery|tenantry|\\.span|\\.mood$|is_like|rank_of|_id_seq'
                       AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = d.objid AND deptype = 'e') LOOP
            EXECUTE format('DROP %s IF EXISTS %s CASCADE', found.type, found.identity);
        END LOOP;
    END $$";

on_both_versions!(objects_of_every_kind_are_made_again_and_dropped_in_an_order_that_works);
async fn objects_of_every_kind_are_made_again_and_dropped_in_an_order_that_works(setup: Setup) {
    let every_kind = std::fs::read_to_string(fixture("every-object/release.sql")).unwrap();
    let application = std::fs::read_to_string(fixture("public/application.sql")).unwrap();
    let application = application.replace("mood", "temper").replace("score", "rate");
    let (world, _store) = world_with(setup, &format!("{every_kind}{application}")).await;
    by_hand(&world, DROP_ALL).await;
    world.json("drift --fix --yes").await;
    for slug in ["acme", "globex"] {
        world.sql(slug, "INSERT INTO posts (title) VALUES ('public posts')").await;
        assert_eq!(world.sql(slug, "SELECT rate FROM similarity").await, "1");
    }

    let extras = "CREATE TYPE e AS ENUM ('a'); CREATE DOMAIN d AS e; CREATE TYPE c AS (a d); CREATE SEQUENCE s;
        CREATE FUNCTION one(c) RETURNS int LANGUAGE sql IMMUTABLE RETURN 1;
        CREATE TABLE x (id serial PRIMARY KEY, y int DEFAULT nextval('s'), c c CHECK (one(c) = 1));
        CREATE TABLE y (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, x int REFERENCES x); ALTER TABLE x ADD FOREIGN KEY (y) REFERENCES y;
        CREATE VIEW a_view AS SELECT one(c) FROM x; CREATE MATERIALIZED VIEW z_view AS TABLE a_view; CREATE INDEX ON z_view (one);
        ALTER TABLE visits ADD z d, ADD n serial; CREATE INDEX ON visits (z); ALTER TYPE pair ADD ATTRIBUTE more int;
        CREATE TABLE later_visits PARTITION OF visits FOR VALUES FROM ('2030-01-01') TO (MAXVALUE);
        ALTER TABLE users ALTER salt TYPE varchar(99); ALTER TABLE posts ALTER id DROP IDENTITY; ALTER SEQUENCE tickets INCREMENT 1;
        DROP VIEW shown; ALTER TABLE posts ALTER id TYPE int; CREATE VIEW shown AS SELECT id FROM posts; CREATE VIEW above AS TABLE shown;
        ALTER DOMAIN amount DROP CONSTRAINT small; ALTER DOMAIN amount SET DEFAULT 2; ALTER TABLE private NO FORCE ROW LEVEL SECURITY";
    by_hand(&world, extras).await;
    world.sql("acme --owner", "CREATE SCHEMA more CREATE TABLE t (id serial)").await;
    world.json("drift --fix --yes --allow-data-loss").await;
    assert_eq!(world.sql("globex", "INSERT INTO posts (title) VALUES ('next') RETURNING id").await, "2");
}

#[tokio::test]
async fn a_fix_that_cannot_be_whole_changes_nothing() {
    let forced = "CREATE TABLE tags (id serial, note bigint REFERENCES notes, name text NOT NULL);
                  CREATE INDEX by_name ON tags (name); ALTER TABLE tags ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                  CREATE POLICY every ON tags USING (true)";
    let (world, store) = world_with(Setup::default(), forced).await;
    let owner = world.session("globex --owner").await;
    let drift = "INSERT INTO tags (name) VALUES ('a'); DROP INDEX by_name; DROP SEQUENCE tags_id_seq CASCADE;
                 ALTER TABLE tags DROP CONSTRAINT tags_note_fkey, ALTER name DROP NOT NULL; UPDATE tags SET name = NULL";
    owner.batch_execute(drift).await.unwrap();
    let differences = async || world.run("drift").await.json()[0]["differences"].take();
    let before = differences().await;
    let refused = async |words: &[&str]| {
        world.run("drift --fix --yes").await.refused(words);
        assert_eq!(differences().await, before, "{words:?}");
    };
    refused(&["globex", "nothing was changed", "SET NOT NULL", "null values"]).await;
    owner.batch_execute("UPDATE tags SET name = 'a'").await.unwrap();
    owner.batch_execute("BEGIN; SELECT FROM tags").await.unwrap();
    refused(&["nothing was changed", "lock timeout"]).await;
    owner.batch_execute("COMMIT").await.unwrap();
    let (tenants, aside) = (store.path().join("tenants"), store.path().join("aside"));
    std::fs::rename(&tenants, &aside).unwrap();
    std::fs::write(&tenants, "").unwrap();
    refused(&["globex", "backup"]).await;
    std::fs::remove_file(&tenants).unwrap();
    std::fs::rename(&aside, &tenants).unwrap();

    // What is made after the backup is in no backup.
    world.failpoints("fix-drift/fix=hold");
    let meanwhile = async {
        world.job_at("fix-drift", "fix").await;
        owner.batch_execute("CREATE TABLE recent ()").await.unwrap();
        world.failpoints("");
    };
    tokio::join!(world.run("drift --fix --yes --allow-data-loss"), meanwhile).0.refused(&["has changed since"]);
    owner.batch_execute("DROP TABLE recent").await.unwrap();

    // Drift that stops a rollout's first file can be fixed, and a tenant that is further in is refused.
    world.write("V3__index.sql", "DROP INDEX by_name");
    world.write("V4__column.sql", "ALTER TABLE notes ADD done boolean");
    world.migrate("").await.refused(&["V3__index.sql"]);
    world.json("drift --fix --yes").await;
    assert_eq!(world.sql("globex", "INSERT INTO tags (name) VALUES ('b') RETURNING id").await, "2");
    owner.batch_execute("ALTER TABLE notes ADD done boolean").await.unwrap();
    world.migrate("").await.refused(&["V4__column.sql"]);
    world.run("drift --fix").await.refused(&["globex", "half migrated"]);
}

#[tokio::test]
async fn without_a_store_a_fix_is_only_printed() {
    let world = Setup::default().with_tenants().await;
    by_hand(&world, "CREATE INDEX stray ON notes (body)").await;
    world.run("drift --fix --yes").await.refused(&["TENANTRY_BACKUP_URL"]);
    let shown = world.json("drift --fix --tenant acme").await;
    assert_eq!(shown["tenants"].as_array().unwrap().len(), 1);
    assert_eq!(shown["tenants"][0]["statements"], json!(["DROP INDEX public.stray"]));
}

#[tokio::test]
async fn what_a_pattern_names_is_not_drift_and_is_never_lost() {
    let events =
        "CREATE TABLE events (id serial, day date) PARTITION BY RANGE (day); CREATE INDEX by_day ON events (day)";
    let partition = "CREATE TABLE events_2027 PARTITION OF events FOR VALUES FROM ('2027-01-01') TO ('2028-01-01');
                     INSERT INTO events (day) VALUES ('2027-05-05')";
    let (world, store) = world_with(Setup::default(), events).await;
    by_hand(&world, partition).await;
    world.run("drift").await.refused(&["2 of 2"]);
    world.run("drift ignore add *").await.refused(&["every unexpected object"]);
    world.run(&format!("drift ignore add {}", "x".repeat(201))).await.refused(&["200 characters"]);
    world.run("drift ignore add events_%").await.refused(&["write *"]);
    world.run("drift --tenant acme ignore add a").await.refused(&["all tenants"]);
    world.run("drift ignore remove events_20*").await.refused(&["events_20*", "ignore list"]);
    for _ in 0..2 {
        assert_eq!(world.json("drift ignore add events_20*").await, json!(["events_20*"]));
    }
    assert_eq!(world.json("drift").await, json!([]));

    by_hand(&world, "DROP INDEX by_day; CREATE TABLE stray ()").await;
    world.json("drift --fix --yes --allow-data-loss").await;
    assert_eq!(world.sql("globex", "SELECT count(*) FROM events_2027").await, "1");
    by_hand(&world, "CREATE SEQUENCE numbers; CREATE TABLE events_2099 (id int DEFAULT nextval('numbers'))").await;
    let kept = world.run("drift --fix --yes --allow-data-loss").await.refused(&["2 tenants"]).json();
    assert_eq!(left(&kept), ["unexpected sequence numbers"]);
    by_hand(&world, "DROP TABLE events_2099; DROP SEQUENCE numbers").await;
    world.run("tenant clone globex copy --isolation database").await.refused(&["events_2027"]);

    world.postgres.execute("postgres", "CREATE DATABASE old OWNER plain").await;
    world.postgres.execute("old", &format!("SET ROLE plain; {NOTES} {events}; {partition}")).await;
    let compared = world.run("tenant adopt old --database old --at 2 --dry-run").await.stdout;
    assert!(compared.contains("\"version\": \"2\"") && !compared.contains("events_2027"), "{compared}");

    world.back_up_catalog().await;
    drop(world);
    let recovered = Setup::default().with_store(store.path()).empty().await;
    recovered.run("recover --yes").await.ok();
    assert_eq!(recovered.json("drift ignore list").await, json!(["events_20*"]));
    assert_eq!(recovered.json("drift ignore remove events_20*").await, json!([]));
    recovered.run("drift").await.refused(&["2 of 2"]);
}
