//! Metrics and traces.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use axum::{Router, body::Bytes, routing::post};
use nix::sys::signal::Signal;
use reqwest::Method;

use crate::harness::*;

/// Each series with its value, after checking that each metric has its help.
async fn scrape(world: &World, server: &Server) -> BTreeMap<String, f64> {
    let page = world.http.get(format!("{}/metrics", server.admin_url)).send().await.unwrap().text().await.unwrap();
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(name.starts_with("tenantry_") && page.matches(&format!("# HELP {name} ")).count() == 1, "{name}");
    }
    let samples = page.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
    samples.map(|(series, value)| (series.trim_start_matches("tenantry_").to_owned(), value.parse().unwrap())).collect()
}

async fn shows(world: &World, server: &Server, wanted: &[(&str, u32)]) -> BTreeMap<String, f64> {
    let mut seen = BTreeMap::new();
    eventually(&format!("{wanted:?}"), async || {
        seen = scrape(world, server).await;
        wanted.iter().all(|(series, value)| seen.get(*series) == Some(&f64::from(*value)))
    })
    .await;
    seen
}

#[tokio::test]
async fn every_process_shows_what_needs_attention_and_no_label_names_a_tenant() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).cluster("--max-connections 24").with_tenants().await;
    let calm =
        ["tenants_behind", "tenants_drifted", "backups_overdue", "approvals_waiting", r#"jobs{status="paused"}"#];
    shows(&world, &world.server, &calm.map(|series| (series, 0))).await;

    world.script("tenant pin globex\ntenant create waiting --pending").await;
    world.write("V2__more.sql", "CREATE TABLE more ();");
    world.migrate("").await.ok();
    world.sql("acme --owner", "CREATE TABLE stray ()").await;
    world.run("drift").await.refused(&[]);
    world.json("backup schedule off --tenant globex").await;
    world.settle().await;
    world.failpoints("create-tenant/activate=hold");
    tokio::spawn(world.admin(Method::POST, "/v1/tenants").body(r#"{"slug": "slow"}"#).send());
    let job = world.job_at("create-tenant", "activate").await;
    let age = format!(
        "UPDATE tenants SET created_at = now() - interval '7 days'; UPDATE jobs SET created_at = now() - interval '1 hour' WHERE id = '{job}'"
    );
    world.postgres.execute("catalog", &age).await;
    assert_eq!(
        [world.read("acme", "").await, world.read("acme", "").await, world.read("x", "").await],
        [401, 401, 404]
    );

    let fleet = [
        (r#"tenants{status="active"}"#, 2),
        (r#"tenants{status="pending"}"#, 1),
        (r#"tenants{status="provisioning"}"#, 1),
        (r#"tenants{status="suspended"}"#, 0),
        ("tenants_behind", 1),
        ("tenants_drifted", 1),
        ("backups_overdue", 1),
        ("approvals_waiting", 1),
        (r#"jobs{status="running"}"#, 1),
        (r#"cluster_up{cluster="main"}"#, 1),
        (r#"cluster_connection_budget{cluster="main"}"#, 24),
        ("catalog_up", 1),
        (concat!("build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"}"), 1),
    ];
    shows(&world, &world.second_server().await, &fleet).await;
    let seen = shows(&world, &world.server, &fleet).await;
    assert!((3600.0..7200.0).contains(&seen["oldest_job_seconds"]), "{seen:?}");
    assert!((1.0..=24.0).contains(&seen[r#"cluster_connections_leased{cluster="main"}"#]), "{seen:?}");
    let refusals = ["missing_token", "unknown_host"].map(|code| seen[&format!("refusals_total{{code=\"{code}\"}}")]);
    assert_eq!(refusals, [2.0, 1.0]);
    let id = text(&world.json("tenant show acme").await["id"]);
    assert!(!seen.keys().any(|series| series.contains("acme") || series.contains(&id)), "{seen:?}");
}

#[tokio::test]
async fn a_scrape_follows_clusters_and_answers_without_the_catalog() {
    let (mut world, mut other) = (Setup::default().empty().await, Postgres::start(15, &[]).await);
    let id = text(&world.json(&format!("cluster add other {}", other.url(Admin::Plain, "postgres"))).await["id"]);
    let up = r#"cluster_up{cluster="other"}"#;
    shows(&world, &world.server, &[(up, 1), (&format!("connections_open{{cluster=\"{id}\"}}"), 0)]).await;
    world.json("cluster remove main").await;
    let is_gone = async |world: &World, name: &str| {
        !scrape(world, &world.server).await.keys().any(|series| series.contains(name))
    };
    eventually("the removed cluster has no series", async || is_gone(&world, "main").await).await;
    // The only cluster is watched too.
    other.stop();
    shows(&world, &world.server, &[(up, 0)]).await;
    world.json("cluster remove other --force --yes").await;
    eventually("its connections have none", async || is_gone(&world, &id).await).await;

    let catalog = world.postgres.superuser("catalog").await;
    catalog.batch_execute("BEGIN; LOCK memberships").await.unwrap();
    eventually("a stuck catalog leaves a gap", async || is_gone(&world, "tenants_behind").await).await;
    catalog.batch_execute("ROLLBACK").await.unwrap();
    shows(&world, &world.server, &[("tenants_behind", 0)]).await;
    world.postgres.stop();
    assert!(!shows(&world, &world.server, &[("catalog_up", 0)]).await.contains_key("tenants_behind"));
    world.postgres.restart(&[]);
    shows(&world, &world.server, &[("catalog_up", 1), ("tenants_behind", 0)]).await;
}

/// The fields of a protobuf message that have this number and a length: texts, bytes and messages.
fn fields(mut message: &[u8], number: u64) -> Vec<&[u8]> {
    fn varint(bytes: &mut &[u8]) -> u64 {
        let digits = bytes.split_off(..=bytes.iter().position(|byte| *byte < 0x80).unwrap()).unwrap();
        digits.iter().rev().fold(0, |value, byte| value << 7 | u64::from(byte & 0x7f))
    }
    let mut found = Vec::new();
    while !message.is_empty() {
        let tag = varint(&mut message);
        let length = match tag & 7 {
            0 => {
                varint(&mut message);
                0
            }
            1 => 8,
            2 => varint(&mut message) as usize,
            _ => 4,
        };
        let value = message.split_off(..length).unwrap();
        found.extend((tag == number << 3 | 2).then_some(value));
    }
    found
}

fn holds(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

async fn traces_reach_a_collector(variable: &str) {
    let received = Arc::new(Mutex::new(Vec::new()));
    let keep = received.clone();
    let collector =
        Router::new().route("/v1/traces", post(async move |body: Bytes| keep.lock().unwrap().extend_from_slice(&body)));
    let url = serve(collector).await;

    // With this delay, only stopping sends them.
    let setup = Setup::default().with(variable, &url).with("OTEL_BSP_SCHEDULE_DELAY", "3600000");
    let mut world = setup.with("TENANTRY_LOG", "debug").with("TENANTRY_LOG_FORMAT", "json").with_tenants().await;
    let (token, acme) = (world.token("acme").await, text(&world.json("tenant show acme").await["id"]));
    let (trace, parent) = ("1f".repeat(16), "2e".repeat(8));
    let read = world.routed(Method::GET, "acme.example.com", &token, "/rest/v1/notes?body=eq.private-words");
    assert_eq!(Reply::to(read.header("traceparent", format!("00-{trace}-{parent}-01"))).await.status, 200);
    let lookup = world.admin(Method::GET, "/v1/users/someone@acme.test").header("traceparent", "nonsense");
    assert_eq!(Reply::to(lookup).await.status, 404);
    world.failpoints("create-tenant/migrate=fail");
    world.run("tenant create initech").await.refused(&[]);
    world.server.signal(Signal::SIGTERM);
    assert_eq!(world.server.exit().await, Some(0));

    // Messages that are joined read as one. In a span, 1 is its trace, 2 its id, 4 its parent, 5 its name, 15 its status.
    let all = received.lock().unwrap().clone();
    let scopes = fields(&all, 1).into_iter().flat_map(|resource| fields(resource, 2));
    let spans: Vec<_> = scopes.flat_map(|scope| fields(scope, 2)).collect();
    let named =
        |name: &str| spans.iter().copied().filter(|span| fields(span, 5) == [name.as_bytes()]).collect::<Vec<_>>();
    let read = named("GET /rest/v1/{*table}")[0];
    assert_eq!((fields(read, 1)[0], fields(read, 4)[0]), (&[0x1f; 16][..], &[0x2e; 8][..]));
    assert!(holds(read, &acme) && world.server.log().contains(&trace));
    assert_eq!((named("GET /v1/users/{user}").len(), named("GET /readyz").len()), (1, 0));
    let has_failed = |span: &&[u8]| fields(span, 15).iter().any(|status| !status.is_empty());
    let (failed, done): (Vec<_>, Vec<_>) = named("migrate").into_iter().partition(has_failed);
    assert_eq!((failed.len(), done.len()), (1, 2));
    let job = named("job create-tenant").into_iter().find(|job| fields(job, 2) == fields(failed[0], 4)).unwrap();
    assert!(holds(job, "initech") && has_failed(&job));
    for private in [&token, "private-words", "someone@", "plain-password", "an-admin-token"] {
        assert!(!holds(&all, private), "{private}");
    }
}

#[tokio::test]
async fn requests_jobs_and_steps_are_traced_without_their_data() {
    traces_reach_a_collector("TENANTRY_OTLP_ENDPOINT").await;
}

#[tokio::test]
async fn the_standard_variable_turns_traces_on_too() {
    traces_reach_a_collector("OTEL_EXPORTER_OTLP_ENDPOINT").await;
}

#[tokio::test]
async fn a_collector_that_is_away_costs_a_warning() {
    let url = format!("http://user:collectors-password@127.0.0.1:{}", free_port());
    let world =
        Setup::default().with("TENANTRY_OTLP_ENDPOINT", &url).with("OTEL_BSP_SCHEDULE_DELAY", "100").start().await;
    eventually("the warning", async || world.server.log().contains("the collector takes no traces")).await;
    world.create("acme", "schema").await;
    assert!(!world.server.log().contains("collectors-password"));
}
