use serde_json::{Value, json};

use crate::harness::*;

async fn versions(world: &World) -> String {
    world
        .json("tenant list")
        .await
        .as_array()
        .unwrap()
        .iter()
        .map(|tenant| tenant["version"].as_str().unwrap())
        .collect()
}

const REQUIRE_BODY: &str = "ALTER TABLE notes ALTER body SET NOT NULL";

#[tokio::test]
async fn a_release_that_fails_its_canaries_reaches_nobody_else_and_can_be_corrected() {
    let world = Setup::default().start().await;
    world.create_fleet(3, 3).await;
    world.write("V2__required.sql", REQUIRE_BODY);
    world.migrate("--canary early").await.refused(&["label \"early\""]);
    world.json("tenant set t001 --label early").await;
    world.sql("t001", "INSERT INTO notes DEFAULT VALUES").await;
    assert_eq!(
        world.migrate("--canary early").await.refused(&["1 of 1 canaries failed", "V2__required.sql:1"]).counts(),
        (0, 1)
    );
    world.create("t003", "database").await;
    assert_eq!(versions(&world).await, "1111");

    world.write("V2__required.sql", format!("DELETE FROM notes; {REQUIRE_BODY}"));
    assert_eq!(world.migrate("--canary early").await.ok().counts(), (4, 0));
}

#[tokio::test]
async fn waves_wait_for_the_operator_across_a_restart_and_pass_over_pinned_tenants() {
    let mut world = Setup::default().with("TENANTRY_LEASE", "1s").start().await;
    world.create_fleet(6, 3).await;
    world.json("tenant set t004 --label early").await;
    world.json("tenant pin t000").await;
    world.write("V2__required.sql", REQUIRE_BODY);
    assert_eq!(world.migrate("--canary early --wave-size 2 --confirm-waves").await.ok().json()["status"], "paused");
    assert_eq!(versions(&world).await, "111121");
    world.migrate("").await.refused(&["paused", "rollout resume"]);

    world.server.start().await;
    assert_eq!(world.json("rollout resume").await["status"], "paused");
    assert_eq!(versions(&world).await, "122121");
    assert_eq!(world.json("rollout abort").await["status"], "aborted");
    assert_eq!(world.migrate("--wave-size 1 --wave-delay 50ms").await.ok().counts(), (2, 0));
    assert_eq!(versions(&world).await, "122222");
    world.json("tenant unpin t000").await;
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
}

#[tokio::test]
async fn a_rollout_stops_at_its_limit_of_failures() {
    let world = Setup::default().start().await;
    for slug in world.create_fleet(5, 1).await.iter().skip(1) {
        world.sql(slug, "INSERT INTO notes DEFAULT VALUES").await;
    }
    world.write("V2__required.sql", REQUIRE_BODY);
    let stopped =
        world.migrate("--max-failures 2 --parallel 1").await.refused(&["limit of failures", "2 tenants not tried"]);
    assert_eq!((stopped.counts(), stopped.json()["failures"].as_array().unwrap().len()), ((1, 2), 1));
}

#[tokio::test]
async fn a_running_rollout_can_be_paused_and_aborted_and_its_file_corrected() {
    let world = Setup::default().start().await;
    world.create("acme", "schema").await;
    let holder = world.session("acme").await;
    holder.batch_execute("BEGIN; TABLE notes").await.unwrap();
    world.write("V2__required.sql", REQUIRE_BODY);
    let status = |rollout: Value| rollout["status"].clone();
    assert_eq!(status(world.migrate("--detach --lock-timeout 2s").await.ok().json()), "running");
    world.job_at("rollout", "waves").await;
    assert_eq!(status(world.json("rollout pause").await), "paused");
    let abort = async {
        world.statement_running("SET NOT NULL").await;
        world.json("rollout abort").await
    };
    let (resumed, aborted) = tokio::join!(world.run("rollout resume"), abort);
    resumed.refused(&["aborted"]);
    assert_eq!(status(aborted), "aborted");

    holder.batch_execute("COMMIT").await.unwrap();
    world.write("V2__required.sql", "CREATE TABLE instead ()");
    assert_eq!((world.migrate("").await.ok().counts(), world.json("drift").await), ((1, 0), json!([])));
}
