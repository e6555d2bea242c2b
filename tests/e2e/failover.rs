//! The catalog and the clusters follow their primary, and say so when they cannot write.

use std::{fs, time::Duration};

use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

/// A server whose catalog and cluster `main` are on `postgres`, and are reached at `hosts`. It has both tenants.
async fn world_at(setup: Setup, postgres: Postgres, hosts: &str) -> World {
    let url = |database| format!("postgres://plain:plain-password@{hosts}/{database}");
    postgres.execute("postgres", "CREATE DATABASE catalog OWNER plain").await;
    let home = tempfile::tempdir().unwrap();
    let mut server = setup.server(home.path(), &url("catalog"));
    server.start().await;
    let world = World { server, postgres, http: http(), home };
    world.json(&format!("cluster add main {}", url("postgres"))).await;
    world.write("V1__notes.sql", NOTES);
    world.migrate("").await.ok();
    world.create_both().await;
    world
}

async fn set_read_only(postgres: &Postgres, value: &str) {
    postgres.execute("postgres", &format!("ALTER SYSTEM SET default_transaction_read_only = {value}")).await;
    postgres.value("SELECT pg_reload_conf()").await;
    eventually("the setting", async || postgres.value("SHOW transaction_read_only").await == value).await;
}

async fn write(world: &World, router: &str, token: &str) -> Reply {
    let request = world.http.post(format!("{router}/rest/v1/notes")).header("host", "acme.example.com");
    Reply::to(request.bearer_auth(token).json(&json!({ "body": "note" }))).await
}

async fn page(world: &World, path: &str) -> (u16, String) {
    let response = world.admin(Method::GET, path).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

async fn metric(world: &World, series: &str) -> Option<f64> {
    page(world, "/metrics").await.1.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

async fn notes(postgres: &Postgres, database: &str) -> u32 {
    first_value(&*postgres.superuser(database).await, "SELECT count(*) FROM notes").await.parse().unwrap()
}

#[tokio::test]
async fn a_url_with_several_hosts_finds_the_primary_and_follows_it() {
    let (old, store) = (Postgres::start(15, &["wal_level=logical"]).await, tempfile::tempdir().unwrap());
    old.execute("postgres", "ALTER ROLE plain REPLICATION").await;
    let new = old.standby().await;
    let hosts = format!("127.0.0.1:{},127.0.0.1:{},127.0.0.1:{}", new.port, free_port(), old.port);
    let mut world = world_at(Setup::default().with_store(store.path()), old, &hosts).await;
    let (token, database) = (world.token("acme").await, world.sql("acme", "SELECT current_database()").await);
    let tenancy = world.tenancy().await;
    let routers = [world.server.router_url.clone(), serve(tenancy.routes().layer(tenancy)).await];
    for router in &routers {
        assert_eq!(write(&world, router, &token).await.status, 201);
    }
    let url = world.url("acme").await;
    assert!(url.contains(&hosts) && url.ends_with("target_session_attrs=read-write"), "{url}");
    let mut psql = tokio::process::Command::new(new.binaries.program("psql"));
    psql.args(["-XAtc", "SELECT inet_server_port()", &url]);
    assert_eq!(Ran::of(&mut psql).await.ok().stdout.trim(), world.postgres.port.to_string());
    let folder = tempfile::tempdir().unwrap();
    let assert_programs_use = async |world: &World, port: u16| {
        world.back_up("acme").await;
        world.json(&format!("pgbouncer {}", folder.path().display())).await;
        let file = fs::read_to_string(folder.path().join("pgbouncer.ini")).unwrap();
        assert!(file.contains(&format!("{database} = host='127.0.0.1' port={port}\n")), "{file}");
    };
    assert_programs_use(&world, world.postgres.port).await;
    let only_standby =
        format!("postgres://plain:plain-password@127.0.0.1:{},127.0.0.1:{}/postgres", new.port, free_port());
    world.run(&format!("cluster add none {only_standby}")).await.refused(&["no host takes writes", "is a standby"]);

    let mut pooled = Raw::connect(&world.url("acme --gateway").await).await;
    let port_written_at = "WITH none AS (DELETE FROM notes WHERE false) SELECT inet_server_port()";
    assert_eq!(pooled.sql(port_written_at).await, world.postgres.port.to_string());
    world.settle().await;
    set_read_only(&world.postgres, "on").await;
    new.take_over_from(&world.postgres).await;
    for router in &routers {
        eventually("writes follow", async || write(&world, router, &token).await.status == 201).await;
    }
    eventually("the gateway follows", async || pooled.sql(port_written_at).await == new.port.to_string()).await;
    assert_eq!((notes(&world.postgres, &database).await, notes(&new, &database).await), (2, 4));
    assert_eq!(Ran::of(&mut psql).await.ok().stdout.trim(), new.port.to_string());
    eventually("the server is ready", async || page(&world, "/readyz").await.0 == 200).await;
    eventually("the cluster is up", async || world.run("cluster list").await.json()[0]["down"] == false).await;
    assert_programs_use(&world, new.port).await;
    let other = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add other {} --dedicated", other.url(Admin::Superuser, "postgres"))).await;
    world.json("tenant move globex --to other").await;
    assert_eq!(world.jobs("kind=move-tenant").await[0]["output"]["online"], true);

    // Only a listener on the new primary can tell the routers of this.
    world.postgres.stop();
    world.json("tenant suspend acme").await;
    for router in &routers {
        eventually("the suspension is heard", async || write(&world, router, &token).await.status == 403).await;
    }
    world.create("initech", "database").await;
    world.server.start().await;
    // A login that is read-only by itself, as during an offline move, still reads from the primary.
    world.sql("initech", "ALTER ROLE CURRENT_USER SET default_transaction_read_only = on").await;
    assert_eq!(world.read("initech", &world.token("initech").await).await, 200);
}

#[tokio::test]
async fn a_read_only_server_is_named_and_writes_follow_its_address_to_the_new_primary() {
    let old = Postgres::start(18, &[]).await;
    let (new, address) = (old.standby().await, Address::of(&old));
    let world = world_at(Setup::default(), old, &format!("127.0.0.1:{}", address.port)).await;
    let (token, database) = (world.token("acme").await, world.sql("acme", "SELECT current_database()").await);
    let router = &world.server.router_url;
    assert_eq!(write(&world, router, &token).await.status, 201);
    assert_eq!(metric(&world, "tenantry_catalog_writable").await, Some(1.0));

    world.settle().await;
    set_read_only(&world.postgres, "on").await;
    eventually("it is not ready", async || page(&world, "/readyz").await.0 == 503).await;
    assert_eq!(page(&world, "/readyz").await.1, "not ready: the catalog is read-only\n");
    assert_eq!(metric(&world, "tenantry_catalog_writable").await, Some(0.0));
    world.run("tenant create late").await.refused(&["the catalog is read-only", "promote"]);
    world.run("doctor").await.refused(&[
        "catalog: the catalog is read-only",
        "cluster main: PostgreSQL at",
        "is read-only: default_",
    ]);
    eventually("the log says so", async || world.server.log().contains("scheduled backups")).await;
    let refused = write(&world, router, &token).await;
    assert!(refused.status == 503 && refused.body.to_string().contains("read-only"), "{refused:?}");
    assert_eq!(world.read("acme", &token).await, 200);

    new.take_over_from(&world.postgres).await;
    address.pass_to(&new);
    eventually("writes follow", async || write(&world, router, &token).await.status == 201).await;
    assert_eq!((notes(&world.postgres, &database).await, notes(&new, &database).await), (1, 2));
    eventually("it is ready", async || page(&world, "/readyz").await.0 == 200).await;
    world.json("tenant suspend acme").await;
    eventually("the suspension is heard", async || world.read("acme", &token).await == 403).await;

    // The two have one system identifier. One is the cluster under another address, and the other is not.
    let [same, copy] = [&new, &world.postgres].map(|postgres| postgres.url(Admin::Superuser, "postgres"));
    world.run(&format!("cluster add again {same}")).await.refused(&["is the cluster main already"]);
    world.run(&format!("cluster add copy {copy}")).await.refused(&["is read-only"]);
    set_read_only(&world.postgres, "off").await;
    let added = world.json(&format!("cluster add copy {copy}")).await;
    assert_eq!(added["warnings"], json!([]));
    set_read_only(&world.postgres, "on").await;
    let down = async || {
        let clusters = world.json("cluster list").await;
        clusters.as_array().unwrap().iter().map(|cluster| cluster["down"].clone()).collect::<Vec<_>>()
    };
    eventually("a cluster that cannot write is down", async || down().await == [true, false]).await;
}

#[tokio::test]
async fn the_catalogs_troubles_keep_their_causes_and_a_task_that_dies_is_started_again() {
    let world = Setup::default().start().await;
    let raise = async |table: &str, condition: &str| {
        let sql = format!(
            "CREATE OR REPLACE FUNCTION trouble() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE {condition}; END';
             CREATE OR REPLACE TRIGGER trouble BEFORE INSERT ON {table} EXECUTE FUNCTION trouble()"
        );
        world.postgres.execute("catalog", &sql).await;
    };
    for (condition, reason, words) in
        [("deadlock_detected", "deadlock", "was in a deadlock"), ("disk_full", "disk_full", "disk is full")]
    {
        raise("tenants", condition).await;
        world.run("tenant create acme").await.refused(&[words]);
        let reply = Reply::to(world.admin(Method::POST, "/v1/tenants").json(&json!({ "slug": "acme" }))).await;
        let error = &reply.body["error"];
        assert_eq!(
            json!([reply.status, error["code"], error["details"]["reason"]]),
            json!([503, "catalog_unavailable", reason])
        );
        assert!(metric(&world, &format!("tenantry_catalog_errors_total{{reason=\"{reason}\"}}")).await >= Some(2.0));
    }
    raise("schedules", "disk_full").await;
    world.run("doctor").await.refused(&["catalog: the catalog's disk is full"]);
    let is_said = |line: &str| line.contains("upkeep failed") && line.contains("disk is full");
    eventually("upkeep says why it has stopped", async || world.server.log().lines().any(is_said)).await;
    world.postgres.execute("catalog", "DROP FUNCTION trouble CASCADE").await;

    world.failpoints("upkeep=off");
    let restarts = "tenantry_task_restarts_total{task=\"upkeep\"}";
    eventually("upkeep dies", async || metric(&world, restarts).await > Some(0.0)).await;
    world.failpoints("");
    let catalog = world.postgres.superuser("catalog").await;
    catalog.batch_execute("DELETE FROM schedules WHERE name = 'forget-jobs'").await.unwrap();
    let sql = "SELECT count(*) FROM schedules WHERE name = 'forget-jobs'";
    eventually("upkeep runs again", async || first_value(&catalog, sql).await == "1").await;
    assert!(world.server.log().contains("a background task has died"));
    let checks = world.json("doctor").await;
    let is_named =
        |check: &Value| check["verdict"] == "warning" && text(&check["message"]).contains("\"upkeep\" has died");
    assert!(checks.as_array().unwrap().iter().any(is_named), "{checks}");
}

#[tokio::test]
async fn budgets_that_wait_for_a_lock_hold_up_no_job_and_that_of_a_removed_cluster_is_let_go() {
    let (world, other) = (Setup::default().start().await, Postgres::start(15, &[]).await);
    let added = world.json(&format!("cluster add other {}", other.url(Admin::Plain, "postgres"))).await;
    world.json("doctor").await;
    let (catalog, locker) = (world.postgres.superuser("catalog").await, world.postgres.superuser("catalog").await);
    let lock = |id: &str| format!("SELECT pg_advisory_lock(5, {})", id.parse::<uuid::Uuid>().unwrap().as_u128() as i32);

    world.failpoints("create-tenant/*=hold");
    let meanwhile = async {
        let due = "SELECT due_at FROM jobs WHERE kind = 'create-tenant' AND status = 'running'";
        eventually("the job runs", async || !first_value(&catalog, due).await.is_empty()).await;
        for id in column(&catalog, "SELECT id FROM clusters").await {
            locker.batch_execute(&lock(&id)).await.unwrap();
        }
        // More renewals than fit in a lease, all by the job's first holder.
        for _ in 0..12 {
            let before = first_value(&catalog, due).await;
            eventually("its lease is renewed", async || first_value(&catalog, due).await != before).await;
        }
        assert_eq!(first_value(&catalog, "SELECT epoch FROM jobs WHERE kind = 'create-tenant'").await, "1");
        assert!(!world.server.log().contains("lost the catalog"));
        locker.batch_execute("SELECT pg_advisory_unlock_all()").await.unwrap();
        world.failpoints("");
    };
    tokio::join!(world.json("tenant create acme --cluster main"), meanwhile);

    world.json("cluster remove other").await;
    let renewals = async || metric(&world, "tenantry_catalog_errors_total{reason=\"conflict\"}").await.unwrap();
    // A renewal first takes this lock, and now fails for it.
    eventually("nobody renews its budget", async || {
        locker.batch_execute(&lock(&text(&added["id"]))).await.unwrap();
        let before = renewals().await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        locker.batch_execute("SELECT pg_advisory_unlock_all()").await.unwrap();
        let is_quiet = renewals().await == before;
        tokio::time::sleep(Duration::from_secs(u64::from(!is_quiet))).await;
        is_quiet
    })
    .await;
}
