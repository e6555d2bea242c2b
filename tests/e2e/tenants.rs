use reqwest::Method;
use serde_json::json;

use crate::harness::*;

on_every_cluster!(a_real_application_is_provisioned_queried_and_migrated);
async fn a_real_application_is_provisioned_queried_and_migrated(setup: Setup) {
    let world = setup.empty().await;
    world.write_commerce();
    world.migrate("").await.ok();
    world.create_both().await;
    world.create("initech", "schema").await;
    world.write(
        "V9__tier.sql",
        "CREATE EXTENSION hstore;\nALTER TABLE customers ADD COLUMN extras hstore DEFAULT 'tier=>1';",
    );
    assert_eq!(world.migrate("").await.ok().counts(), (3, 0));
    for slug in ["acme", "globex", "initech"] {
        let (token, host) = (world.token(slug).await, format!("{slug}.example.com"));
        let insert = world
            .routed(Method::POST, &host, &token, "/rest/v1/customers")
            .json(&json!({ "email": "Buyer@Example.com", "name": slug }));
        assert_eq!(Reply::to(insert).await.status, 201);
        // citext compares without case only if its schema is on the path.
        let found =
            world.get(slug, &token, "/rest/v1/customers?email=eq.buyer@example.com&select=name,status,extras").await;
        assert_eq!(found.body, json!([{ "name": slug, "status": "active", "extras": { "tier": "1" } }]));
    }
    assert_eq!(world.json("drift").await, json!([]));
}

on_every_cluster!(suspending_cuts_every_login_and_purging_leaves_nothing);
async fn suspending_cuts_every_login_and_purging_leaves_nothing(setup: Setup) {
    let world = setup.start().await;
    let before = world.postgres.objects().await;
    world.create_both().await;
    for slug in ["acme", "globex"] {
        let (token, urls) =
            (world.token(slug).await, [world.url(slug).await, world.url(&format!("{slug} --owner")).await]);
        // An open change to its own role would block ours, and a trace in another database would block dropping it.
        let open = connect(&urls[0]).await.unwrap();
        open.batch_execute("BEGIN; ALTER ROLE CURRENT_USER PASSWORD 'its own'").await.unwrap();
        first_value(
            &connect(&format!("{}/postgres", urls[1].rsplit_once('/').unwrap().0)).await.unwrap(),
            "SELECT lo_create(0)",
        )
        .await;
        assert_eq!(world.read(slug, &token).await, 200);

        assert_eq!(world.json(&format!("tenant suspend {slug}")).await["status"], "suspended");
        assert_eq!(world.read(slug, &token).await, 403);
        refusal(&open, "SELECT 1").await;
        for url in &urls {
            assert!(connect(url).await.err().unwrap().contains("not permitted to log in"));
        }
        world.json(&format!("tenant resume {slug}")).await;
        assert_eq!(world.read(slug, &token).await, 200);
        let _connected = connect(&urls[0]).await.unwrap();

        world.run(&format!("tenant delete {slug} --purge")).await.refused(&["--yes"]);
        world.json(&format!("tenant delete {slug} --purge --yes")).await;
        assert_eq!(world.read(slug, &token).await, 404);
    }
    assert_eq!(world.postgres.objects().await, before);
}

#[tokio::test]
async fn a_deleted_tenant_keeps_its_slug_and_comes_back_on_the_current_release() {
    let world = Setup::default().with_tenants().await;
    world.sql("globex", "INSERT INTO notes (body) VALUES ('kept')").await;
    let (token, url) = (world.token("globex").await, world.url("globex").await);
    assert_eq!(world.json("tenant delete globex --yes").await["status"], "deleted");
    assert_eq!((world.read("globex", &token).await, connect(&url).await.is_err()), (404, true));
    assert_eq!(world.json("tenant list").await.as_array().unwrap().len(), 1);
    world.run("tenant create globex").await.refused(&["taken", "purged"]);

    world.json("tenant suspend acme").await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra int DEFAULT 7");
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0), "a suspended tenant is migrated too");
    assert_eq!(world.json("tenant undelete globex").await["version"], "2");
    assert_eq!(
        world.get("globex", &token, "/rest/v1/notes").await.body,
        json!([{ "id": 1, "body": "kept", "extra": 7 }])
    );

    world.json("tenant delete acme --yes").await;
    assert_eq!(world.json("tenant undelete acme").await["status"], "suspended");
}

#[tokio::test]
async fn a_deleted_tenant_is_purged_after_its_grace_period() {
    let world = Setup::default().with("TENANTRY_DELETE_GRACE", "1s").start().await;
    let before = world.postgres.objects().await;
    world.create("acme", "schema").await;
    world.json("tenant delete acme --yes").await;
    eventually("the purge", async || world.json("tenant list --all").await == json!([])).await;
    assert_eq!(world.postgres.objects().await, before);
}

#[tokio::test]
async fn a_spare_is_claimed_without_a_job_and_follows_the_release() {
    let world = Setup::default().with("TENANTRY_SPARES", "1").start().await;
    let stocked = async || {
        let templates = world.jobs("kind=build-spare&status=succeeded").await.len();
        world.json("cluster list").await[0]["spares"] == 2 && templates.is_multiple_of(2)
    };
    eventually("spares", stocked).await;
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra text");
    world.migrate("").await.ok();
    eventually("new spares", async || world.jobs("kind=build-spare&status=succeeded").await.len() == 4).await;
    world.create_both().await;
    assert_eq!(world.jobs("kind=create-tenant").await.len(), 0);
    for slug in ["acme", "globex"] {
        assert_eq!(world.sql(slug, "INSERT INTO notes (extra) VALUES ('new') RETURNING extra").await, "new");
    }
    eventually("their successors", stocked).await;
}

#[tokio::test]
async fn a_clone_equals_a_tenant_that_ran_the_migrations_and_shares_no_random_seed() {
    let world = Setup::on(18, Admin::Plain).empty().await;
    let own_schema = "CREATE SCHEMA audit; CREATE TYPE audit.kind AS ENUM ('a'); CREATE TABLE audit.log (id serial, kind audit.kind);
                      CREATE FUNCTION audit.one(audit.kind) RETURNS int LANGUAGE sql AS 'SELECT 1'; INSERT INTO audit.log DEFAULT VALUES;";
    world.write("V1__audit.sql", own_schema);
    world.migrate("").await.ok();
    world.create("cloned", "database").await;
    assert_eq!(
        world.sql("cloned", "INSERT INTO audit.log (kind) VALUES ('a') RETURNING id + audit.one(kind)").await,
        "3"
    );
    assert_eq!(
        world.sql("cloned", "SELECT has_function_privilege('public', 'audit.one(audit.kind)', 'EXECUTE')").await,
        "f"
    );

    world.write(
        "V2__secret.sql",
        "ALTER TYPE audit.kind ADD VALUE 'b'; CREATE TABLE keys AS SELECT gen_random_uuid() AS key",
    );
    world.migrate("").await.ok();
    tokio::join!(world.create("one", "database"), world.create("two", "database"));
    assert_ne!(world.sql("one", "TABLE keys").await, world.sql("two", "TABLE keys").await);
}

#[tokio::test]
async fn any_dns_label_is_a_slug_and_a_rename_moves_nothing() {
    let world = Setup::default().start().await;
    for slug in ["user", "public", "postgres", "pg-x", "1st", "Acme", &"a".repeat(63)] {
        assert_eq!(world.create(slug, "schema").await["slug"], slug.to_lowercase());
        assert_eq!(world.read(slug, &world.token(slug).await).await, 200);
    }
    for (slug, cause) in
        [("www", "reserved"), ("a_b", "a-z"), ("a-", "end with"), (&"a".repeat(64), "63"), ("ACME", "taken")]
    {
        world.run(&format!("tenant create {slug}")).await.refused(&[cause]);
    }
    let (token, url) = (world.token("acme").await, world.url("acme").await);
    world.run("tenant rename acme user").await.refused(&["slug"]);
    world.json("tenant rename acme zeta").await;
    assert_eq!((world.read("acme", &token).await, world.read("zeta", &token).await), (404, 200));
    assert_eq!(world.url("zeta").await, url);
}

#[tokio::test]
async fn limits_and_passwords_bind_direct_logins_and_the_router_follows() {
    let world = Setup::default().with_tenants().await;
    let (token, old_url) = (world.token("globex").await, world.url("globex").await);
    let timeouts =
        "SELECT current_setting('statement_timeout') || ' ' || current_setting('idle_in_transaction_session_timeout')";
    assert_eq!(world.sql("globex", timeouts).await, "30s 1min");
    assert_eq!(world.read("globex", &token).await, 200);

    let open = connect(&old_url).await.unwrap();
    world.json("tenant rotate-password globex --end-sessions").await;
    assert!(connect(&old_url).await.err().unwrap().contains("password authentication failed"));
    eventually("the old session ends", async || open.is_closed()).await;
    assert_eq!(world.read("globex", &token).await, 200);

    world.json("tenant set acme --connection-limit 1 --statement-timeout 50ms").await;
    let (only, url) = (world.session("acme").await, world.url("acme").await);
    assert!(refusal(&only, "SELECT pg_sleep(5)").await.contains("statement timeout"));
    assert!(connect(&url).await.err().unwrap().contains("too many connections"));
}
