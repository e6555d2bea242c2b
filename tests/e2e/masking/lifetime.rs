//! `--ttl`.

use super::{marks::with_masked_notes, *};

async fn await_purge(world: &World, slug: &str) {
    eventually("the copy is purged", async || world.run(&format!("tenant show {slug}")).await.code == Some(1)).await;
    world.settle().await;
}

#[tokio::test]
async fn a_copy_is_purged_when_its_time_is_up_unless_that_is_lifted() {
    let store = tempfile::tempdir().unwrap();
    let world = with_masked_notes(Setup::default().with_store(store.path())).await;
    world.run("tenant clone acme copy --ttl 0s").await.refused(&["from 1 second"]);
    world.run("tenant set acme --ttl 1s").await.refused(&["not a copy"]);
    assert!(world.json("tenant clone acme kept --ttl 1h").await["expiresAt"].is_string());
    assert!(Ran::of(world.command().args(["tenant", "list"])).await.stdout.contains("active, copy until 2"));
    assert!(world.json("tenant clone kept heir").await["expiresAt"].is_null());
    assert!(world.json("tenant set kept --ttl 0").await["expiresAt"].is_null());

    world.json("tenant clone acme brief --mask --ttl 1s").await;
    world.script("tenant suspend heir\ntenant set heir --ttl 1s").await;
    await_purge(&world, "brief").await;
    await_purge(&world, "heir").await;
    assert_eq!(world.sql("kept", "SELECT body FROM notes").await, "private");

    // It is a purge like any other, with a last backup. What comes back from that stays.
    let back = world.json("backup restore brief --yes").await;
    assert_eq!(json!([back["status"], back["maskedCopy"], back["expiresAt"]]), json!(["active", true, null]));

    // A purge that fails is not started again each second.
    world.failpoints("purge-tenant/back-up=fail");
    world.json("tenant set kept --ttl 1s").await;
    eventually("the purge is put off", async || world.json("tenant show kept").await["status"] == "deleted").await;
    let kept = world.json("tenant show kept").await;
    assert!(kept["expiresAt"].is_null() && kept["purgeAt"].is_string(), "{kept}");
}

#[tokio::test]
async fn the_mark_and_the_time_survive_a_recovery() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let old = with_masked_notes(setup()).await;
    old.json("tenant clone acme copy --mask --ttl 1h").await;
    old.back_up("copy").await;
    let before = old.json("tenant set copy --ttl 30d").await;
    old.back_up_catalog().await;
    drop(old);

    let new = setup().empty().await;
    new.json("recover --yes").await;
    let after = new.json("tenant show copy").await;
    assert_eq!((&after["maskedCopy"], &after["expiresAt"]), (&json!(true), &before["expiresAt"]));
    new.json("tenant set copy --ttl 1s").await;
    await_purge(&new, "copy").await;
}
