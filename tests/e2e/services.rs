use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, User, geteuid},
};
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

async fn fetch(world: &World, token: &str, tenant: &str) -> Reply {
    Reply::to(world.http.get(format!("{}/v1/service/tenants/{tenant}/url", world.server.admin_url)).bearer_auth(token))
        .await
}

async fn make(world: &World, arguments: &str) -> String {
    world.json(&format!("service-token create {arguments}")).await["token"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_service_token_opens_the_urls_in_its_scope_and_nothing_else_and_survives_a_recovery() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let world = setup().with_tenants().await;
    world.json("tenant create initech --isolation schema --label eu").await;
    let (one, labelled) = (make(&world, "one --tenant acme").await, make(&world, "eu --label eu").await);
    let (all, brief) = (make(&world, "all --all-tenants").await, make(&world, "brief --all-tenants --ttl 1s").await);
    world.run("service-token create one --all-tenants").await.refused(&["has this name"]);
    let unscoped = Reply::to(world.admin(Method::POST, "/v1/service-tokens").json(&json!({ "name": "x" }))).await;
    assert_eq!(unscoped.status, 422);
    assert!(!world.run("service-token list").await.ok().stdout.contains(&one));

    assert_eq!(fetch(&world, &one, "acme").await.body["data"]["url"], world.url("acme").await);
    assert_eq!(fetch(&world, &one, "globex").await.body, fetch(&world, &one, "nobody").await.body);
    world.json("tenant suspend globex").await;
    for (token, statuses) in [(&one, [200, 404, 404]), (&labelled, [404, 404, 200]), (&all, [200, 403, 200])] {
        for (tenant, status) in ["acme", "globex", "initech"].into_iter().zip(statuses) {
            assert_eq!(fetch(&world, token, tenant).await.status, status, "{tenant}");
        }
    }
    assert_eq!(Reply::to(world.admin(Method::GET, "/v1/service/tenants/acme/url")).await.status, 401);
    for path in ["/v1/tenants", "/v1/service-tokens"] {
        assert_eq!(
            Reply::to(world.http.get(format!("{}{path}", world.server.admin_url)).bearer_auth(&all)).await.status,
            401
        );
    }
    assert_eq!(world.read("acme", &all).await, 401);
    eventually("the token expires", async || fetch(&world, &brief, "acme").await.status == 401).await;

    for slug in ["acme", "globex", "initech"] {
        world.back_up(slug).await;
    }
    world.json("service-token revoke all").await;
    assert_eq!(fetch(&world, &all, "acme").await.status, 401);
    world.json("tenant rename acme acme-inc").await;
    world.back_up_catalog().await;
    drop(world);
    let world = setup().empty().await;
    world.json("recover --yes").await;
    assert_eq!(
        [fetch(&world, &one, "acme-inc").await.status, fetch(&world, &all, "acme-inc").await.status],
        [200, 401]
    );
}

#[tokio::test]
async fn tenants_urls_work_through_the_generated_pgbouncer_and_stay_apart() {
    let (world, folder, port) = (Setup::default().with_tenants().await, tempfile::tempdir().unwrap(), free_port());
    let mut command = tokio::process::Command::new(debian_program("pgbouncer"));
    if geteuid().is_root() {
        std::os::unix::fs::chown(&folder, Some(User::from_name("nobody").unwrap().unwrap().uid.as_raw()), None)
            .unwrap();
        command.arg("--user=nobody");
    }
    let generate = format!("pgbouncer {} --listen 127.0.0.1:{port} --pool-mode transaction", folder.path().display());
    assert_eq!(world.json(&generate).await["tenants"], 2);
    assert_eq!(fs::metadata(folder.path().join("userlist.txt")).unwrap().permissions().mode() & 0o777, 0o600);
    let log = folder.path().join("log");
    command.arg(folder.path().join("pgbouncer.ini")).stdin(Stdio::null()).stderr(fs::File::create(&log).unwrap());
    let mut pgbouncer = command.kill_on_drop(true).spawn().unwrap();
    let through =
        async |slug: &str| world.url(slug).await.replace(&format!(":{}/", world.postgres.port), &format!(":{port}/"));
    let listens = async || {
        assert!(pgbouncer.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
        tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
    };
    eventually("PgBouncer listens", listens).await;
    if let Err(cause) = connect(&through("acme").await).await {
        panic!("{cause}\n{}", fs::read_to_string(&log).unwrap());
    }

    world.create("initech", "schema").await;
    let initech = through("initech").await;
    assert!(connect(&initech).await.is_err());
    fs::write(folder.path().join("local.ini"), "application_name_add_host = 1\n").unwrap();
    assert_eq!(
        [world.json(&generate).await["changed"].take(), world.json(&generate).await["changed"].take()],
        [true, false]
    );
    kill(Pid::from_raw(pgbouncer.id().unwrap() as i32), Signal::SIGHUP).unwrap();
    eventually("PgBouncer admits initech", async || connect(&initech).await.is_ok()).await;

    assert!(first_value(&connect(&initech).await.unwrap(), "SHOW application_name").await.contains("127.0.0.1"));

    // More clients at once than a tenant's limit of connections.
    for slug in ["acme", "globex", "initech"] {
        let (url, insert) =
            (through(slug).await, format!("INSERT INTO notes (body) SELECT '{slug}' FROM pg_sleep(0.1)"));
        let write = async |_| first_value(&connect(&url).await.unwrap(), &insert).await;
        futures_util::future::join_all((0..25).map(write)).await;
        assert_eq!(
            world.sql(slug, "SELECT count(*) || string_agg(DISTINCT body, '') FROM notes").await,
            format!("25{slug}")
        );
    }
    let theirs = world.sql("globex", "SELECT current_schema()").await;
    assert!(
        refusal(&connect(&initech).await.unwrap(), &format!("TABLE {theirs}.notes"))
            .await
            .contains("permission denied")
    );
    assert!(connect(&initech.replace('@', "0@")).await.is_err());
    assert!(connect(&through("acme --owner").await).await.is_err());
}
