//! `backup restore --at`, across what happens to a tenant in its life.

use super::*;
use crate::moves::add_other;

async fn archived(setup: Setup) -> World {
    let world = setup.with("TENANTRY_VERIFY_INTERVAL", "0").start().await;
    world.postgres.execute("postgres", "ALTER ROLE plain REPLICATION").await;
    world.json("cluster archive main --keep 7d").await;
    world.create_both().await;
    world
}

on_both_versions!(a_moment_may_be_before_a_rollout_a_rename_and_another_restore);
async fn a_moment_may_be_before_a_rollout_a_rename_and_another_restore(setup: Setup) {
    let store = tempfile::tempdir().unwrap();
    let world = archived(setup.with_store(store.path())).await;
    world.write("V2__cache.sql", "CREATE UNLOGGED TABLE cache AS SELECT 1 AS id");
    world.migrate("").await.ok();
    let slugs = ["acme", "globex"];
    tokio::join!(note(&world, "acme", "first"), note(&world, "globex", "first"));
    let first = now(&world).await;
    world.write("V3__column.sql", "ALTER TABLE notes ADD COLUMN extra int DEFAULT 7");
    world.migrate("").await.ok();
    tokio::join!(note(&world, "acme", "second"), note(&world, "globex", "second"));
    let second = now(&world).await;

    for (slug, other_mode) in slugs.into_iter().zip(["schema", "database"]) {
        let renamed = format!("new-{slug}");
        world.json(&format!("tenant rename {slug} {renamed}")).await;
        let back = world.run(&format!("backup restore {renamed} --at {first} --yes")).await.ok();
        assert!(back.stderr.contains("unlogged tables are empty") && back.json()["version"] == "3", "{back:?}");
        assert_eq!(world.sql(&renamed, "SELECT string_agg(body || extra, ' ') FROM notes").await, "first7");
        assert_eq!(reasons(&world, &renamed).await, ["after-restore", "before-restore"]);

        // That storage has been dropped by now.
        world.json(&format!("backup restore {renamed} --at {second} --as {slug} --isolation {other_mode}")).await;
        assert_eq!(world.sql(slug, BODIES).await, "first second");
    }
    assert_eq!(world.json("drift").await, json!([]));
}

#[tokio::test]
async fn a_moment_may_be_before_a_move_from_a_cluster_that_is_gone() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).start().await;
    let mut other = add_other(&world, 15, Admin::Superuser, &[]).await;
    world.json("cluster archive other --keep 7d").await;
    let unborn = now(&world).await;
    world.json("tenant create acme --isolation schema --cluster other").await;
    note(&world, "acme", "there").await;
    let there = now(&world).await;
    world.json("tenant move acme --to main --offline").await;
    note(&world, "acme", "here").await;

    let restore = async |at: &str, slug: &str| {
        Ran::of(world.command().args(["backup", "restore", "acme", "--at", at, "--as", slug, "--cluster", "main"]))
            .await
    };
    restore(&unborn, "early").await.refused(&["had no storage at", "knows of it since"]);
    restore("0s ago", "late").await.refused(&["the cluster main, which has no archive"]);
    restore(&there.replace('T', " "), "moved").await.ok();
    other.stop();
    world.json("cluster remove other --force --yes").await;
    restore(&there, "removed").await.ok();
    assert_eq!([world.sql("moved", BODIES).await, world.sql("removed", BODIES).await], ["there", "there"]);
}

#[tokio::test]
async fn a_purged_tenant_goes_back_and_an_erased_one_only_waits_to_expire() {
    let store = tempfile::tempdir().unwrap();
    let world = archived(Setup::default().with_store(store.path())).await;
    world.json("tenant add-domain acme shop.acme.test").await;
    note(&world, "acme", "kept").await;
    let moment = now(&world).await;
    note(&world, "acme", "later").await;
    world.script("tenant purge acme --yes\ntenant purge globex --no-backup --yes").await;
    let purged = now(&world).await;
    world.run(&format!("backup restore acme --at {purged} --yes")).await.refused(&["its purge began"]);
    world.failpoints("*/*=twice");
    let back = world.json(&format!("backup restore acme --at {moment} --yes")).await;
    world.failpoints("");
    assert_eq!((&back["domains"], world.sql("acme", BODIES).await), (&json!(["shop.acme.test"]), "kept".into()));

    let day = world.postgres.value("SELECT (now() AT TIME ZONE 'UTC' + interval '8 days')::date").await;
    for slug in ["acme", "globex"] {
        let erased = world.run(&format!("tenant erase {slug} --yes")).await.ok();
        let copies = world.json(&format!("tenant copies {slug}")).await;
        assert_eq!(copies, erased.json()["archived"]);
        assert!(erased.stderr.contains("the archive of the cluster main"), "{erased:?}");
        // Unless midnight has just passed.
        let stated = text(&copies[0]["place"]).split_once("until about ").unwrap().1[..10].to_owned();
        let days = world.postgres.value(&format!("SELECT '{stated}'::date - '{day}'")).await;
        assert!(["0", "1"].contains(&days.as_str()), "{copies}");
        for name in [slug.to_owned(), text(&erased.json()["id"])] {
            world.run(&format!("backup restore {name} --at {moment} --as back")).await.refused(&["no tenant"]);
        }
    }
}

#[tokio::test]
async fn an_erasure_says_how_long_the_archive_has_each_copy_that_is_gone() {
    let store = tempfile::tempdir().unwrap();
    let world = archived(Setup::default().with_store(store.path())).await;
    world.script("tenant clone globex twin\ntenant clone globex purged\ntenant purge purged --no-backup --yes").await;
    world.json("tenant erase acme --yes").await;
    let erased = world.json("tenant erase globex --with-copies --yes").await;
    let places: Vec<_> = erased["archived"].as_array().unwrap().iter().map(|each| text(&each["place"])).collect();
    let copies: Vec<_> = places.iter().map(|place| place.split_once("as its copy ").map(|(_, slug)| slug)).collect();
    assert_eq!(copies, [None, Some("purged"), Some("twin")], "{places:?}");
}

#[tokio::test]
async fn the_history_is_forgotten_once_no_restore_can_reach_it() {
    let world = Setup::default().with_tenants().await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra int");
    world.migrate("").await.ok();
    world.json("tenant purge globex --yes").await;
    let age = "UPDATE placement_history SET since = since - interval '36 days';
               UPDATE schedules SET last_run_at = '-infinity' WHERE name = 'forget-jobs'";
    let catalog = world.postgres.superuser("catalog").await;
    catalog.batch_execute(age).await.unwrap();
    let left = "SELECT concat_ws(' ', slug, applied, complete) FROM placement_history";
    eventually("only the present is left", async || column(&catalog, left).await == ["acme 2 t"]).await;
}
