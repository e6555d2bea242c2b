//! `backup restore --from-server`. A `pg_basebackup` copy stands for the provider's.

use std::fs::{self, File};

use super::*;

/// Stops a standby at all that its primary has written so far.
async fn pause(copy: &Postgres, primary: &Postgres) {
    copy.value("SELECT pg_wal_replay_resume()").await;
    let end = primary.value("SELECT pg_current_wal_flush_lsn()").await;
    let has_all = format!("SELECT pg_last_wal_replay_lsn() >= '{end}'");
    eventually("the copy catches up", async || copy.value(&has_all).await == "t").await;
    copy.value("SELECT pg_wal_replay_pause()").await;
    eventually("it pauses", async || copy.value("SELECT pg_get_wal_replay_pause_state()").await == "paused").await;
}

fn from(copy: &Postgres) -> String {
    format!("--from-server {}", copy.url(Admin::Plain, "postgres"))
}

on_both_versions!(a_read_only_copy_gives_a_tenant_back_and_it_is_migrated);
async fn a_read_only_copy_gives_a_tenant_back_and_it_is_migrated(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let world = setup.with_store(store.path()).with_tenants().await;
    world.write("V2__cache.sql", "CREATE UNLOGGED TABLE cache (id serial PRIMARY KEY)");
    world.migrate("").await.ok();
    for slug in ["acme", "globex"] {
        note(&world, slug, slug).await;
        world.sql(slug, "INSERT INTO cache DEFAULT VALUES").await;
    }
    let copy = world.postgres.standby().await;
    pause(&copy, &world.postgres).await;
    world.write("V3__column.sql", "ALTER TABLE notes ADD COLUMN extra int DEFAULT 7");
    world.migrate("").await.ok();

    for (slug, other_mode) in [("acme", "schema"), ("globex", "database")] {
        note(&world, slug, "later").await;
        let flags = format!("{} --as old-{slug} --isolation {other_mode} --no-migrate", from(&copy));
        let old = world.json(&format!("backup restore {slug} {flags}")).await;
        assert_eq!([&old["version"], &old["isolation"]], ["2", other_mode]);
        assert_eq!(world.sql(&format!("old-{slug}"), BODIES).await, slug);

        let ran = world.run(&format!("backup restore {slug} {} --yes", from(&copy))).await.ok();
        assert!(ran.stderr.contains("unlogged tables are empty") && ran.stderr.contains("cache"), "{ran:?}");
        assert_eq!(world.sql(slug, "SELECT string_agg(body || extra, ' ') FROM notes").await, format!("{slug}7"));
        assert_eq!(reasons(&world, slug).await, ["after-restore", "before-restore"]);
        let undo = format!("backup restore {slug} --backup {}", text(&world.backups(slug).await[1]["id"]));
        assert!(ran.stderr.contains(&undo), "{ran:?}");
    }
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn the_servers_url_is_checked_and_kept_secret() {
    let world = Setup::default().with_tenants().await;
    note(&world, "acme", "kept").await;
    let copy = world.postgres.standby().await;
    copy.take_over_from(&world.postgres).await;
    copy.execute("postgres", "ALTER ROLE plain PASSWORD 'of-the-copy'").await;
    let url = copy.url(Admin::Plain, "postgres").replace("plain-password", "of-the-copy");
    world.create("newer", "schema").await;

    let restore = async |arguments: &str| world.run(&format!("backup restore {arguments}")).await;
    restore(&format!("acme --as a {}", from(&world.postgres))).await.refused(&["the cluster main itself"]);
    restore(&format!("acme --as a {}", from(&copy))).await.refused(&["password", "check the URL"]);
    restore("acme --as a --from-server mysql://a:of-the-copy@b").await.refused(&["postgres://USER"]);
    restore(&format!("acme --yes --from-server {url}")).await.refused(&["no backup store"]);
    restore(&format!("newer --as a --from-server {url}")).await.refused(&["does not have the tenant", "cluster main"]);
    for (at, cause) in [
        ("2020-01-01T00:00:00", "with its zone"),
        ("2999-01-01T00:00:00Z", "in the future"),
        ("2020-01-01T00:00:00Z", "had no storage at 2020-01-01"),
    ] {
        restore(&format!("acme --as a --from-server {url} --at {at}")).await.refused(&[cause]);
    }

    let input = world.home.path().join("url");
    fs::write(&input, &url).unwrap();
    let token = text(&world.json("operator add help@staff.test --power backups").await["token"]);
    let piped = async |token: &str| {
        let mut command = world.command();
        command.args(["backup", "restore", "acme", "--as", "a", "--from-server", "-"]).env("TENANTRY_TOKEN", token);
        Ran::of(command.stdin(File::open(&input).unwrap())).await
    };
    piped(&token).await.refused(&["the power all"]);
    world.failpoints("*/*=twice");
    piped(ADMIN_TOKEN).await.ok();
    assert_eq!(world.sql("a", BODIES).await, "kept");

    let stored = "SELECT concat((SELECT json_agg(jobs) FROM jobs), (SELECT json_agg(a) FROM audit_log a))";
    let stored = first_value(&*world.postgres.superuser("catalog").await, stored).await;
    assert!(stored.contains("sealedLogin") && !(stored + &world.server.log()).contains("of-the-copy"));
}

#[tokio::test]
async fn a_cancelled_or_killed_restore_leaves_nothing_and_keeps_the_login_only_for_a_retry() {
    let store = tempfile::tempdir().unwrap();
    let mut world = Setup::default().with_store(store.path()).with("TENANTRY_LEASE", "2s").with_tenants().await;
    note(&world, "globex", "copied").await;
    let copy = world.postgres.standby().await;
    copy.take_over_from(&world.postgres).await;
    note(&world, "globex", "later").await;
    world.settle().await;
    let objects = world.postgres.objects().await;
    let catalog = world.postgres.superuser("catalog").await;
    let logins = "SELECT count(*) FROM jobs WHERE input->'sealedLogin' <> '[]'";
    let restore = format!("backup restore globex {} --yes", from(&copy));

    // The job is cancelled in the middle of reading.
    let blocker = copy.superuser(world.url("globex").await.split(['/', '?']).nth(3).unwrap()).await;
    let lock = "BEGIN; DO $$ BEGIN EXECUTE (SELECT 'LOCK ' || string_agg(oid::regclass::text, ', ') FROM pg_class WHERE relname = 'notes'); END $$";
    blocker.batch_execute(lock).await.unwrap();
    let cancel = async {
        let waits = "SELECT count(*) FROM pg_locks WHERE NOT granted";
        eventually("it waits for the table", async || copy.value(waits).await != "0").await;
        let job = world.job_at("restore-tenant", "copy").await;
        world.json(&format!("job cancel {job}")).await;
        job
    };
    let (ran, job) = tokio::join!(world.run(&restore), cancel);
    ran.refused(&["cancelled"]);
    blocker.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!((world.sql("globex", BODIES).await.as_str(), world.postgres.objects().await), ("copied later", objects));
    assert_eq!(first_value(&catalog, logins).await, "1");

    world.failpoints("restore-tenant/copy=kill");
    world.run(&format!("job retry {job}")).await;
    world.server.exit().await;
    world.failpoints("");
    world.server.start().await;
    world.settle().await;
    assert_eq!(world.sql("globex", BODIES).await, "copied");
    world.json(&format!("{restore} --missing-rows")).await;
    world.run(&format!("{restore} --missing-rows --table unknown")).await.refused(&["has no table"]);
    assert_eq!(first_value(&catalog, logins).await, "0");
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'plain'";
    eventually("it has let go of the server", async || copy.value(sessions).await == "0").await;

    // Bringing a purged tenant back replaces nothing, whatever an earlier restore did.
    world.json("tenant purge globex --yes").await;
    let back = world.run(&restore).await.ok();
    assert!(!back.stderr.contains("undo"), "{back:?}");
}

#[tokio::test]
async fn of_several_copies_on_the_server_the_one_in_use_is_taken() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    note(&world, "globex", "backed-up").await;
    world.back_up("globex").await;
    note(&world, "globex", "replaced").await;
    let copy = world.postgres.standby().await;

    // The server has the old storage and the new, and both are open.
    world.failpoints("restore-tenant/switch=hold\nretire-storage/*=hold");
    let watch = async {
        world.job_at("restore-tenant", "switch").await;
        let before = now(&world).await;
        pause(&copy, &world.postgres).await;
        world.failpoints("retire-storage/*=hold");
        world.job_at("retire-storage", "back-up").await;
        let again = format!("backup restore globex {} --as before", from(&copy));
        world.run(&again).await.refused(&["more than once", "--at"]);
        world.json(&format!("{again} --at {before}")).await;

        note(&world, "globex", "since").await;
        pause(&copy, &world.postgres).await;
        world.failpoints("");
    };
    tokio::join!(world.json("backup restore globex --yes"), watch);
    world.json(&format!("backup restore globex {} --as after", from(&copy))).await;
    assert_eq!(world.sql("before", BODIES).await, "backed-up replaced");
    assert_eq!(world.sql("after", BODIES).await, "backed-up since");

    world.json("tenant suspend globex").await;
    pause(&copy, &world.postgres).await;
    let closed = world.run(&format!("backup restore globex {} --as closed", from(&copy))).await.ok();
    assert!(closed.stderr.contains("was closed on that server"), "{closed:?}");
}

#[tokio::test]
async fn a_purged_tenant_comes_back_and_is_recovered_so_but_an_erased_one_does_not() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let world = setup().with_tenants().await;
    world.create("erased", "schema").await;
    world.json("tenant clone erased twin").await;
    for slug in ["acme", "globex"] {
        note(&world, slug, slug).await;
    }
    let copy = world.postgres.standby().await;
    copy.take_over_from(&world.postgres).await;
    note(&world, "globex", "replaced").await;
    world
        .script("tenant purge acme --no-backup --yes\ntenant purge twin --no-backup --yes\ntenant erase erased --yes")
        .await;

    let back = world.run(&format!("backup restore acme {} --yes", from(&copy))).await.ok();
    assert!(back.stderr.contains("purged with no backup"), "{back:?}");
    world.json(&format!("backup restore globex {} --yes", from(&copy))).await;
    for slug in ["erased", "twin"] {
        world.run(&format!("backup restore {slug} {} --yes", from(&copy))).await.refused(&["no tenant"]);
    }

    drop(world);
    let new = setup().empty().await;
    assert_eq!(new.json("recover --yes").await["recovered"], json!(["acme", "globex"]));
    assert_eq!([new.sql("acme", BODIES).await, new.sql("globex", BODIES).await], ["acme", "globex"]);
}

#[tokio::test]
async fn storage_that_was_still_being_filled_is_not_taken_for_the_tenant() {
    let world = Setup::default().with_tenants().await;
    let other = crate::moves::add_other(&world, 15, Admin::Plain, &[]).await;
    let copy = other.standby().await;
    note(&world, "globex", "moved").await;
    world.failpoints("move-tenant/switch=hold");
    let watch = async {
        world.job_at("move-tenant", "switch").await;
        pause(&copy, &other).await;
        world.failpoints("");
    };
    tokio::join!(world.json("tenant move globex --to other --offline"), watch);
    let restore = format!("backup restore globex {} --as old", from(&copy));
    world.run(&restore).await.refused(&["may have been half filled", "--at"]);

    note(&world, "globex", "since").await;
    pause(&copy, &other).await;
    world.json(&restore).await;
    assert_eq!(world.sql("old", BODIES).await, "moved since");
}
