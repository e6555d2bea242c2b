use nix::sys::signal::Signal;
use reqwest::Method;
use serde_json::json;

use super::{Runbook, shows};
use crate::{harness::*, https, moves::add_other};

#[tokio::test]
async fn a_server_that_is_down_says_why_and_another_takes_its_jobs() {
    let mut world = Setup::default().with("TENANTRY_LEASE", "1s").start().await;
    let book = Runbook::open("TenantryDown").with("http://127.0.0.1:7400", &world.server.admin_url);
    assert_eq!(http().get(&book.take("curl")["curl ".len()..]).send().await.unwrap().status(), 200);

    let _book = Runbook::open("TenantryServerDown");
    world.failpoints("create-tenant/migrate=hold");
    let request = Reply::to(world.admin(Method::POST, "/v1/tenants").json(&json!({ "slug": "acme" })));
    tokio::select! { _ = request => panic!("it is held"), _ = world.job_at("create-tenant", "migrate") => {} }
    let second = world.second_server().await;
    let mut dead = std::mem::replace(&mut world.server, second);
    dead.signal(Signal::SIGKILL);
    world.failpoints("");
    world.settle().await;
    assert_eq!(world.json("tenant show acme").await["status"], "active");
    dead.start().await;

    let metrics = world.metrics().await;
    Runbook::open("TenantryVersionsDiffer").quotes("tenantry_build_info", &metrics);

    dead.variables.push(("TENANTRY_MASTER_KEY".into(), "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVowMTIzNDU=".into()));
    assert!(!dead.try_start().await);
    book.quotes("the master key does not match", &dead.log());
    let newer = "INSERT INTO _sqlx_migrations VALUES (9999, 'later', now(), true, '', 0)";
    world.postgres.execute("catalog", newer).await;
    assert!(!dead.try_start().await);
    book.quotes("a newer tenantry has upgraded this catalog", &dead.log());
    world.postgres.stop();
    assert!(!dead.try_start().await);
    book.quotes("cannot open the catalog", &dead.log());
}

#[tokio::test]
async fn a_server_outlasts_its_catalog_without_a_restart() {
    let mut world = Setup::default().start().await;
    let _other = add_other(&world, 15, Admin::Plain, &[]).await;
    world.json("tenant create acme --cluster other").await;
    let (book, token) = (Runbook::open("TenantryCatalogDown"), world.token("acme").await);
    assert_eq!(world.read("acme", &token).await, 200);
    world.postgres.stop();
    assert_eq!(world.read("acme", &token).await, 200);
    world.run("tenant list").await.refused(&["catalog"]);
    world.postgres.restart(&[]);
    shows(book.run(&world, "psql").await.ok(), " off\n");
    eventually("it has reconnected", async || world.run("tenant list").await.code == Some(0)).await;
}

#[tokio::test]
async fn a_cluster_gets_a_new_password_and_is_then_lost() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).start().await;
    let mut lost = add_other(&world, 15, Admin::Plain, &[]).await;
    let book = Runbook::open("TenantryClusterDown").with("eu1", "other").with("eu2", "main");
    world.script("tenant create acme --cluster other\ntenant create unsaved --cluster other").await;
    world.sql("acme", "INSERT INTO notes (body) VALUES ('saved')").await;
    world.back_up("acme").await;

    lost.execute("postgres", "ALTER ROLE plain PASSWORD 'new-password'").await;
    shows(book.run(&world, "tenantry doctor").await.refused(&["fault"]), "password");
    let url = lost.url(Admin::Plain, "postgres").replace("plain-password", "new-password");
    std::fs::write(world.home.path().join("new-admin-url.txt"), url + "\n").unwrap();
    book.run(&world, "tenantry cluster set").await.ok();
    world.json("doctor").await;

    lost.stop();
    shows(book.run(&world, "tenantry tenant list").await.ok(), "unsaved");
    book.run(&world, "tenantry backup restore").await.ok();
    let book = book.with("SLUG", "unsaved");
    book.run(&world, "tenantry tenant purge").await.refused(&["not done yet"]);
    let removed = book.run(&world, "tenantry cluster remove").await.ok();
    assert!(removed.stderr.contains("rows of acme") && removed.stderr.contains("rows of unsaved"), "{removed:?}");
    world.settle().await;
    assert_eq!(world.sql("acme", "SELECT body FROM notes").await, "saved");
    world.script("backup create acme\ntenant create unsaved\ndoctor").await;
}

#[tokio::test]
async fn a_tenant_whose_requests_are_slow_or_fail_is_found_and_held_back() {
    let setup = Setup::default().cluster("--max-connections 20").postgres("max_connections=200");
    let world =
        setup.with("TENANTRY_CONNECTION_WAIT", "500ms").with("TENANTRY_CONNECTION_LIMIT", "2").with_tenants().await;
    let (token, owner) = (world.token("acme").await, world.session("acme --owner").await);
    let (slow, short) =
        (Runbook::open("TenantryRequestsSlow"), Runbook::open("TenantryConnectionsShort").with("eu1", "main"));
    let failing =
        Runbook::open("TenantryRequestsFailing").with("ID", &text(&world.json("tenant show acme").await["id"]));
    assert_eq!(world.read("acme", &token).await, 200);

    owner.batch_execute("BEGIN; LOCK notes").await.unwrap();
    let look = async {
        let (superuser, sql) = (world.postgres.superuser("postgres").await, slow.take("SELECT"));
        eventually("the waiting request shows", async || !column(&superuser, &sql).await.is_empty()).await;
        shows(
            slow.run(&world, "tenantry query").await.ok(),
            first_value(&superuser, &sql).await.trim_end_matches("_app"),
        );
        let refused = world.get("acme", &token, "/rest/v1/notes").await;
        short.quotes("PGRST003", &refused.body.to_string());
        owner.batch_execute("ROLLBACK").await.unwrap();
    };
    assert_eq!(tokio::join!(world.read("acme", &token), look).0, 200);
    shows(short.run(&world, "tenantry cluster list").await.ok(), "main");
    let mut listener = Raw::connect(&world.url("acme --gateway").await).await;
    listener.sql("LISTEN news").await;
    eventually("the pin", async || short.run(&world, "tenantry gateway").await.ok().stdout.contains("acme")).await;
    drop(listener);
    short.run(&world, "tenantry tenant set").await.ok();
    shows(short.run(&world, "tenantry cluster set").await.ok(), "150");
    short.run_with(&world, "tenantry cluster rebalance", "--yes").await.ok();

    slow.run(&world, "tenantry tenant set").await.ok();
    assert_eq!(world.sql("acme", "SHOW statement_timeout").await, "5s");
    shows(failing.run(&world, "tenantry tenant show").await.ok(), "acme");
    world.write("V2__later.sql", "CREATE TABLE later ()");
    world.failpoints("rollout/*=hold");
    let pause = async {
        eventually("the rollout runs", async || !world.jobs("kind=rollout&status=running").await.is_empty()).await;
        let lift = async {
            let asked = "SELECT count(*) FROM rollouts WHERE pause_requested";
            let catalog = world.postgres.superuser("catalog").await;
            eventually("the pause is asked for", async || first_value(&catalog, asked).await == "1").await;
            world.failpoints("");
        };
        tokio::join!(failing.run(&world, "tenantry rollout pause"), lift).0.ok();
    };
    assert_eq!(tokio::join!(world.migrate(""), pause).0.json()["status"], "paused");
}

#[tokio::test]
async fn the_file_of_an_expiring_certificate_gives_its_date_and_the_log_says_why_a_new_one_is_not_used() {
    let (folder, pair) = (tempfile::tempdir().unwrap(), https::new_pair());
    let world = https::with_tls(Setup::default(), folder.path(), &pair).empty().await;
    let file = folder.path().join("current/cert.pem");
    let book = Runbook::open("TenantryCertificateExpiring").with("fullchain.pem", file.to_str().unwrap());
    shows(book.run(&world, "openssl").await.ok(), "Jan  1 00:00:00 4096");
    let metrics = world.metrics().await;
    assert!(metrics.contains("\ntenantry_certificate_expiry_seconds 67090118400\n"), "{metrics}");

    https::install(folder.path(), &https::new_pair().cert.pem(), &pair.signing_key.serialize_pem());
    eventually("a warning", async || world.server.log().contains("does not match")).await;
    book.quotes("the new certificate cannot be used", &world.server.log());
}
