use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use nix::sys::signal::Signal;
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
async fn three_processes_and_three_hundred_tenants_share_forty_connections_and_a_kill_loses_no_job() {
    let setup = Setup::default().cluster("--max-connections 40").with("TENANTRY_CONNECTION_WAIT", "1m");
    let world = setup.start().await;
    let slugs = world.create_fleet(300, 100).await;
    let tokens = join_all(slugs.iter().map(|slug| world.token(slug))).await;
    // While it is the only process, so that the rollout is its own.
    world.write("V2__row.sql", "CREATE TABLE runs (); INSERT INTO runs DEFAULT VALUES");
    world.failpoints("rollout/waves=hold");
    let rollout = async {
        world.job_at("rollout", "waves").await;
        let others = [world.second_server().await, world.second_server().await];
        let round = async |routers: &[&Server]| {
            let visits = slugs.iter().zip(&tokens).zip(routers.iter().cycle());
            join_all(visits.map(|((slug, token), server)| visit(&world, &server.router_url, slug, token))).await;
        };
        let work = async {
            round(&[&world.server, &others[0], &others[1]]).await;
            world.failpoints("rollout/follow-up=hold");
            eventually("the rollout is under way", async || world.version("t000").await == "2").await;
            world.server.signal(Signal::SIGKILL);
            world.failpoints("");
            round(&[&others[0], &others[1]]).await;
        };
        (peak_connections(&world, work).await, others)
    };
    let (_, (peak, [survivor, _other])) = tokio::join!(world.migrate(""), rollout);
    assert!((10..=40).contains(&peak), "{peak} connections on a budget of 40");
    let world = World { server: survivor, ..world };
    world.settle().await;
    assert_eq!(world.jobs("kind=rollout").await[0]["status"], "succeeded");
    assert!(world.json("tenant list").await.as_array().unwrap().iter().all(|tenant| tenant["version"] == "2"));
}

#[tokio::test]
async fn a_job_gets_the_connections_that_it_needs_at_once_from_a_budget_that_others_are_using() {
    let world =
        Setup::default().cluster("--max-connections 3").with("TENANTRY_CONNECTION_WAIT", "1m").with_tenants().await;
    let (others, token) = ([world.second_server().await, world.second_server().await], world.token("globex").await);
    let cloned = AtomicBool::new(false);
    let traffic = join_all([&world.server, &others[0], &others[1]].map(async |server| {
        while !cloned.load(Ordering::SeqCst) {
            visit(&world, &server.router_url, "globex", &token).await;
        }
    }));
    let clone = async {
        let share = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tenantry router'";
        eventually("each has its one connection", async || world.postgres.value(share).await == "3").await;
        world.json("tenant clone acme copy").await;
        cloned.store(true, Ordering::SeqCst);
    };
    assert_eq!(peak_connections(&world, async { drop(tokio::join!(traffic, clone)) }).await, 3);
}

#[tokio::test]
async fn processes_restart_one_by_one_and_no_request_fails() {
    let mut world = Setup::default().with("TENANTRY_SHUTDOWN_DELAY", "3s").with_tenants().await;
    let (mut second, token, http) = (world.second_server().await, world.token("acme").await, world.http.clone());
    let (urls, done) = ([world.server.router_url.clone(), second.router_url.clone()], AtomicBool::new(false));
    // As a load balancer does: it asks, and then sends requests for a while.
    let traffic = join_all(urls.iter().map(async |url| {
        let mut served = 0;
        while !done.load(Ordering::SeqCst) || served == 0 {
            let is_ready = http.get(format!("{url}/readyz")).send().await.is_ok_and(|answer| answer.status() == 200);
            let until = tokio::time::Instant::now() + std::time::Duration::from_millis(100);
            while is_ready && tokio::time::Instant::now() < until {
                let request =
                    http.post(format!("{url}/rest/v1/notes")).header("host", "example.com").bearer_auth(&token);
                assert_eq!(Reply::to(request.json(&json!({}))).await.status, 201);
                served += 1;
            }
            tokio::time::sleep_until(until).await;
        }
        served
    }));
    let restarts = async {
        for server in [&mut world.server, &mut second] {
            server.signal(Signal::SIGTERM);
            assert_eq!(server.exit().await, Some(0));
            server.start().await;
        }
        done.store(true, Ordering::SeqCst);
    };
    let served: u32 = tokio::join!(traffic, restarts).0.iter().sum();
    assert_eq!(world.sql("acme", "SELECT count(*) FROM notes").await, served.to_string());
}

#[tokio::test]
async fn past_the_budget_a_request_waits_and_then_gets_503() {
    let mut world =
        Setup::default().cluster("--max-connections 1").with("TENANTRY_CONNECTION_WAIT", "2s").with_tenants().await;
    let (acme, globex) = (world.token("acme").await, world.token("globex").await);
    // It would take the one connection.
    eventually("the drift check ends", async || !world.jobs("kind=check-drift&status=succeeded").await.is_empty())
        .await;
    let holder = world.session("acme --owner").await;
    holder.batch_execute("BEGIN; LOCK notes").await.unwrap();
    let crowd_out = async {
        world.statement_running("tenantry_rows").await;
        let refused = world.get("globex", &globex, "/rest/v1/notes").await;
        assert_eq!((refused.status, refused.headers.contains_key("retry-after")), (503, true));
        // A request that is under way is finished before the server stops.
        world.server.signal(Signal::SIGTERM);
        eventually("the server is stopping", async || world.server.log().contains("stopping")).await;
        holder.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(tokio::join!(world.read("acme", &acme), crowd_out).0, 200);
    assert_eq!(world.server.exit().await, Some(0));
}

#[tokio::test]
async fn a_tenant_at_its_limit_shares_the_connections_that_it_has_and_gets_more_when_there_is_room() {
    let setup = Setup::default().with("TENANTRY_CONNECTION_LIMIT", "6").with("TENANTRY_CONNECTION_WAIT", "1m");
    let world = setup.with("TENANTRY_STATEMENT_TIMEOUT", "2m").with_tenants().await;
    let (token, owner) = (world.token("acme").await, world.session("acme --owner").await);
    owner.batch_execute("CREATE TABLE others ()").await.unwrap();
    let direct_logins = join_all((0..5).map(|_| world.session("acme"))).await;
    let refused = async || {
        let metrics = world.metrics().await;
        let count = metrics.lines().find_map(|line| line.strip_prefix("tenantry_connections_refused_total "));
        count.unwrap().parse::<u64>().unwrap()
    };

    let started = std::time::Instant::now();
    join_all((0..16).map(async |_| {
        for _ in 0..25 {
            assert_eq!(world.read("acme", &token).await, 200);
        }
    }))
    .await;
    let before = refused().await;
    assert!((1..=6 + started.elapsed().as_secs()).contains(&before), "{before} logins were refused");

    owner.batch_execute("SET idle_in_transaction_session_timeout = 0; BEGIN; LOCK notes").await.unwrap();
    let behind_it = async {
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'relation' AND query ~ 'notes'";
        eventually("the one connection is taken", async || world.postgres.value(waiting).await == "1").await;
        let make_room = async {
            eventually("a second is refused", async || refused().await > before).await;
            drop(direct_logins);
        };
        assert_eq!(tokio::join!(world.get("acme", &token, "/rest/v1/others"), make_room).0.status, 200);
        owner.batch_execute("COMMIT").await.unwrap();
    };
    assert_eq!(tokio::join!(world.read("acme", &token), behind_it).0, 200);
}
