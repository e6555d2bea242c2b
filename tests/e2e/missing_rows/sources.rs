//! Rows from before a migration, a move or a change of isolation, and from a moment or another server.

use super::*;
use crate::commands::tool::Tool;

#[tokio::test]
async fn earlier_rows_are_migrated_and_those_that_a_migration_made_are_not_taken_for_lost() {
    let tables = "CREATE TABLE roles (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), name text);
                  CREATE TABLE codes (id int PRIMARY KEY); INSERT INTO codes VALUES (1)";
    let (world, _store) = start(Setup::default(), tables).await;
    for slug in ["acme", "globex"] {
        world.sql(slug, &format!("{THREE_NOTES}; INSERT INTO roles (name) VALUES ('lost')")).await;
        world.back_up(slug).await;
        world.sql(slug, "DELETE FROM notes WHERE body = 'b'; DELETE FROM roles").await;
    }
    let later = "ALTER TABLE notes RENAME TO memos; UPDATE memos SET body = upper(body); INSERT INTO roles (name) VALUES ('seed');
                 ALTER TABLE codes DROP id, ADD id uuid PRIMARY KEY DEFAULT gen_random_uuid();
                 CREATE TABLE plans AS SELECT gen_random_uuid() AS id; ALTER TABLE plans ADD PRIMARY KEY (id);
                 CREATE TABLE sizes (id int PRIMARY KEY); INSERT INTO sizes VALUES (1)";
    world.write("V3__later.sql", later);
    world.migrate("").await.ok();
    // A rollout that has failed leaves the tenant between two releases.
    world.sql("globex --owner", "CREATE VIEW taken AS SELECT 1").await;
    world.write("V4__column.sql", "ALTER TABLE memos ADD extra int NOT NULL DEFAULT 7");
    world.write("V5__view.sql", "CREATE VIEW taken AS SELECT 1");
    world.migrate("").await.refused(&["V5__view.sql"]);
    for slug in ["acme", "globex"] {
        let ran = put_back(&world, slug).await.ok();
        assert_eq!(counts(&ran), json!({ "memos": [1, 1], "roles": [1, 1] }));
        assert_eq!(not_covered(&ran), ["codes", "plans"]);
        assert_eq!(world.sql(slug, "SELECT string_agg(body || extra, ' ' ORDER BY id) FROM memos").await, "A7 B7 C7");
        assert_eq!(world.sql(slug, "SELECT string_agg(name, ' ' ORDER BY name) FROM roles").await, "lost seed");
    }
}

#[tokio::test]
async fn a_row_does_not_come_back_under_a_parent_that_a_migration_has_numbered_otherwise() {
    let tables =
        "CREATE TABLE pins (id int PRIMARY KEY, above int REFERENCES pins); INSERT INTO pins VALUES (1, NULL), (2, 1)";
    let (world, _store) = start(Setup::default(), tables).await;
    world.sql("globex", THREE_NOTES).await;
    world.back_up("globex").await;
    world.sql("globex", "DELETE FROM notes WHERE body = 'b'; DELETE FROM pins").await;
    // The second kind is `b` in the copy, and `c` in the tenant.
    let kinds = "CREATE TABLE kinds (id serial PRIMARY KEY, name text); INSERT INTO kinds (name) SELECT body FROM notes ORDER BY 1;
                 ALTER TABLE notes ADD kind int REFERENCES kinds; UPDATE notes SET kind = (SELECT id FROM kinds WHERE name = body)";
    world.write("V3__kinds.sql", kinds);
    world.migrate("").await.ok();
    let ran = put_back(&world, "globex").await.ok();
    assert_eq!(
        world.sql("globex", "SELECT count(*) FROM notes JOIN kinds k ON k.id = kind WHERE name <> body").await,
        "0"
    );
    assert_eq!((counts(&ran), not_covered(&ran)), (json!({ "pins": [2, 2] }), vec!["kinds".into(), "notes".into()]));
}

#[tokio::test]
async fn rows_that_cannot_be_brought_to_the_tenants_version_are_refused() {
    let (world, _store) = start(Setup::default(), "SELECT 1").await;
    world.sql("acme", THREE_NOTES).await;
    let old = world.back_up("acme").await;
    world.sql("acme", "DELETE FROM notes WHERE body = 'b'").await;
    world.write("V3__check.sql", "ALTER TABLE notes ADD CHECK (body <> 'b')");
    world.migrate("").await.ok();
    put_back(&world, "acme").await.refused(&["V3__check.sql", "--no-migrate"]);
    world.json(&format!("backup restore acme --backup {old} --no-migrate --yes")).await;
    put_back(&world, "acme").await.refused(&["V3__check.sql", "the tenant has not run"]);

    world.json("tenant purge acme --no-backup --yes").await;
    world.back_up("globex").await;
    let tool = Tool::new(&world, "tool");
    tool.write("1.sql", "ALTER TABLE notes ADD extra int");
    tool.migrate(&world, "").await.ok();
    put_back(&world, "globex").await.refused(&["command-1", "framework's command"]);
}

#[tokio::test]
async fn rows_come_from_another_server_and_from_before_a_change_of_isolation() {
    let (world, _store) = start(Setup::default(), "SELECT 1").await;
    for slug in ["acme", "globex"] {
        world.sql(slug, THREE_NOTES).await;
    }
    let copy = world.postgres.standby().await;
    copy.take_over_from(&world.postgres).await;
    let url = copy.url(Admin::Plain, "postgres");
    for (slug, other_mode) in [("acme", "schema"), ("globex", "database")] {
        world.sql(slug, "DELETE FROM notes WHERE body = 'b'").await;
        let id = world.back_up(slug).await;
        world.json(&format!("backup restore {slug} --isolation {other_mode} --yes")).await;
        world.sql(slug, "DELETE FROM notes WHERE body = 'a'").await;
        assert_eq!(counts(&put_back(&world, &format!("{slug} --backup {id}")).await.ok()), json!({ "notes": [1, 1] }));
        assert_eq!(world.sql(slug, BODIES).await, "a c");
        put_back(&world, &format!("{slug} --from-server {url}")).await.ok();
        assert_eq!(world.sql(slug, BODIES).await, "a b c");
    }
    let token = text(&world.json("operator add help@staff.test --power backups").await["token"]);
    let arguments = ["backup", "restore", "acme", "--missing-rows", "--yes", "--from-server", &url];
    Ran::of(world.command().env("TENANTRY_TOKEN", token).args(arguments)).await.refused(&["the power all"]);
}

#[tokio::test]
async fn rows_that_no_backup_has_come_from_a_moment() {
    let (world, _store) = start(Setup::default(), "CREATE UNLOGGED TABLE cache (id int PRIMARY KEY)").await;
    world.postgres.execute("postgres", "ALTER ROLE plain REPLICATION").await;
    world.json("cluster archive main --keep 7d").await;
    for slug in ["acme", "globex"] {
        world.sql(slug, THREE_NOTES).await;
    }
    let moment = world.postgres.value("SELECT to_jsonb(clock_timestamp()) #>> '{}'").await;
    for slug in ["acme", "globex"] {
        world.sql(slug, "INSERT INTO notes (body) VALUES ('too late'), ('later')").await;
        world.sql(slug, "DELETE FROM notes WHERE body IN ('b', 'too late')").await;
        let ran = put_back(&world, &format!("{slug} --at {moment}")).await.ok();
        assert_eq!((counts(&ran), world.sql(slug, BODIES).await.as_str()), (json!({ "notes": [1, 1] }), "a b c later"));
        assert_eq!(not_covered(&ran), ["cache"]);
    }
}
