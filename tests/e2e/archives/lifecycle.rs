//! Turning an archive on and off, its slot, and its retention.

use std::fs;

use super::{Archived, allow_replication, now};
use crate::harness::{Admin, Postgres, Setup, eventually, files_in, on_both_versions, on_every_cluster, text};

const SLOTS: &str =
    "SELECT string_agg(CASE WHEN temporary THEN 'temporary' ELSE 'lasting' END, ' ') FROM pg_replication_slots";
const NOTES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";

async fn note(archived: &Archived, slug: &str, body: &str) {
    archived.sql(slug, &format!("INSERT INTO notes (body) VALUES ('{body}')")).await;
}

on_every_cluster!(a_restore_is_possible_as_soon_as_the_command_returns);
async fn a_restore_is_possible_as_soon_as_the_command_returns(setup: Setup) {
    let archived = Archived::before(setup).await;
    note(&archived, "acme", "first").await;
    let ran = archived.run("cluster archive main --keep 1h --json").await.ok();
    assert_eq!(ran.json()["name"], "main");
    // A superuser gives the cluster a limit. Any other admin gets a slot that cannot outlast the server.
    let is_superuser = archived.json("cluster list").await[0]["superuser"] == true;
    let limit = archived.postgres.value("SHOW max_slot_wal_keep_size").await;
    let expected = if is_superuser { ("4GB", "lasting") } else { ("-1", "temporary") };
    assert_eq!((limit.as_str(), archived.postgres.value(SLOTS).await.as_str()), expected);
    assert!(ran.stderr.contains("max_slot_wal_keep_size"), "{ran:#?}");

    let at_once = now();
    note(&archived, "acme", "second").await;
    note(&archived, "globex", "own").await;
    let later = now();
    archived.sql("acme", "DELETE FROM notes").await;
    archived.sql("globex", "DELETE FROM notes").await;
    archived.run(&format!("backup restore acme --at {at_once} --as early --yes")).await.ok();
    archived.run(&format!("backup restore globex --at {later} --yes")).await.ok();
    assert_eq!([archived.sql("early", NOTES).await, archived.sql("globex", NOTES).await], ["first", "own"]);
    assert_eq!(archived.sql("acme", NOTES).await, "");
    assert_eq!(fs::read_dir(archived.scratch()).unwrap().count(), 0);

    for moment in ["2020-01-01T00:00:00Z", "2999-01-01T00:00:00Z"] {
        archived.run(&format!("backup restore acme --at {moment} --yes")).await.refused(&["the tenant's window is 2"]);
    }

    // Asking again takes no other base backup, and nothing in the store is readable.
    assert_eq!(archived.json("cluster archive main --keep 2h").await["baseBackups"], 1);
    for path in files_in(&archived.store().join("archives")) {
        assert!(
            fs::read(&path).ok().is_none_or(|bytes| bytes.starts_with(b"age-encryption.org/") || bytes.is_empty()),
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn a_cluster_that_cannot_be_archived_is_refused_with_the_fix() {
    let world = Setup::default().start().await;
    world.run("cluster archive main --keep 1h").await.refused(&["no backup store"]);
    let archived = Archived::before(
        Setup::default().postgres("max_slot_wal_keep_size=1GB").postgres("allow_in_place_tablespaces=on"),
    )
    .await;
    let refused =
        async |flags: &str, words: &[&str]| archived.run(&format!("cluster archive {flags}")).await.refused(words);
    refused("nowhere --keep 1h", &["nowhere"]).await;
    refused("main", &["--keep 7d"]).await;
    refused("main --base-every 1h", &["not archived yet", "--keep"]).await;
    refused("main --keep 1s", &["from 5s"]).await;
    refused("main --keep 1h --slot-limit 1MB", &["from 32MB"]).await;
    refused("main --keep 1h --slot-limit 2GB", &["may not change max_slot_wal_keep_size from 1.00 GiB"]).await;

    archived.postgres.execute("postgres", "ALTER ROLE plain NOREPLICATION").await;
    refused("main --keep 1h", &["ALTER ROLE plain REPLICATION", "--from-server"]).await;
    allow_replication(&archived.postgres).await;
    archived.postgres.execute("postgres", "CREATE TABLESPACE elsewhere LOCATION ''").await;
    refused("main --keep 1h", &["tablespace"]).await;
    archived.postgres.execute("postgres", "DROP TABLESPACE elsewhere").await;
    fs::write(archived.postgres.data_folder().join("pg_hba.conf"), "host all all 127.0.0.1/32 scram-sha-256\n")
        .unwrap();
    archived.postgres.execute("postgres", "SELECT pg_reload_conf(), pg_sleep(0.2)").await;
    refused("main --keep 1h", &["no replication connection", "pg_hba.conf"]).await;
    assert_eq!(archived.postgres.value(SLOTS).await, "");
    assert!(!archived.store().join("archives").exists());
}

on_both_versions!(retention_keeps_the_window_whole_and_no_more);
async fn retention_keeps_the_window_whole_and_no_more(setup: Setup) {
    let archived = Archived::before(setup).await;
    archived.run("cluster archive main --keep 1h --base-every 5s").await.ok();
    let (first_base, too_old) = (archived.objects("base"), now());
    note(&archived, "acme", "kept").await;
    eventually("a third base backup", async || archived.archive().await["baseBackups"].as_u64() >= Some(3)).await;
    let first_segment = archived.objects("wal").remove(0);

    // A restore that has been asked for keeps what it needs.
    archived.failpoints("restore-tenant/copy=hold");
    let restore = format!("backup restore globex --at {too_old} --as held --yes");
    let (restored, ()) = tokio::join!(archived.run(&restore), async {
        archived.job_at("restore-tenant", "copy").await;
        archived.run("cluster archive main --keep 6s --base-every 1h").await.ok();
        assert!(first_base.iter().all(|it| it.exists()));
        archived.failpoints("");
    });
    restored.ok();
    eventually("only the last base backup is left", async || {
        archived.archive().await["baseBackups"] == 1
            && !first_segment.exists()
            && !first_base.iter().any(|it| it.exists())
    })
    .await;
    archived.run(&format!("backup restore acme --at {too_old} --as old --yes")).await.refused(&["outside the window"]);
    // All that is left can be restored, from its first moment on.
    let first = text(&archived.json("cluster archive main --keep 1h").await["windows"][0]["from"]);
    archived.run(&format!("backup restore acme --at {first} --as oldest --yes")).await.ok();
    assert_eq!(archived.sql("oldest", NOTES).await, "kept");
}

#[tokio::test]
async fn an_archive_that_is_turned_off_drops_its_slot_and_expires() {
    let archived = Archived::start(Setup::default()).await;
    note(&archived, "acme", "kept").await;
    let moment = now();
    archived.run(&format!("backup restore acme --at {moment} --as before --yes")).await.ok();
    for _ in 0..2 {
        assert_eq!(archived.json("cluster archive main --off").await["archiving"], false);
    }
    assert_eq!(archived.postgres.value(SLOTS).await, "");
    archived.run(&format!("backup restore acme --at {moment} --as after --yes")).await.ok();
    assert_eq!(archived.sql("after", NOTES).await, "kept");

    let in_gap = now();
    assert_eq!(archived.json("cluster archive main --keep 1h").await["windows"].as_array().unwrap().len(), 2);
    archived.run(&format!("backup restore acme --at {in_gap} --as never --yes")).await.refused(&["in a gap", ", and "]);
    archived.run("cluster archive main --keep 5s --base-every 1h").await.ok();
    archived.run("cluster archive main --off").await.ok();
    eventually("the archive has expired", async || archived.run("cluster archive main").await.code == Some(1)).await;
    assert_eq!(files_in(&archived.store().join("archives")), [] as [std::path::PathBuf; 0]);
}

#[tokio::test]
async fn removing_a_cluster_drops_its_slot() {
    let archived = Archived::before(Setup::default()).await;
    let other = Postgres::start(15, &[]).await;
    archived.run(&format!("cluster add other {} --dedicated", other.url(Admin::Superuser, "postgres"))).await.ok();
    archived.run("cluster archive other --keep 1h --slot-limit 64MB").await.ok();
    assert_eq!([other.value(SLOTS).await, other.value("SHOW max_slot_wal_keep_size").await], ["lasting", "64MB"]);
    archived.run("cluster remove other").await.ok();
    assert_eq!(other.value(SLOTS).await, "");
    assert_eq!(archived.json("cluster archive other").await["archiving"], false);
}
