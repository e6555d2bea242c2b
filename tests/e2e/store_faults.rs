//! A store knows nothing of leases or retries. Late and repeated requests must leave it whole, and with nothing stray.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::{sync::oneshot::Receiver, time::timeout};

use crate::harness::*;

const MANIFEST: &[&str] = &["PUT", "manifest"];

/// Whatever is larger than `part_bytes` is uploaded in parts.
async fn start(part_bytes: usize, catch: &'static [&str]) -> (World, Moto, Receiver<Caught>) {
    let moto = Moto::with_least_part(part_bytes).await;
    let (endpoint, caught) = moto.gate(catch).await;
    let setup = Setup::default().with("TENANTRY_LEASE", "1s").with("TENANTRY_PART_BYTES", &part_bytes.to_string());
    let world = setup.with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1h").with_bucket(&endpoint).start().await;
    world.create("acme", "schema").await;
    (world, moto, caught)
}

async fn arrival(caught: Receiver<Caught>) -> Caught {
    timeout(Duration::from_secs(90), caught).await.expect("the request never came").unwrap()
}

fn start_backup(world: &World) -> tokio::task::JoinHandle<Ran> {
    let mut command = world.command();
    tokio::spawn(async move { Ran::of(command.args(["backup", "create", "acme"])).await })
}

/// Freezes the server, puts another in its place, and returns the frozen one.
async fn replace_frozen(world: &mut World) -> Server {
    world.server.signal(Signal::SIGSTOP);
    world.failpoints("");
    let second = world.second_server().await;
    std::mem::replace(&mut world.server, second)
}

#[tokio::test]
async fn a_holder_that_wakes_up_does_not_discard_the_backup_that_its_successor_is_writing() {
    let (mut world, moto, caught) = start(1 << 20, MANIFEST).await;
    // No other job may be running, or its statements would be taken for the backup's.
    for kind in ["backup-catalog", "check-drift"] {
        eventually(kind, async || !world.jobs(&format!("kind={kind}&status=succeeded")).await.is_empty()).await;
    }
    world.settle().await;
    world.failpoints("backup/dump=hold");
    let _backup = start_backup(&world);
    world.job_at("backup", "dump").await;
    let frozen = replace_frozen(&mut world).await;
    let manifest = arrival(caught).await;

    // Its renewal waits for this lock, so it has yet to learn that the job is no longer its own.
    let lock = world.postgres.superuser("catalog").await;
    lock.batch_execute("BEGIN; LOCK jobs IN EXCLUSIVE MODE").await.unwrap();
    frozen.signal(Signal::SIGCONT);
    world.statement_running("FOR KEY SHARE").await;
    assert_eq!(moto.keys("fleet/tenants/").await.len(), 1, "the successor's archive is gone");
    lock.batch_execute("COMMIT").await.unwrap();
    manifest.pass().await;
    world.settle().await;
    world.json("backup verify acme").await;
}

#[tokio::test]
async fn a_holder_that_wakes_up_starts_no_further_write() {
    let (mut world, moto, caught) = start(512, &["POST", "data.dump", "uploadId"]).await;
    let _backup = start_backup(&world);
    let completion = arrival(caught).await;
    world.server.signal(Signal::SIGSTOP);
    completion.pass().await;
    let frozen = replace_frozen(&mut world).await;
    world.settle().await;
    let files = moto.keys("fleet/tenants/").await;

    // It cannot renew, so only its own clock can tell it. A kill would leave whatever it wrote now.
    let lock = world.postgres.superuser("catalog").await;
    lock.batch_execute("BEGIN; LOCK jobs IN EXCLUSIVE MODE").await.unwrap();
    frozen.signal(Signal::SIGCONT);
    tokio::time::sleep(Duration::from_secs(3)).await;
    let uploads = moto.upload_keys().await.into_iter().filter(|key| key.contains("tenants/")).count();
    assert_eq!((moto.keys("fleet/tenants/").await, uploads), (files, 0));
}

#[tokio::test]
async fn a_file_that_arrives_after_its_backup_was_discarded_is_removed_though_no_process_remembers_it() {
    let (mut world, moto, caught) = start(1 << 20, MANIFEST).await;
    let _backup = start_backup(&world);
    let manifest = arrival(caught).await;
    let frozen = replace_frozen(&mut world).await;
    world.settle().await;
    let files = moto.keys("fleet/tenants/").await;
    world.server.signal(Signal::SIGKILL);
    manifest.pass().await;
    frozen.signal(Signal::SIGKILL);
    assert_eq!((files.len(), moto.keys("fleet/tenants/").await.len()), (2, 3));
    world.server.start().await;
    eventually("the late manifest goes", async || moto.keys("fleet/tenants/").await == files).await;

    let catalog = world.postgres.superuser("catalog").await;
    let age = "UPDATE abandoned_backups SET abandoned_at = now() - interval '8 days', sweep_at = now()";
    assert_eq!(catalog.execute(age, &[]).await.unwrap(), 1);
    eventually("the sweeps end", async || column(&catalog, "SELECT id FROM abandoned_backups").await.is_empty()).await;
    world.json("backup verify acme").await;
}

#[tokio::test]
async fn an_upload_that_begins_after_its_backup_was_discarded_is_aborted() {
    let (mut world, moto, caught) = start(512, &["POST", "data.dump", "?uploads"]).await;
    let _backup = start_backup(&world);
    let beginning = arrival(caught).await;
    let frozen = replace_frozen(&mut world).await;
    world.settle().await;
    world.server.signal(Signal::SIGKILL);
    beginning.pass().await;
    frozen.signal(Signal::SIGKILL);
    let has_upload = async || moto.upload_keys().await.iter().any(|key| key.contains("tenants/"));
    assert!(has_upload().await);
    world.server.start().await;
    eventually("the late upload goes", async || !has_upload().await).await;
}

#[tokio::test]
async fn an_upload_that_is_started_twice_because_an_answer_was_lost_leaves_no_stray() {
    let (world, moto, caught) = start(512, &["POST", "data.dump", "?uploads"]).await;
    let backup = start_backup(&world);
    arrival(caught).await.lose_answer().await;
    backup.await.unwrap().ok();
    assert_eq!(moto.upload_keys().await.iter().find(|key| key.contains("tenants/")), None);
    world.json("backup verify acme").await;
}

#[tokio::test]
async fn a_kill_during_the_catalogs_upload_leaves_no_stray() {
    let (mut world, moto, caught) = start(256, &["PUT", "fleet/catalog/", "partNumber"]).await;
    let _part = arrival(caught).await;
    assert_eq!(moto.upload_keys().await.len(), 1);
    world.server.start().await;
    world.settle().await;
    assert_eq!((moto.upload_keys().await, moto.keys("fleet/catalog/").await.is_empty()), (vec![], false));
}

#[tokio::test]
async fn erasing_a_tenant_aborts_its_uploads_that_the_catalog_never_knew_of() {
    let moto = Moto::start().await;
    let world = Setup::default().with_bucket(&moto.endpoint).with_tenants().await;
    let mut keys = Vec::new();
    for slug in ["acme", "globex"] {
        let tenant = world.json(&format!("tenant show {slug}")).await;
        let key = format!("fleet/tenants/{}/cut-short/data.dump.zst.age", tenant["id"].as_str().unwrap());
        let begun = http().post(format!("{}/backups/{key}?uploads", moto.endpoint)).send().await.unwrap();
        assert_eq!(begun.status(), 200);
        keys.push(key);
    }
    world.json("tenant erase acme --yes").await;
    assert_eq!(moto.upload_keys().await, keys[1..]);
}
