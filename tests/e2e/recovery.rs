use std::path::Path;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::harness::*;

const NEW_KEY: &str = "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVowMTIzNDU=";

async fn catalog_backups(world: &World) -> usize {
    world.jobs("kind=backup-catalog&status=succeeded").await.len()
}

#[tokio::test]
async fn a_failed_backup_of_the_catalog_is_made_again_without_another_change() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1s").empty().await;
    let last_is = async |status: &str| {
        world.jobs("kind=backup-catalog&limit=1").await.first().is_some_and(|job| job["status"] == status)
    };
    eventually("a first backup", async || last_is("succeeded").await).await;

    world.failpoints("backup-catalog/write=fail");
    world.json("role set auditor *.view").await;
    eventually("a failure", async || last_is("failed").await).await;
    world.failpoints("");
    eventually("another try", async || last_is("succeeded").await).await;
}

#[tokio::test]
async fn the_store_and_the_master_key_bring_the_whole_fleet_back() {
    let s3 = S3::start().await;
    let setup = || Setup::default().with_bucket(&s3.endpoint).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let old = setup().with_tenants().await;
    let token = old.token("acme").await;
    let gateway_url = old.url("acme --gateway").await;
    old.create("gone", "schema").await;
    old.create("unsaved", "schema").await;
    old.back_up_catalog().await;

    // All of this is newer than the catalog's last backup.
    old.sql("globex", "INSERT INTO notes (body) VALUES ('early')").await;
    old.json("tenant suspend globex").await;
    old.back_up("globex").await;
    old.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra int DEFAULT 7");
    old.migrate("").await.ok();
    old.create("recent", "database").await;
    old.json("tenant add-domain acme shop.acme.test").await;
    for slug in ["acme", "recent"] {
        old.sql(slug, &format!("INSERT INTO notes (body) VALUES ('{slug}')")).await;
        old.back_up(slug).await;
    }
    old.sql("recent", "DELETE FROM notes").await;
    let good = old.backups("recent").await[0]["id"].as_str().unwrap().to_owned();
    old.back_up("recent").await;
    old.json(&format!("backup restore recent --backup {good} --yes")).await;
    old.json("tenant purge gone --yes").await;
    let tenants = old.json("tenant list").await;

    let stranger = setup().with("TENANTRY_MASTER_KEY", NEW_KEY).with_tenants().await;
    let objects = files_in(&s3.folder.path().join("backups"));
    stranger.run("backup create acme").await.refused(&["another catalog"]);
    stranger.run("recover --yes").await.refused(&["has tenants"]);
    for slug in ["acme", "globex"] {
        stranger.json(&format!("tenant purge {slug} --no-backup --yes")).await;
    }
    stranger.run("recover --yes").await.refused(&["not the master key"]);
    assert_eq!(files_in(&s3.folder.path().join("backups")), objects);
    drop(stranger);

    let new = setup().empty().await;
    new.failpoints("*/*=twice");
    let recovered = new.run("recover --yes").await.ok();
    assert_eq!(recovered.json()["recovered"], json!(["acme", "globex", "recent", "unsaved"]));
    assert_eq!(new.json("tenant list").await, tenants);
    assert_eq!(
        Raw::connect(&at(&new.server.sql_address, &gateway_url)).await.sql("SELECT body FROM notes").await,
        "acme"
    );
    assert_eq!(new.get("acme", &token, "/rest/v1/notes").await.body, json!([{ "id": 1, "body": "acme", "extra": 7 }]));
    assert!(connect(&new.url("globex").await).await.is_err(), "it is still suspended");
    new.json("tenant resume globex").await;
    assert_eq!(
        [new.sql("globex", "SELECT body || extra FROM notes").await, new.sql("recent", "SELECT body FROM notes").await],
        ["early7", "recent"]
    );
    assert_eq!((new.json("drift").await, new.backups("gone").await.len()), (json!([]), 1));
    new.back_up("acme").await;
    old.run("backup create acme").await.refused(&["another catalog"]);
}

#[tokio::test]
async fn backups_stay_readable_after_the_master_key_is_rotated() {
    let store = tempfile::tempdir().unwrap();
    let mut world = Setup::default().with_store(store.path()).with_tenants().await;
    world.sql("acme", "INSERT INTO notes (body) VALUES ('from before')").await;
    world.back_up("acme").await;
    world.settle().await;
    let before = catalog_backups(&world).await;
    world.server.variables.extend([
        ("TENANTRY_MASTER_KEY".into(), NEW_KEY.into()),
        ("TENANTRY_PREVIOUS_MASTER_KEY".into(), MASTER_KEY.into()),
    ]);
    world.server.start().await;
    eventually("the store learns of it", async || catalog_backups(&world).await > before).await;
    world.server.variables.pop();
    world.server.start().await;
    world.json("backup verify acme").await;
    drop(world);

    Setup::default().with_store(store.path()).empty().await.run("recover --yes").await.refused(&["not the master key"]);
    let recovered = Setup::default().with_store(store.path()).with("TENANTRY_MASTER_KEY", NEW_KEY).empty().await;
    assert!(recovered.run("recover --yes").await.ok().stderr.contains("globex had no backup"));
    assert_eq!(recovered.sql("acme", "SELECT body FROM notes").await, "from before");
}

/// Runs a script on a terminal, and types the first argument when it asks for a passphrase.
const TYPIST: &str = "
import os, pty, sys
pid, terminal = pty.fork()
if pid == 0:
    os.execvp('bash', ['bash', '-eo', 'pipefail', '-c', sys.argv[2]])
seen = b''
while b'passphrase' not in seen:
    seen += os.read(terminal, 4096)
os.write(terminal, sys.argv[1].encode() + b'\\n')
try:
    while chunk := os.read(terminal, 4096):
        sys.stdout.buffer.write(chunk)
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))";

#[tokio::test]
async fn the_manuals_steps_open_a_backup_with_stock_tools() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    world.write(
        "V2__citext.sql",
        "CREATE EXTENSION citext; ALTER TABLE notes ALTER body TYPE citext; INSERT INTO notes (body) VALUES ('plain')",
    );
    world.migrate("").await.ok();
    let manual = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/backups.md")).unwrap();
    let steps = manual
        .split_once("Opening a backup with stock tools\n")
        .unwrap()
        .1
        .split("```")
        .nth(1)
        .unwrap()
        .trim_start_matches("sh");
    let programs = [debian_program("age"), debian_program("zstd"), world.postgres.binaries.program("pg_restore")];
    let path =
        programs.iter().map(|program| format!("{}:", program.parent().unwrap().display())).rev().collect::<String>()
            + &std::env::var("PATH").unwrap();
    for slug in ["acme", "globex"] {
        let backup: Value = world.json(&format!("backup create {slug}")).await;
        world.postgres.execute("postgres", &format!("CREATE DATABASE {slug}")).await;
        let mut command = Command::new("python3");
        command.args(["-c", TYPIST, MASTER_KEY, steps]).current_dir(store.path()).env("PATH", &path);
        command.envs([("TENANT", backup["tenantId"].as_str().unwrap()), ("BACKUP", backup["id"].as_str().unwrap())]);
        let printed =
            Ran::of(command.env("DATABASE_URL", world.postgres.url(Admin::Superuser, slug))).await.ok().stdout;
        assert!(printed.contains(r#""notes":{"rows":1,"#), "{printed}");
        let read = format!("SELECT body FROM {}.notes", world.sql(slug, "SELECT current_schema()").await);
        assert_eq!(first_value(&*world.postgres.superuser(slug).await, &read).await, "plain");
    }
}
