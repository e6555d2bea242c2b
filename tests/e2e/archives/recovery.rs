//! Archives outlive their catalog, and move with their store.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use super::{Archived, now};
use crate::harness::*;

const NOTES: &str = "SELECT string_agg(body, ' ' ORDER BY id) FROM notes";

async fn note(world: &World, slug: &str, body: &str) {
    world.sql(slug, &format!("INSERT INTO notes (body) VALUES ('{body}')")).await;
}

/// Waits until the archive has all that has been committed.
async fn caught_up(archived: &Archived) {
    let moment = now();
    eventually("the archive catches up", async || text(&archived.archive().await["windows"][0]["to"]) > moment).await;
}

on_both_versions!(a_recovered_tenant_can_be_taken_to_just_before_the_loss);
async fn a_recovered_tenant_can_be_taken_to_just_before_the_loss(setup: Setup) {
    let mut old = Archived::start(setup.clone().with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d")).await;
    old.create("erased", "schema").await;
    for slug in ["acme", "globex", "erased"] {
        note(&old, slug, "early").await;
        old.back_up(slug).await;
    }
    let before_rollout = now();
    for (version, column) in [(2, "extra"), (3, "more")] {
        old.write(&format!("V{version}__column.sql"), format!("ALTER TABLE notes ADD COLUMN {column} int DEFAULT 7"));
        old.migrate("").await.ok();
    }
    old.back_up_catalog().await;

    // All of this is newer than the catalog's last backup.
    let erased = text(&old.json("tenant show erased").await["id"]);
    old.run("tenant erase erased --yes").await.ok();
    old.postgres.execute("postgres", "SELECT pg_switch_wal()").await;
    tokio::join!(note(&old, "acme", "late"), note(&old, "globex", "late"));
    caught_up(&old).await;
    old.world.server.signal(Signal::SIGKILL);
    old.world.postgres.crash();
    let unlisted = old.store().join("archives/00000000-0000-7000-8000-000000000000/wal");
    fs::create_dir_all(&unlisted).unwrap();
    fs::write(unlisted.join("000000010000000000000001.zst.age"), "rows").unwrap();

    let new = setup.with_store(&old.store()).empty().await;
    new.failpoints("recover/*=twice");
    let recovered = new.run("recover --yes").await.ok();
    for words in ["--at TIME` takes", "does not restart by itself", "only by hand"] {
        assert!(recovered.stderr.contains(words), "{words}: {recovered:#?}");
    }
    assert_eq!(new.sql("acme", NOTES).await, "early");
    let last = text(&new.json("backup status").await[0]["windows"][0]["to"]);
    for slug in ["acme", "globex"] {
        new.run(&format!("backup restore {slug} --at {last} --yes")).await.ok();
        assert_eq!(new.sql(slug, NOTES).await, "early late");
    }
    new.run(&format!("backup restore globex --at {before_rollout} --as earlier")).await.ok();
    assert_eq!(new.sql("earlier", "SELECT body || more FROM notes").await, "early7");
    assert_eq!(new.json("drift").await, json!([]));
    for name in ["erased", &erased] {
        new.run(&format!("backup restore {name} --at {before_rollout} --as back")).await.refused(&["no tenant"]);
    }

    new.postgres.execute("catalog", "UPDATE archive_chains SET keep = '1 s', next_job_at = now()").await;
    eventually("the archives expire", async || files_in(&old.store().join("archives")).is_empty()).await;
}

#[tokio::test]
async fn a_base_backup_is_followed_by_a_backup_of_the_catalog() {
    let archived = Archived::start(Setup::default().with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1s")).await;
    // Not through the API, where any change leads to one.
    archived.postgres.execute("catalog", "UPDATE archives SET base_interval = '5 s'").await;
    let sql = "SELECT EXISTS (SELECT FROM jobs WHERE kind = 'backup-catalog' AND created_at > (
                   SELECT created_at FROM archive_bases ORDER BY 1 OFFSET 1 LIMIT 1))::text";
    let catalog = archived.postgres.superuser("catalog").await;
    eventually("a backup of the catalog", async || first_value(&catalog, sql).await == "true").await;
}

#[tokio::test]
async fn an_archive_moves_with_its_store() {
    let mut archived = Archived::start(Setup::default()).await;
    archived.back_up("acme").await;
    note(&archived, "acme", "kept").await;
    let moment = now();
    caught_up(&archived).await;
    let moved = archived.store().with_file_name("moved");
    archived.world.server.signal(Signal::SIGTERM);
    archived.world.server.exit().await;
    fs::rename(archived.store(), &moved).unwrap();
    archived.world.server.variables.push(("TENANTRY_BACKUP_URL".into(), format!("file://{}", moved.display())));
    archived.world.server.start().await;

    eventually("the empty store is forgotten", async || archived.json("store list").await[1].is_null()).await;
    archived.run(&format!("backup restore acme --at {moment} --as back")).await.ok();
    assert_eq!(archived.sql("back", NOTES).await, "kept");
}
