use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use tokio::process::Command;

use crate::harness::*;

const AWKWARD: &str = r#"
    CREATE EXTENSION citext;
    CREATE TYPE mood AS ENUM ('calm', 'cross');
    CREATE TABLE hens (id serial PRIMARY KEY, egg int, name citext UNIQUE, mood mood, photo bytea, twice int GENERATED ALWAYS AS (id * 2) STORED);
    CREATE TABLE eggs (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, hen int NOT NULL REFERENCES hens, weight float8);
    ALTER TABLE hens ADD FOREIGN KEY (egg) REFERENCES eggs;
    CREATE TABLE "Odd log" (at timestamptz, hen int REFERENCES hens) PARTITION BY RANGE (at);
    CREATE TABLE any_log PARTITION OF "Odd log" DEFAULT;
    CREATE FUNCTION log_it() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO "Odd log" VALUES (now(), NEW.id); RETURN NULL; END';
    CREATE TRIGGER log_it AFTER INSERT ON hens FOR EACH ROW EXECUTE FUNCTION log_it();
    CREATE TABLE empty ();
    CREATE TABLE private (owner text); INSERT INTO private VALUES ('seed');
    ALTER TABLE private ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY own ON private USING (owner = current_setting('app.user_id', true));"#;

const ROWS: &str = r"INSERT INTO hens (name, mood, photo) VALUES (E'Tab\tand\nline', 'cross', '\x00ff5c2e');
                     INSERT INTO eggs (hen, weight) VALUES (1, 0.1 + 0.2::float8); UPDATE hens SET egg = 1;
                     SET app.user_id = 'me'; INSERT INTO private VALUES ('me')";
const EVERYTHING: &str = r#"SET app.user_id = 'me'; SELECT concat((SELECT json_agg(hens) FROM hens), (SELECT json_agg(eggs) FROM eggs),
                            (SELECT json_agg(log) FROM "Odd log" log), (SELECT json_agg(private) FROM private))"#;
const BODIES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";

on_every_cluster!(an_awkward_tenant_comes_back_identical_in_place_and_in_either_mode);
async fn an_awkward_tenant_comes_back_identical_in_place_and_in_either_mode(setup: Setup) {
    let s3 = S3::start().await;
    let world = setup.with_bucket(&s3.endpoint).start().await;
    world.postgres.execute("postgres", "ALTER ROLE plain BYPASSRLS").await;
    world.write("V2__awkward.sql", AWKWARD);
    world.migrate("").await.ok();
    world.create_both().await;
    world.create("neighbour", "schema").await;
    world.sql("neighbour", "INSERT INTO notes (body) VALUES ('untouched')").await;
    for (slug, other_mode) in [("acme", "schema"), ("globex", "database")] {
        world.sql(slug, ROWS).await;
        let (expected, token, old_url) =
            (world.sql(slug, EVERYTHING).await, world.token(slug).await, world.url(slug).await);
        let id = world.back_up(slug).await;
        world.sql(slug, "INSERT INTO hens (name) VALUES ('later')").await;

        let copy = format!("{slug}-copy");
        assert_eq!(
            world.json(&format!("backup restore {slug} --as {copy} --isolation {other_mode}")).await["isolation"],
            other_mode
        );
        world.json(&format!("backup restore {slug} --backup {id} --yes")).await;
        assert!(connect(&old_url).await.is_err());
        assert_eq!(world.get(slug, &token, "/rest/v1/hens?select=id").await.body, json!([{ "id": 1 }]));
        for tenant in [slug, &copy] {
            assert_eq!(world.sql(tenant, EVERYTHING).await, expected, "{tenant}");
            assert_eq!(world.sql(tenant, "INSERT INTO hens (name) VALUES ('next') RETURNING id").await, "2");
            assert_eq!(world.sql(tenant, "SELECT count(*) FROM any_log").await, "2", "the trigger is on again");
            assert!(
                refusal(&*world.session(tenant).await, "DELETE FROM refinery_schema_history")
                    .await
                    .contains("permission denied")
            );
        }
        let reasons: Vec<_> = world.backups(slug).await.iter().map(|backup| backup["reason"].clone()).collect();
        assert_eq!(reasons, ["before-restore", "manual"]);
    }
    assert_eq!((world.sql("neighbour", BODIES).await, world.json("drift").await), ("untouched".into(), json!([])));
}

#[tokio::test]
async fn a_restore_is_migrated_to_the_current_release_on_any_cluster() {
    let (store, newer) = (tempfile::tempdir().unwrap(), Postgres::start(18, &[]).await);
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    world.json(&format!("cluster add newer {}", newer.url(Admin::Plain, "postgres"))).await;
    let large =
        world.sql("acme", "INSERT INTO notes (body) VALUES ('twin'), ('twin'); SELECT lo_from_bytea(0, 'large')").await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra int DEFAULT 7");
    world.migrate("--backup").await.ok();
    assert_eq!(
        [&world.backups("acme").await[0]["reason"], &world.backups("globex").await[0]["version"]],
        ["before-rollout", "1"]
    );

    let moved = world.json("backup restore acme --cluster newer --yes").await;
    assert_eq!([&moved["cluster"], &moved["version"]], ["newer", "2"]);
    assert_eq!(
        world.sql("acme", &format!("SELECT sum(extra) || convert_from(lo_get({large}), 'UTF8') FROM notes")).await,
        "14large"
    );

    world.json("tenant suspend acme").await;
    let back = world.json("tenant clone acme staging --cluster main").await;
    assert_eq!((&back["status"], world.sql("staging", BODIES).await), (&json!("active"), "twin twin".into()));
    world.back_up("staging").await;
    world.sql("staging", "DELETE FROM notes").await;
    world.write("V3__unique.sql", "ALTER TABLE notes ADD UNIQUE (body)");
    world.migrate("").await.refused(&["acme"]);
    world.run("backup restore staging --yes").await.refused(&["V3__unique.sql:1", "--no-migrate"]);
    assert_eq!(world.json("backup restore staging --as old --no-migrate").await["version"], "2");

    world.sql("globex --owner", "CREATE TABLE beyond ()").await;
    world.run("tenant clone globex wide --isolation database").await.refused(&["drifted", "beyond"]);
    assert_eq!(world.json("tenant clone globex wide").await["isolation"], "schema");
}

#[tokio::test]
async fn a_backup_taken_under_writes_is_consistent_and_verifies() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    let (writer, done) = (world.session("globex --owner").await, AtomicBool::new(false));
    writer.batch_execute("CREATE TABLE mirror (id bigint)").await.unwrap();
    let write = async {
        while !done.load(Ordering::SeqCst) {
            writer
                .batch_execute(
                    "WITH note AS (INSERT INTO notes DEFAULT VALUES RETURNING id) INSERT INTO mirror TABLE note",
                )
                .await
                .unwrap();
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    };
    tokio::join!(write, async { (world.back_up("globex").await, done.store(true, Ordering::SeqCst)) });
    let before = world.postgres.objects().await;
    assert!(world.json("backup verify globex").await["verifiedAt"].is_string());
    assert_eq!(world.postgres.objects().await, before);
    world.json("backup restore globex --as copy").await;
    assert_eq!(
        world.sql("copy", "SELECT count(*) > 0 AND count(*) = (SELECT count(*) FROM mirror) FROM notes").await,
        "t"
    );
}

#[tokio::test]
async fn scheduled_backups_are_made_once_verified_pruned_and_made_up_for() {
    let store = tempfile::tempdir().unwrap();
    let mut world = Setup::default().with_store(store.path()).with("TENANTRY_BACKUP_SPREAD", "0s").with_tenants().await;
    assert_eq!(world.json("backup schedule").await["cron"], "0 2 * * *");
    world.run("backup schedule daily").await.refused(&["five fields"]);
    world.run("backup schedule --time-zone Mars").await.refused(&["time zone"]);
    world.json("backup schedule off --tenant globex").await;
    world.back_up("globex").await;

    // Two processes, and a week in which none was running.
    world.json("backup status").await;
    world.postgres.execute("catalog", "UPDATE tenants SET created_at = now() - interval '7 days'").await;
    world.run("backup status").await.refused(&["overdue", "acme"]);
    let second = world.second_server().await;
    world.postgres.execute("catalog", "UPDATE tenants SET backup_due_at = created_at WHERE slug = 'acme'").await;
    eventually("the proof", async || world.run("backup status").await.json()[0]["verifiedAt"].is_string()).await;
    world.settle().await;
    let first = world.backups("acme").await;
    assert_eq!((first.len(), &first[0]["reason"]), (1, &json!("scheduled")));
    world.json("backup status").await;
    drop(second);

    world.server.start().await;
    let keep_one = ["--keep-hours=0", "--keep-daily=1", "--keep-weekly=0", "--keep-monthly=0"];
    Ran::of(world.command().args(["backup", "schedule", "* * * * * *"]).args(keep_one)).await.ok();
    eventually("three more", async || world.jobs("kind=backup&status=succeeded&tenant=acme").await.len() > 3).await;
    world.json("backup schedule off").await;
    world.settle().await;
    let kept = world.backups("acme").await;
    assert_eq!(
        (kept.len(), &kept[1], world.backups("globex").await.len()),
        (2, &first[0], 1),
        "the newest, and the verified one"
    );
    assert_eq!(files_in(&store.path().join("tenants")).len(), 3 * 2);
}

#[tokio::test]
async fn a_purged_tenant_keeps_its_last_backup_until_it_is_erased() {
    let [store, european] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let regions = format!("eu=file://{}", european.path().display());
    let world = Setup::default()
        .cluster("--region eu")
        .with_store(store.path())
        .with("TENANTRY_REGION_BACKUP_URLS", &regions)
        .with_tenants()
        .await;
    world.back_up("acme").await;
    world.sql("globex", "INSERT INTO notes (body) VALUES ('last words')").await;
    let id = world.json("tenant purge globex --yes").await["id"].as_str().unwrap().to_owned();
    assert_eq!(world.backups("globex").await[0]["reason"], "before-purge");
    world.create("globex", "schema").await;
    assert_eq!(world.backups("globex").await, [] as [Value; 0], "a namesake inherits nothing");
    world.json(&format!("backup restore {id} --as found")).await;
    assert_eq!(world.sql("found", BODIES).await, "last words");

    assert_eq!(
        (files_in(&european.path().join("tenants")).len(), files_in(&store.path().join("tenants")).len()),
        (4, 0)
    );
    let unknown = european.path().join(format!("tenants/{id}/cut-short"));
    std::fs::create_dir(&unknown).unwrap();
    std::fs::write(unknown.join(".data.dump.zst.age.x7Kq2p"), "half an archive").unwrap();
    world.run(&format!("tenant erase {id} --yes")).await.refused(&["the tenant found, which was made from it"]);
    assert!(!unknown.parent().unwrap().exists());
    assert_eq!((files_in(&european.path().join("tenants")).len(), world.backups("acme").await.len()), (2, 1));
    world.json("tenant erase acme --yes").await;
    world.run("backup list acme").await.refused(&["no tenant"]);
    assert_eq!(files_in(&european.path().join("tenants")).len(), 0);
}

#[tokio::test]
async fn an_export_loads_with_psql_and_its_csv_runs_no_formula() {
    let world = Setup::default().with_tenants().await;
    let read = |path: &str| std::fs::read_to_string(world.home.path().join(path)).unwrap();
    world.sql("globex", r#"INSERT INTO notes VALUES (-1, '=1+1'), (2, E'a,"b"\n\t\\'), (3, ''), (4, NULL)"#).await;
    assert_eq!(world.json("tenant export globex --format csv").await["files"], json!(["notes.csv"]));
    assert_eq!(read("globex-export/notes.csv"), "id,body\n-1,'=1+1\n2,\"a,\"\"b\"\"\n\t\\\"\n3,\"\"\n4,\n");
    world.run("tenant export globex").await.refused(&["not empty"]);
    world.json("tenant export globex --format csv --exact --output exact").await;
    assert!(read("exact/notes.csv").contains("-1,=1+1"));

    world.json("tenant export globex --output sql").await;
    world.postgres.execute("postgres", "CREATE DATABASE elsewhere").await;
    let mut psql = Command::new(world.postgres.binaries.program("psql"));
    psql.args(["-v", "ON_ERROR_STOP=1", "-f"]).arg(world.home.path().join("sql/tenant.sql"));
    Ran::of(psql.arg(world.postgres.url(Admin::Superuser, "elsewhere"))).await.ok();
    let count = format!("SELECT count(*) FROM {}.notes", world.sql("globex", "SELECT current_schema()").await);
    assert_eq!(first_value(&*world.postgres.superuser("elsewhere").await, &count).await, "4");
}

#[tokio::test]
async fn a_chore_that_keeps_failing_stops_no_scheduled_backup() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    let spoil = "ALTER TABLE tickets RENAME TO lost; UPDATE schedules SET last_run_at = '-infinity' WHERE name = 'sweep-sessions'";
    world.postgres.execute("catalog", spoil).await;
    eventually("the sweep fails", async || world.server.log().contains("upkeep failed")).await;
    Ran::of(world.command().args(["backup", "schedule", "* * * * * *"])).await.ok();
    eventually("acme is backed up", async || !world.backups("acme").await.is_empty()).await;
}
