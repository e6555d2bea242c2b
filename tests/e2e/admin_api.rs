use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

#[tokio::test]
async fn twenty_simultaneous_creates_of_one_slug_make_one_tenant() {
    let world = Setup::default().start().await;
    let before = world.postgres.objects().await.len();
    let create = |slug| world.admin(Method::POST, "/v1/tenants").json(&json!({ "slug": slug }));
    let mut statuses: Vec<_> =
        join_all((0..20).map(|_| Reply::to(create("acme")))).await.iter().map(|reply| reply.status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [vec![201], vec![409; 19]].concat());
    assert_eq!(world.postgres.objects().await.len(), before + 4, "a database and three roles");

    let replies = join_all((0..5).map(|_| Reply::to(create("globex").header("idempotency-key", "k")))).await;
    assert!(replies.iter().all(|reply| reply.status == 201 && reply.body == replies[0].body), "{replies:?}");
    assert_eq!(Reply::to(create("initech").header("idempotency-key", "k")).await.status, 422);
}

#[tokio::test]
async fn bad_input_gets_an_error_that_names_it() {
    let world = Setup::default().start().await;
    let (deep, large) = (format!(r#"{{"slug": {}"#, "[".repeat(100_000)), " ".repeat(9 << 20));
    for (body, status, word) in [
        ("{", 400, "EOF"),
        (r#"{"slug": "a b"}"#, 422, "not a valid slug"),
        (r#"{"slug": 1}"#, 422, "slug"),
        (r#"{"slug": "a", "isolation": "table"}"#, 422, "schema"),
        (r#"{"slug": "a", "isolaton": "schema"}"#, 422, "isolaton"),
        (r#"{"slug": "a", "name": "\u0000"}"#, 422, "name"),
        (&deep, 422, "slug"),
        (&large, 413, "too large"),
    ] {
        let reply = Reply::to(world.admin(Method::POST, "/v1/tenants").body(body.to_owned())).await;
        assert!(reply.status == status && reply.body["error"]["message"].as_str().unwrap().contains(word), "{reply:?}");
    }
    for (path, status) in [
        ("/v1/tenants/x", 404),
        ("/v1/tenants/%00", 422),
        ("/v1/jobs/1", 400),
        ("/v1/tenants?limit=0", 422),
        ("/v2", 404),
    ] {
        let reply = Reply::to(world.admin(Method::GET, path)).await;
        assert!(reply.status == status && reply.body["error"]["code"].is_string(), "{path}: {reply:?}");
    }
}

#[tokio::test]
async fn tenants_are_listed_in_pages_and_filtered() {
    let world = Setup::default().start().await;
    let slugs = world.create_fleet(5, 5).await;
    let (mut seen, mut cursor) = (Vec::new(), json!(""));
    while let Some(after) = cursor.as_str() {
        let page = Reply::to(world.admin(Method::GET, &format!("/v1/tenants?limit=2&cursor={after}"))).await.body;
        seen.push(page["data"].as_array().unwrap().iter().map(|tenant| tenant["slug"].clone()).collect::<Value>());
        cursor = page["meta"]["nextCursor"].clone();
    }
    assert_eq!(json!(seen), json!(slugs.chunks(2).collect::<Vec<_>>()));

    world.json("tenant suspend t001").await;
    world.json("tenant set t002 --label vip --name 100%").await;
    for (filter, slug) in [
        ("--isolation database", "t000"),
        ("--status suspended", "t001"),
        ("--label VIP", "t002"),
        ("--search %", "t002"),
    ] {
        let found = world.json(&format!("tenant list {filter}")).await;
        assert_eq!((found.as_array().unwrap().len(), &found[0]["slug"]), (1, &json!(slug)), "{filter}");
    }
}

#[tokio::test]
async fn logs_carry_ids_and_no_secret_is_in_them_or_in_the_catalog() {
    let world = Setup::default().with("TENANTRY_LOG_FORMAT", "json").with("TENANTRY_LOG", "debug").with_tenants().await;
    let (token, url) = (world.token("acme").await, world.url("acme").await);
    let request =
        world.routed(Method::GET, "acme.example.com", &token, "/rest/v1/notes").header("x-request-id", "trace-me");
    assert_eq!(Reply::to(request).await.headers["x-request-id"], "trace-me");
    let log = world.server.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let line = lines.iter().find(|line| line["span"]["request_id"] == "trace-me" && line["status"] == 200).unwrap();
    assert_eq!(line["span"]["tenant_id"], world.json("tenant show acme").await["id"]);

    let mut dump = tokio::process::Command::new(world.postgres.binaries.program("pg_dump"));
    let catalog = Ran::of(dump.arg(world.postgres.url(Admin::Superuser, "catalog"))).await.ok().stdout;
    let password = url::Url::parse(&url).unwrap().password().unwrap().to_owned();
    for secret in [&password, &token, "plain-password", "an-admin-token"] {
        let in_hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        assert!(!log.contains(secret) && !catalog.contains(secret) && !catalog.contains(&in_hex), "{secret}");
    }
    let metrics = world.metrics().await;
    assert!(metrics.contains("tenantry_request_seconds_count{listener=\"router\""), "{metrics}");
}

#[tokio::test]
async fn a_server_refuses_to_start_on_settings_that_would_do_harm() {
    let world = Setup::default().empty().await;
    world.postgres.execute("postgres", "CREATE TABLE precious ()").await;
    for (variable, value, cause) in [
        ("TENANTRY_MASTER_KEY", "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVowMTIzNDU=", "does not match this catalog"),
        ("TENANTRY_MASTER_KEY", "c2hvcnQ=", "32 bytes"),
        ("TENANTRY_ADMIN_TOKEN", "too-brief", "32"),
        ("TENANTRY_CATALOG_URL", &world.postgres.url(Admin::Superuser, "postgres"), "empty database"),
    ] {
        let mut command = world.server.command();
        command.envs([
            ("TENANTRY_ADMIN_LISTEN", "127.0.0.1:0"),
            ("TENANTRY_ROUTER_LISTEN", "127.0.0.1:0"),
            ("TENANTRY_SQL_LISTEN", "127.0.0.1:0"),
            (variable, value),
        ]);
        assert!(!Ran::of(&mut command).await.refused(&[cause]).stderr.contains(value));
    }
}

#[tokio::test]
async fn a_time_or_a_depth_that_cannot_be_stored_or_read_back_is_refused() {
    let world = Setup::default().with_tenants().await;
    for bound in ["since", "until"] {
        let reply = Reply::to(world.admin(Method::GET, &format!("/v1/audit?{bound}=-5000-01-01T00:00:00Z"))).await;
        assert_eq!(reply.refusal(), (422, "bad_time"));
    }
    world.json("tenant set acme --code ACM").await;
    let nested = |levels| (1..levels).fold(json!({}), |inner, _| json!({ "in": inner }));
    let set = |levels| world.admin(Method::PATCH, "/v1/tenants/acme").json(&json!({ "settings": nested(levels) }));
    assert_eq!(Reply::to(set(65)).await.refusal(), (422, "too_large"));
    Reply::to(set(64)).await.data();
    assert_eq!(world.json("tenant list").await[0]["settings"], nested(64));
    let stranger =
        json!({ "code": "ACM", "email": "a@acme.test", "name": "A", "password": PASSWORD, "profile": nested(126) });
    assert_eq!(world.post("acme", "register", stranger).await.refusal(), (422, "too_large"));
}
