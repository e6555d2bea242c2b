use super::{Runbook, shows};
use crate::harness::*;

#[tokio::test]
async fn a_backup_that_fails_is_explained_and_made_once_the_cause_is_gone() {
    let parent = tempfile::tempdir().unwrap();
    let (store, book) = (parent.path().join("store"), Runbook::open("TenantryBackupsOverdue"));
    std::fs::write(&store, "a file is in the way").unwrap();
    let world = Setup::default().with_store(&store).start().await;
    world.create("acme", "schema").await;
    world.postgres.execute("catalog", "UPDATE tenants SET created_at = now() - interval '3 days'").await;
    book.run(&world, "tenantry backup status").await.refused(&["acme"]);
    shows(book.run(&world, "tenantry doctor").await.refused(&["fault"]), "the main store does not work");
    book.run(&world, "tenantry backup create").await.refused(&["Not a directory"]);
    std::fs::remove_file(&store).unwrap();
    book.run(&world, "tenantry backup create").await.ok();
    book.run(&world, "tenantry backup status").await.ok();
}

#[tokio::test]
async fn a_failed_job_is_retried_and_a_stuck_one_cancelled() {
    let world = Setup::default().start().await;
    world.failpoints("create-tenant/migrate=fail");
    world.run("tenant create acme").await.refused(&["failpoint"]);
    let id = text(&world.jobs("status=failed").await[0]["id"]);
    let book = Runbook::open("TenantryJobFailed").with("ID", &id);
    shows(book.run(&world, "tenantry job list").await.ok(), &id);
    shows(book.run(&world, "tenantry job show").await.ok(), "failpoint create-tenant/migrate");
    world.failpoints("");
    book.run(&world, "tenantry job retry").await.ok();
    book.run_with(&world, "tenantry migrate", "migrations").await.ok();

    world.failpoints("move-tenant/prepare=hold");
    let unstick = async {
        let id = world.job_at("move-tenant", "prepare").await;
        let book = Runbook::open("TenantryJobStuck").with("ID", &id);
        shows(book.run(&world, "tenantry job list --status running").await.ok(), &id);
        let cancel = async {
            eventually("a job waits", async || !world.jobs("kind=suspend-tenant").await.is_empty()).await;
            shows(book.run(&world, "tenantry job list --status queued").await.ok(), "suspend-tenant");
            shows(book.run(&world, "tenantry job show").await.ok(), "prepare");
            book.run(&world, "tenantry job cancel").await.ok();
        };
        assert_eq!(tokio::join!(world.json("tenant suspend acme"), cancel).0["status"], "suspended");
    };
    tokio::join!(world.run("tenant move acme --to main --isolation schema --yes"), unstick).0.refused(&["cancelled"]);
}

#[tokio::test]
async fn tenants_that_are_behind_or_have_drifted_are_brought_back() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).with_tenants().await;
    let book = Runbook::open("TenantryTenantsBehind");
    world.script("tenant create initech --isolation schema\ntenant pin acme").await;
    world.write("V2__later.sql", "CREATE TABLE later ()");
    assert_eq!(world.migrate("--wave-size 1 --confirm-waves").await.ok().json()["status"], "paused");
    shows(book.run(&world, "tenantry status").await, "2");
    shows(book.run(&world, "tenantry rollout list").await.ok(), "paused");
    book.run(&world, "tenantry rollout resume").await.ok();
    book.run(&world, "tenantry tenant unpin").await.ok();
    book.run(&world, "tenantry migrate").await.ok();
    for slug in ["acme", "globex", "initech"] {
        assert_eq!(world.version(slug).await, "2");
    }

    let book = Runbook::open("TenantryTenantsDrifted");
    world.sql("acme --owner", "CREATE INDEX stray ON notes (body)").await;
    shows(book.run(&world, "tenantry drift").await, "stray");
    shows(book.run(&world, "tenantry drift --fix").await.ok(), "DROP INDEX");
    book.run(&world, "tenantry drift --fix --tenant SLUG --yes").await.ok();
    assert_eq!(world.json("tenant show acme").await["drifted"], false);
}
