//! Nothing that waits for a lost cluster holds up the restore that saves a tenant, or what comes after it.

use serde_json::json;

use crate::{
    harness::*,
    moves::{LOGICAL, add_other, assert_no_replication},
};

#[tokio::test]
async fn a_restore_goes_before_the_jobs_that_wait_for_a_lost_cluster() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).start().await;
    let mut lost = add_other(&world, 15, Admin::Plain, &[]).await;
    for slug in ["acme", "deleted"] {
        world.json(&format!("tenant create {slug} --cluster other --isolation schema")).await;
        world.sql(slug, "INSERT INTO notes (body) VALUES ('saved')").await;
        world.back_up(slug).await;
    }
    world.sql("acme", "INSERT INTO notes (body) VALUES ('unsaved')").await;
    lost.stop();
    for change in ["suspend acme", "set acme --connection-limit 9", "delete deleted --yes", "undelete deleted"] {
        world.run(&format!("tenant {change}")).await.refused(&["not done yet"]);
    }
    // This one's undo waits for the cluster too.
    world.run("backup restore acme --yes").await.refused(&["failed"]);

    let restored = world.run("backup restore acme --cluster main --yes").await.ok();
    let tenant = restored.json();
    assert_eq!(
        [&tenant["cluster"], &tenant["status"], &tenant["limits"]["connections"]],
        [&json!("main"), &json!("suspended"), &json!(9)]
    );
    assert!(restored.stderr.contains("the replaced storage is kept"));
    world.script("tenant resume acme\nbackup restore deleted --cluster main --yes").await;
    for slug in ["acme", "deleted"] {
        assert_eq!(world.sql(slug, "SELECT string_agg(body, ' ') FROM notes").await, "saved");
    }
    world.postgres.execute("catalog", "UPDATE tenants SET backup_due_at = now() WHERE slug = 'acme'").await;
    eventually("its schedule goes on", async || !world.backups("acme").await[0]["verifiedAt"].is_null()).await;
    let newest = world.backups("acme").await[0]["id"].take();

    // What the old storage had is still saved, and is not taken for the newest backup.
    lost.restart(&[]);
    world.settle().await;
    let backups = world.backups("acme").await;
    assert_eq!([&backups[0]["id"], &backups[1]["reason"]], [&json!(newest), &json!("before-restore")]);
    world.json(&format!("backup restore acme --backup {} --as found", text(&backups[1]["id"]))).await;
    assert_eq!(world.sql("found", "SELECT count(*) FROM notes").await, "2");
    assert_eq!(
        lost.value("SELECT count(*) FROM pg_roles WHERE rolname ~ '_app$' AND rolconfig IS NOT NULL").await,
        "0"
    );
}

#[tokio::test]
async fn a_restore_goes_before_the_undo_of_a_move_whose_source_is_lost() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::on(15, Admin::Superuser).with_store(store.path()).start().await;
    let mut source = Postgres::start(15, &[LOGICAL]).await;
    world.json(&format!("cluster add source {}", source.url(Admin::Superuser, "postgres"))).await;
    world.script("tenant create acme --cluster source --isolation schema\nbackup create acme").await;
    world.failpoints("move-tenant/cut-over=hold");
    let (moved, ()) = tokio::join!(world.run("tenant move acme --to main"), async {
        world.job_at("move-tenant", "cut-over").await;
        source.crash();
        world.failpoints("");
    });
    moved.refused(&["failed"]);

    assert_eq!(world.json("backup restore acme --cluster main --yes").await["cluster"], "main");
    world.script("tenant suspend acme\ntenant resume acme").await;
    assert_eq!(world.read("acme", &world.token("acme").await).await, 200);
    source.restart(&[]);
    world.settle().await;
    tokio::join!(assert_no_replication(&source), assert_no_replication(&world.postgres));
    assert_eq!(world.json("tenant copies acme").await.as_array().unwrap().len(), 2, "its storage, and its backups");
}

#[tokio::test]
async fn a_restore_takes_the_tenant_as_it_is_when_the_job_starts() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().cluster("--region eu").with_store(store.path()).start().await;
    let us1 = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add us1 {} --region us", us1.url(Admin::Plain, "postgres"))).await;
    world.script("tenant create acme --region eu\nbackup create acme").await;
    world.failpoints("move-tenant/switch=hold");
    let restore = async |flags: &str, ahead: usize| {
        world.job_at("move-tenant", "switch").await;
        eventually("its turn", async || world.jobs("kind=restore-tenant").await.len() >= ahead).await;
        world.run(&format!("backup restore acme --yes {flags}")).await
    };
    let (moved, at_home, elsewhere, ()) = tokio::join!(
        world.run("tenant move acme --to us1 --region us --isolation schema --yes"),
        restore("", 0),
        restore("--cluster main", 1),
        async {
            eventually("both wait", async || world.jobs("kind=restore-tenant").await.len() == 2).await;
            world.failpoints("");
        }
    );
    moved.ok();
    at_home.ok();
    elsewhere.refused(&["must stay in the region us"]);
    let tenant = world.json("tenant show acme").await;
    assert_eq!([&tenant["cluster"], &tenant["region"], &tenant["isolation"]], ["us1", "us", "schema"]);
}
