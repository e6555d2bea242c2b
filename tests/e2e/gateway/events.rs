use nix::sys::signal::Signal;

use super::*;
use crate::moves::{LOGICAL, add_other};

#[tokio::test]
async fn what_takes_access_away_ends_open_connections_on_every_process() {
    let stage = Stage::start(Setup::default(), "").await;
    let second = stage.second_server().await;
    let there = async |url: &str| Raw::connect(&at(&second.sql_address, url)).await;
    let own = stage.url("acme --gateway").await;
    let on_fleet = format!("SET LOCAL tenantry.tenant = acme; {FIRST_NOTE}");
    let mut fleet = there(&stage.url_with(&stage.token, "_fleet")).await;
    assert_eq!(fleet.sql(&on_fleet).await, "acme");

    for (command, undo, code) in
        [("suspend acme", "resume acme", "28000"), ("delete acme --yes", "undelete acme", "3D000")]
    {
        let (mut idle, mut busy) = (there(&own).await, there(&own).await);
        busy.sql("BEGIN; DELETE FROM notes").await;
        stage.json(&format!("tenant {command}")).await;
        assert_eq!(idle.until(b'Z').await, format!("E:{code} closed"));
        assert!(busy.until(b'Z').await.ends_with("closed"));
        assert!(Raw::with(&own, &[]).await.is_err());
        assert_eq!(fleet.sql(&on_fleet).await, format!("E:{code}"));
        stage.json(&format!("tenant {undo}")).await;
        eventually("it is back", async || fleet.sql(&on_fleet).await == "acme").await;
    }

    let mut busy = there(&own).await;
    busy.sql("BEGIN; DELETE FROM notes").await;
    stage.json("tenant rotate-password acme").await;
    assert_eq!(busy.until(b'Z').await, "E:28P01 closed");
    assert!(Raw::with(&own, &[]).await.err().unwrap().contains("password authentication failed"));
    assert_eq!(Raw::connect(&stage.url("acme --gateway").await).await.sql(FIRST_NOTE).await, "acme");
    assert_eq!(fleet.sql(&on_fleet).await, "acme");

    let brief = text(&stage.json("service-token create brief --all-tenants --ttl 5s").await["token"]);
    assert_eq!(Raw::connect(&stage.url_with(&brief, "acme")).await.until(b'Z').await, "E:28P01 closed");
    stage.json("service-token revoke app").await;
    assert_eq!(fleet.until(b'Z').await, "E:28P01 closed");
}

#[tokio::test]
async fn a_full_budget_gives_a_sqlstate_and_sigterm_lets_a_transaction_finish_and_be_counted() {
    let mut stage = Stage::start(pool_of_one(Setup::default()).with("TENANTRY_CONNECTION_WAIT", "3s"), "").await;
    let [mut writing, mut waiting, mut other] =
        [stage.client("acme").await, stage.client("acme").await, stage.client("globex").await];
    writing.sql("BEGIN; INSERT INTO notes (body) VALUES ('last')").await;
    assert_eq!(waiting.run("Q SELECT").await, "E:53300 Z:I");
    // The router draws on the same budget.
    assert_eq!(stage.read("acme", &stage.token("acme").await).await, 503);
    for _ in 0..3 {
        assert_eq!(other.sql(&format!("BEGIN; {FIRST_NOTE}")).await + &other.sql("SELECT; COMMIT").await, "globex");
    }
    stage.json("tenant set globex --rate-limit 1").await;
    eventually("the rate limit", async || other.sql("SELECT").await == "E:53400").await;
    let counted = stage.metric("tenantry_gateway_transactions_total").await;

    stage.server.signal(Signal::SIGTERM);
    assert_eq!(waiting.until(b'Z').await, "E:57P01 closed");
    assert_eq!(writing.run("Q SELECT | Q COMMIT").await, "T D: C:SELECT_1 Z:T C:COMMIT Z:I");
    assert_eq!(writing.until(b'Z').await, "E:57P01 closed");
    assert_eq!(stage.world.server.exit().await, Some(0));
    stage.world.server.start().await;
    assert_eq!(stage.sql("acme", "SELECT count(*) FROM notes").await, "2");
    let days = stage.json("usage globex --days 2").await;
    let requests: u64 = days.as_array().unwrap().iter().map(|day| day["requests"].as_u64().unwrap()).sum();
    assert!(requests >= 4 && requests + 2 == u64::from(counted), "{requests} of {counted}");
}

#[tokio::test]
async fn a_move_waits_for_a_transaction_and_a_session_carries_on_unless_it_is_pinned() {
    let stage = Stage::start(Setup::on(15, Admin::Superuser).postgres(LOGICAL), "").await;
    let other = add_other(&stage, 18, Admin::Plain, &[LOGICAL]).await;
    let second = stage.second_server().await;
    let mut client = Raw::connect(&at(&second.sql_address, &stage.url_with(&stage.token, "_fleet"))).await;
    let mut pinned = stage.client("globex").await;
    client
        .run(
            "Q SET app.mine = 'kept' | Q SET tenantry.tenant = globex | P add INSERT INTO notes (body) VALUES ($1) | S",
        )
        .await;
    pinned.sql("LISTEN news").await;

    stage.failpoints("move-tenant/cut-over=hold");
    let write = async {
        stage.job_at("move-tenant", "cut-over").await;
        client.run("Q BEGIN | B - add during | E - | S").await;
        stage.failpoints("");
        // Longer than a move waits for a session that it knows nothing of.
        assert!(client.run("Q SELECT pg_sleep(2) | Q COMMIT").await.ends_with("C:COMMIT Z:I"));
    };
    tokio::join!(stage.json("tenant move globex --to other"), write);
    assert_eq!(pinned.until(b'Z').await, "E:57P01 closed");
    assert!(client.run("B - add after | E - | S").await.contains("C:INSERT_0_1 S:"));
    let found = client
        .sql("SELECT string_agg(body, '-' ORDER BY id), current_setting('app.mine'), inet_server_port() FROM notes");
    assert_eq!(found.await, format!("globex-during-after,kept,{}", other.port));
}

#[tokio::test]
async fn an_idle_client_outlives_a_restart_of_its_cluster_and_the_lobby_moves_off_a_dead_one() {
    let stage = Stage::start(Setup::default().with("TENANTRY_CONNECTION_WAIT", "30s"), "").await;
    let mut first = Postgres::start(15, &[]).await;
    stage
        .script(&format!(
            "cluster add first {}\ntenant create initech --cluster first",
            first.url(Admin::Plain, "postgres")
        ))
        .await;
    let [mut idle, mut busy, mut fleet] =
        [stage.client("initech").await, stage.client("initech").await, stage.client("_fleet").await];
    let port = "SELECT inet_server_port()";
    assert_eq!(fleet.sql(port).await, first.port.to_string());
    busy.sql("BEGIN; SELECT").await;
    idle.sql("SET app.mine = 'kept'").await;
    idle.sql("SELECT").await;

    first.stop();
    assert!(busy.until(b'Z').await.ends_with("closed"));
    assert_eq!(idle.run("Q SELECT").await, "E:57P03 Z:I");
    eventually("another lobby", async || fleet.sql(port).await == stage.postgres.port.to_string()).await;
    first.restart(&[]);
    assert_eq!(idle.sql("SHOW app.mine").await, "kept");
}

#[tokio::test]
async fn a_queued_client_that_looks_its_tenant_up_during_a_sweep_goes_on() {
    let stage = Stage::start(pool_of_one(Setup::default()).with("TENANTRY_CONNECTION_WAIT", "1m"), "").await;
    let (mut first, mut queued) = (stage.client("acme").await, stage.client("acme").await);
    first.sql("BEGIN; SELECT").await;
    queued.send(&format!("Q {FIRST_NOTE}")).await;
    let catalog = stage.postgres.superuser("catalog").await;
    let change = "SELECT announce_tenant(t) FROM tenants t";
    catalog.batch_execute("BEGIN; LOCK sites").await.unwrap();
    stage.postgres.execute("catalog", change).await;
    first.send("Q COMMIT").await;
    for _ in 0..3 {
        tokio::time::sleep(std::time::Duration::from_millis(450)).await;
        stage.postgres.execute("catalog", change).await;
    }
    catalog.batch_execute("COMMIT").await.unwrap();
    assert_eq!(queued.until(b'Z').await, "T D:acme C:SELECT_1 Z:I");
}
