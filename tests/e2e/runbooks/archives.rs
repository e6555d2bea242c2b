use std::{fs, os::unix::fs::PermissionsExt};

use super::{Runbook, shows};
use crate::{archives::Archived, harness::*};

#[tokio::test]
async fn a_slot_that_is_given_up_shows_while_the_store_is_still_away() {
    let setup = Setup::default().postgres("max_slot_wal_keep_size=32MB").postgres("max_wal_size=32MB");
    let archived = Archived::before(setup).await;
    archived.run("cluster archive main --keep 1h").await.ok();
    let behind = Runbook::open("TenantryArchiveBehind").with("NAME", "main");
    let given_up = Runbook::open("TenantryArchiveSlotGivenUp").with("NAME", "main").with("SIZE", "32MB");

    let (store, away) = (archived.store(), archived.store().with_file_name("away"));
    // The stream may make the folder again before the file takes its place.
    fs::rename(&store, &away).unwrap();
    while fs::write(&store, "a file is in the way").is_err() {
        let _ = fs::remove_dir_all(&store);
    }
    eventually("the stream fails", async || archived.archive().await["trouble"].is_string()).await;
    shows(behind.run(&archived, "tenantry cluster archive").await.ok(), "failing");
    behind.quotes(
        "its WAL is not being stored",
        &behind.run(&archived, "tenantry doctor").await.refused(&["fault"]).stdout,
    );
    archived.run("backup status").await.refused(&["the archive of main"]);

    for _ in 0..5 {
        archived.postgres.execute("postgres", "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()").await;
    }
    archived.postgres.execute("postgres", "CHECKPOINT").await;
    archived.gauge_becomes("slot_given_up", 1).await;

    fs::remove_file(&store).unwrap();
    while fs::rename(&away, &store).is_err() {
        let _ = fs::remove_dir_all(&store);
    }
    eventually("the gap is closed", async || archived.archive().await["windows"][1].is_object()).await;
    shows(given_up.run(&archived, "tenantry backup status").await.ok(), "was given up");
    shows(given_up.run(&archived, "tenantry cluster archive").await.ok(), "removed WAL before it was stored");
}

#[tokio::test]
async fn a_base_backup_that_fails_is_made_once_the_cause_is_gone() {
    let archived = Archived::before(Setup::default()).await;
    let book = Runbook::open("TenantryArchiveBaseFailing").with("NAME", "main").with("TIME", "1h");
    let unreadable = archived.postgres.data_folder().join("stray");
    fs::write(&unreadable, "").unwrap();
    fs::set_permissions(&unreadable, fs::Permissions::from_mode(0o000)).unwrap();
    archived.run("cluster archive main --keep 1h").await.refused(&["stray"]);
    archived.gauge_becomes("base_failing", 1).await;
    shows(book.run(&archived, "tenantry doctor").await.refused(&["fault"]), "its base backup fails");
    fs::remove_file(unreadable).unwrap();
    book.run(&archived, "tenantry cluster archive").await.ok();
    archived.run("backup status").await.ok();
}

#[tokio::test]
async fn a_damaged_segment_fails_the_trial_until_the_archive_has_started_afresh() {
    let archived = Archived::with_trials(Setup::default(), "1s").await;
    let book = Runbook::open("TenantryArchiveTrialFailed").with("NAME", "main").with("TIME", "1h");
    archived.run("cluster archive main --keep 1h").await.ok();
    archived.postgres.execute("postgres", "SELECT pg_logical_emit_message(true, '', ''), pg_switch_wal()").await;
    eventually("a failed trial", async || {
        for path in archived.objects("wal").iter().filter(|path| path.extension().is_some_and(|end| end == "age")) {
            fs::write(path, "damaged").unwrap();
        }
        archived.archive().await["trialError"].is_string()
    })
    .await;
    archived.gauge_becomes("trial_failed", 1).await;
    book.run(&archived, "tenantry backup status").await.refused(&["its trial restore failed", ".zst.age"]);
    book.run(&archived, "tenantry backup verify").await.refused(&[".zst.age"]);
    shows(book.run(&archived, "tenantry doctor").await.refused(&["fault"]), "its trial restore failed");

    book.run(&archived, "tenantry cluster archive NAME --off").await.ok();
    book.run(&archived, "tenantry cluster archive NAME --keep").await.ok();
    book.run(&archived, "tenantry backup verify").await.ok();
    archived.run("backup status").await.ok();
}
