use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;

use crate::harness::*;

/// Runs `work` while watching the server, and returns the most connections that tenantry's pools and jobs held.
async fn peak_connections(world: &World, work: impl Future<Output = ()>) -> u32 {
    let (watcher, done) = (world.postgres.superuser("postgres").await, AtomicBool::new(false));
    let watch = async {
        let mut peak = 0;
        while !done.load(Ordering::SeqCst) {
            // The view is not one snapshot, so a session counts only if it is still there a moment later.
            let sessions =
                "SELECT array_agg(pid) FROM pg_stat_activity WHERE application_name ~ '^tenantry (router|job)'";
            let pids = first_value(&watcher, sessions).await;
            let still = format!("SELECT count(*) FROM pg_stat_activity WHERE pid = ANY(nullif('{pids}', '')::int[])");
            peak = peak.max(first_value(&watcher, &still).await.parse().unwrap());
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        peak
    };
    let work = async {
        work.await;
        done.store(true, Ordering::SeqCst);
    };
    tokio::join!(watch, work).0
}

/// Writes the tenant's name, and reads back that nothing else is there.
async fn visit(world: &World, router_url: &str, slug: &str, token: &str) {
    let request = |method| {
        world
            .http
            .request(method, format!("{router_url}/rest/v1/notes"))
            .header("host", format!("{slug}.example.com"))
            .bearer_auth(token)
    };
    let written = Reply::to(request(Method::POST).json(&json!({ "body": slug }))).await;
    let read = Reply::to(request(Method::GET)).await;
    assert_eq!((written.status, read.status), (201, 200), "{written:?} {read:?}");
    assert!(read.body.as_array().unwrap().iter().all(|row| row["body"] == slug), "{read:?}");
}

#[tokio::test]
async fn two_hundred_tenants_share_fifty_connections_even_during_a_rollout() {
    let world = Setup::default()
        .postgres("max_connections=50")
        .with("TENANTRY_CONNECTION_WAIT", "1m")
        .with("TENANTRY_LOCK_TIMEOUT", "100ms")
        .start()
        .await;
    let slugs = world.create_fleet(200, 10).await;
    let tokens = join_all(slugs.iter().map(|slug| world.token(slug))).await;
    world.sql("t007", "INSERT INTO notes (id, body) VALUES (-1, 't007')").await;
    let holder = world.session("t008").await;
    holder.batch_execute("SET idle_in_transaction_session_timeout = 0; BEGIN; TABLE notes").await.unwrap();
    world.write("V2__check.sql", "SELECT 1;\nALTER TABLE notes ADD CONSTRAINT positive CHECK (id > 0);");

    let migrated = AtomicBool::new(false);
    let traffic = join_all(slugs.iter().zip(&tokens).map(async |(slug, token)| {
        for _ in (0..20).take_while(|round| *round < 2 || !migrated.load(Ordering::SeqCst)) {
            visit(&world, &world.server.router_url, slug, token).await;
        }
    }));
    let rollout = async {
        let first = world.migrate("--lock-retry 1s").await.refused(&[
            "V2__check.sql:2",
            "violated by some row",
            "t007",
            "lock timeout",
            "t008",
        ]);
        assert_eq!(first.counts(), (198, 2));
        migrated.store(true, Ordering::SeqCst);
    };
    let peak = peak_connections(&world, async { drop(tokio::join!(traffic, rollout)) }).await;
    assert!((2..=25).contains(&peak), "{peak} connections on a budget of 25");

    holder.batch_execute("COMMIT").await.unwrap();
    world.sql("t007", "DELETE FROM notes WHERE id < 0").await;
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
}

#[tokio::test]
async fn two_processes_share_one_budget() {
    let world = Setup::default().cluster("--max-connections 6").with("TENANTRY_CONNECTION_WAIT", "1m").start().await;
    let (slugs, second) = (world.create_fleet(12, 6).await, world.second_server().await);
    let traffic = join_all(slugs.iter().map(async |slug| {
        let token = world.token(slug).await;
        for _ in 0..4 {
            tokio::join!(
                visit(&world, &world.server.router_url, slug, &token),
                visit(&world, &second.router_url, slug, &token)
            );
        }
    }));
    let peak = peak_connections(&world, async { drop(traffic.await) }).await;
    assert!((2..=6).contains(&peak), "{peak} connections on a budget of 6");
}

#[tokio::test]
async fn past_the_budget_a_request_waits_and_then_gets_503() {
    let mut world =
        Setup::default().cluster("--max-connections 1").with("TENANTRY_CONNECTION_WAIT", "2s").with_tenants().await;
    let (acme, globex) = (world.token("acme").await, world.token("globex").await);
    let holder = world.session("acme --owner").await;
    holder.batch_execute("BEGIN; LOCK notes").await.unwrap();
    let crowd_out = async {
        world.statement_running("tenantry_rows").await;
        let refused = world.get("globex", &globex, "/rest/v1/notes").await;
        assert_eq!((refused.status, refused.headers.contains_key("retry-after")), (503, true));
        // A request that is under way is finished before the server stops.
        world.server.signal(nix::sys::signal::SIGTERM);
        eventually("the server is stopping", async || world.server.log().contains("stopping")).await;
        holder.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(tokio::join!(world.read("acme", &acme), crowd_out).0, 200);
    assert_eq!(world.server.exit().await, Some(0));
}
