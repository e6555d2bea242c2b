//! Nothing that goes wrong yields a backup that is listed as good, or harms the live tenant.

use std::{fs, os::unix::fs::PermissionsExt, sync::atomic::Ordering};

use serde_json::Value;

use crate::harness::*;

/// Rows that do not compress, and so take more than one part.
const BULK: &str = "CREATE TABLE bulk AS SELECT string_agg(sha512(int4send(n * 1000 + m)), '') AS noise
                    FROM generate_series(1, 150) n, generate_series(1, 1000) m GROUP BY n";

fn leftovers(store: &std::path::Path) -> Vec<std::path::PathBuf> {
    files_in(&store.join("tenants"))
}

#[tokio::test]
async fn an_outage_in_the_middle_of_an_upload_lists_nothing_and_leaves_no_parts() {
    let s3 = S3::start().await;
    let world = Setup::default().with_bucket(&s3.endpoint).with_tenants().await;
    world.sql("acme --owner", BULK).await;
    s3.failing.store(true, Ordering::SeqCst);
    world.run("backup create acme").await.refused(&["the bucket backups is unavailable"]);
    assert_eq!(world.backups("acme").await, [] as [Value; 0]);
    assert!(files_in(s3.folder.path()).iter().all(|file| file.metadata().unwrap().len() < 1 << 20), "a part is left");
    s3.failing.store(false, Ordering::SeqCst);
    world.back_up("acme").await;
    world.json("backup verify acme").await;
}

#[tokio::test]
async fn a_server_killed_during_an_upload_lists_only_the_backup_that_its_successor_finishes() {
    let moto = Moto::start().await;
    let mut world = Setup::default().with("TENANTRY_LEASE", "1s").with_bucket(&moto.endpoint).with_tenants().await;
    world.sql("acme --owner", &BULK.replace("150", "300")).await;
    let kill = async {
        eventually("an upload", async || moto.unfinished_uploads().await == 1).await;
        world.server.signal(nix::sys::signal::SIGKILL);
    };
    tokio::join!(world.run("backup create acme"), kill);
    world.failpoints("backup/dump=hold");
    world.server.start().await;
    assert_eq!(world.backups("acme").await.len(), 0);
    world.failpoints("");
    world.settle().await;
    assert_eq!((world.backups("acme").await.len(), moto.unfinished_uploads().await), (1, 0));
    world.json("backup verify acme").await;
}

#[tokio::test]
async fn a_killed_pg_dump_a_full_disk_or_hidden_rows_list_nothing() {
    let [store, programs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut world = Setup::default()
        .with_store(store.path())
        .with("TENANTRY_PG_BIN", programs.path().to_str().unwrap())
        .with_tenants()
        .await;
    world.sql("acme --owner", &BULK.replace("150", "20")).await;
    let (real, dying) = (world.postgres.binaries.program("pg_dump"), programs.path().join("pg_dump"));
    fs::write(
        &dying,
        format!("#!/bin/sh\n{} \"$@\" | head -c 500000\n[ \"$1\" = --version ] || kill -9 $$\n", real.display()),
    )
    .unwrap();
    fs::set_permissions(&dying, fs::Permissions::from_mode(0o755)).unwrap();
    world.run("backup create acme").await.refused(&["pg_dump was killed"]);
    fs::remove_file(dying).unwrap();

    world.server.variables.retain(|(name, _)| name != "TENANTRY_PG_BIN");
    world.server.file_size_limit = Some(1000);
    world.server.start().await;
    world.run("backup create acme").await.refused(&["cannot write", "too large"]);
    world.run("tenant purge acme --yes").await.refused(&["only deleted", "--no-backup"]);
    assert_eq!(world.json("tenant undelete acme").await["status"], "active");

    world.sql("globex --owner", "ALTER TABLE notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY").await;
    world.run("backup create globex").await.refused(&["notes", "BYPASSRLS"]);
    assert_eq!(
        (world.backups("acme").await.len(), world.backups("globex").await.len(), leftovers(store.path())),
        (0, 0, vec![])
    );
    world.json("tenant purge globex --no-backup --yes").await;
}

#[tokio::test]
async fn a_damaged_backup_fails_to_restore_and_leaves_the_live_tenant_as_it_was() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    world
        .sql("globex", "INSERT INTO notes (body) SELECT 'confidential' || md5(n::text) FROM generate_series(1, 9000) n")
        .await;
    let (older, id) = (world.back_up("globex").await, world.back_up("globex").await);
    let file = |id: &str, name: &str| {
        leftovers(store.path()).into_iter().find(|path| path.ends_with(format!("{id}/{name}.zst.age"))).unwrap()
    };
    for path in files_in(store.path()) {
        let text = String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned();
        assert!(!text.contains("confidential") && !text.contains("notes"));
    }
    world.sql("globex", "INSERT INTO notes (body) VALUES ('live')").await;
    let (objects, url) = (world.postgres.objects().await, world.url("globex").await);

    let (data, manifest) = (file(&id, "data.dump"), file(&id, "manifest.json"));
    let (sound, mut flipped) = (fs::read(&data).unwrap(), fs::read(&data).unwrap());
    *flipped.last_mut().unwrap() ^= 1;
    for (path, bytes, cause) in [
        (&data, flipped, "damaged"),
        (&data, sound[..sound.len() / 2].to_vec(), "damaged"),
        (&data, Vec::new(), "damaged"),
        (&data, fs::read(file(&older, "data.dump")).unwrap(), "checksum"),
        (&manifest, fs::read(file(&older, "manifest.json")).unwrap(), "another backup"),
    ] {
        let before = fs::read(path).unwrap();
        fs::write(path, bytes).unwrap();
        world.run("backup restore globex --yes").await.refused(&[cause]);
        world.run("backup verify globex").await.refused(&[cause]);
        fs::write(path, before).unwrap();
    }
    world.run("backup status").await.refused(&["globex"]);
    fs::remove_file(&data).unwrap();
    world.run("backup restore globex --as copy").await.refused(&["missing"]);
    assert_eq!(first_value(&connect(&url).await.unwrap(), "SELECT count(*) FROM notes").await, "9001");
    assert_eq!(
        (world.postgres.objects().await, world.json("tenant list").await.as_array().unwrap().len()),
        (objects, 2)
    );

    // The status is that of the newest backup, the newest that is sound, and the newest proof.
    world.json(&format!("backup verify globex --backup {older}")).await;
    let status = async || {
        let globex = world.run("backup status").await.json()[1].take();
        ["verifyError", "lastBackupAt", "verifiedAt", "verifyMilliseconds"].map(|key| globex[key].clone())
    };
    for (sound, proved) in [(1, 1), (0, 2)] {
        let list = world.backups("globex").await;
        let expected =
            [(0, "verifyError"), (sound, "createdAt"), (proved, "verifiedAt"), (proved, "verifyMilliseconds")];
        assert_eq!(status().await, expected.map(|(index, key)| list[index][key].clone()));
        world.back_up("globex").await;
    }
}

#[tokio::test]
async fn a_kill_at_any_step_of_a_restore_ends_with_one_whole_storage() {
    let store = tempfile::tempdir().unwrap();
    let mut world = Setup::default().with("TENANTRY_LEASE", "1s").with_store(store.path()).with_tenants().await;
    let (id, objects) = (world.back_up("acme").await, world.postgres.objects().await.len());
    for step in
        ["restore-tenant/copy", "restore-tenant/switch", "retire-storage/back-up", "retire-storage/drop-storage"]
    {
        world.sql("acme", "INSERT INTO notes DEFAULT VALUES").await;
        crate::jobs::crash_at(&mut world, step, &format!("backup restore acme --backup {id} --yes")).await;
        assert_eq!(
            (world.sql("acme", "SELECT count(*) FROM notes").await, world.postgres.objects().await.len()),
            ("0".into(), objects),
            "{step}"
        );
    }
    assert_eq!(world.backups("acme").await.len(), 5);
}

#[tokio::test]
async fn a_store_that_has_lost_files_is_mended_by_the_next_backup() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    let lost = world.back_up("globex").await;
    for name in ["keys.age", "owner.json"] {
        fs::remove_file(store.path().join(name)).unwrap();
        world.back_up("acme").await;
        assert!(store.path().join(name).exists() && world.backups("globex").await[0]["verifyError"].is_null());
    }
    fs::remove_dir_all(store.path()).unwrap();
    world.back_up("acme").await;
    eventually("a backup in place of the lost one", async || world.backups("globex").await[0]["id"] != lost).await;
    assert_eq!(world.backups("globex").await[1]["verifyError"], "it is no longer in the store");
}
