use serde_json::json;

use crate::harness::*;

pub const OBJECTS: &str = "
    CREATE TYPE mood AS ENUM ('a');
    CREATE TABLE t (id int PRIMARY KEY, a int DEFAULT 1, b int NOT NULL, c int CONSTRAINT small CHECK (c < 9), d mood);
    CREATE INDEX by_a ON t (a);
    CREATE VIEW v AS SELECT id FROM t;
    CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
    CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION f();
    ALTER TABLE t ENABLE ROW LEVEL SECURITY;
    CREATE POLICY p ON t TO CURRENT_USER USING (id > 0);";

pub const CHANGES: [(&str, &str); 12] = [
    ("DROP TABLE notes", "missing table notes"),
    ("CREATE TABLE extra (id int)", "unexpected table extra"),
    ("ALTER TABLE t ADD e text", "unexpected column t.e: text"),
    ("ALTER TABLE t ALTER a SET DEFAULT 2", "changed column t.a: expected integer DEFAULT 1, found integer DEFAULT 2"),
    ("ALTER TABLE t ALTER b DROP NOT NULL", "changed column t.b"),
    ("ALTER TABLE t DROP CONSTRAINT small", "missing constraint t.small"),
    ("DROP INDEX by_a", "missing index t.by_a"),
    ("CREATE OR REPLACE VIEW v AS SELECT id FROM t WHERE false", "changed view v"),
    (
        "CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'",
        "changed function f()",
    ),
    ("ALTER TABLE t DISABLE TRIGGER g", "changed trigger t.g"),
    ("ALTER TYPE mood ADD VALUE 'b'", "changed enum mood: expected 'a', found 'a', 'b'"),
    ("ALTER POLICY p ON t USING (true)", "changed policy t.p"),
];

#[tokio::test]
async fn every_kind_of_change_is_found_in_both_modes_and_on_both_versions() {
    let (world, newer) = (Setup::default().start().await, Postgres::start(18, &[]).await);
    world.write("V2__objects.sql", OBJECTS);
    world.migrate("").await.ok();
    world.create_both().await;
    world.create("neighbour", "schema").await;
    world.json(&format!("cluster add newer {}", newer.url(Admin::Plain, "postgres"))).await;
    world.json("tenant create newer --cluster newer --isolation schema").await;
    assert_eq!(world.json("drift").await, json!([]));

    for slug in ["acme", "globex", "newer"] {
        world.sql(&format!("{slug} --owner"), &CHANGES.map(|(sql, _)| sql).join(";")).await;
    }
    let drifted = world.run("drift").await.refused(&["3 of 4"]).json();
    for tenant in drifted.as_array().unwrap() {
        let differences = tenant["differences"].as_array().unwrap();
        for (_, expected) in CHANGES {
            assert!(
                differences.iter().any(|found| found.as_str().unwrap().starts_with(expected)),
                "{expected}: {tenant:#}"
            );
        }
    }
}

#[tokio::test]
async fn a_migration_that_a_neighbour_misled_is_caught_after_the_rollout() {
    let world = Setup::default().with_tenants().await;
    world.create("initech", "schema").await;
    // Neighbours cannot be hidden from a lookup that names pg_catalog.
    let guarded = "DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_catalog.pg_constraint WHERE conname = 'one_body') THEN
                       ALTER TABLE notes ADD CONSTRAINT one_body UNIQUE (body); END IF; END $$";
    world.write("V2__guarded.sql", guarded);
    assert_eq!(world.migrate("--parallel 1").await.ok().counts(), (3, 0));
    eventually("the check after the rollout", async || world.json("tenant show initech").await["drifted"] == true)
        .await;
    assert_eq!(
        world.run("drift").await.json()[0]["differences"],
        json!(["missing constraint notes.one_body: UNIQUE (body)"])
    );
}

#[tokio::test]
async fn drift_is_checked_on_a_schedule() {
    let world = Setup::default().with("TENANTRY_DRIFT_INTERVAL", "1s").empty().await;
    world.create("acme", "schema").await;
    world.sql("acme --owner", "CREATE TABLE stray ()").await;
    eventually("the scheduled check", async || world.json("status").await["versions"][0]["drifted"] == 1).await;
}
