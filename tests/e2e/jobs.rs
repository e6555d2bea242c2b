//! Every job is disturbed at every step, by the failpoints of a debug build.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

async fn steps_of(world: &World, kind: &str) -> Vec<String> {
    serde_json::from_value(world.jobs(&format!("kind={kind}")).await[0]["steps"].clone()).unwrap()
}

fn quick_take_over() -> Setup {
    Setup::default().with("TENANTRY_LEASE", "1s")
}

/// Runs a command until the server kills itself after `step`, and then lets a new server finish the job.
pub async fn crash_at(world: &mut World, step: &str, command: &str) {
    world.failpoints(&format!("{step}=kill"));
    world.run(command).await;
    assert_eq!(world.server.exit().await, None, "{step}");
    world.failpoints("");
    world.server.start().await;
    world.settle().await;
}

#[tokio::test]
async fn every_step_of_every_job_can_run_twice() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with("TENANTRY_SPARES", "1").with_store(store.path()).empty().await;
    let before = world.postgres.objects().await;
    world.failpoints("*/*=twice");
    world.create_both().await;
    world.write("V1__notes.sql", "CREATE TABLE notes (id int); INSERT INTO notes VALUES (1)");
    world.migrate("--rehearse").await.ok();
    assert_eq!(world.migrate("").await.ok().counts(), (2, 0));
    eventually("spares", async || world.json("cluster list").await[0]["spares"] == 2).await;
    for slug in ["acme", "globex"] {
        for action in ["suspend", "resume", "rotate-password", "set --connection-limit 9", "delete --yes", "undelete"] {
            world.json(&format!("tenant {action} {slug}")).await;
        }
        assert_eq!(world.sql(slug, "SELECT count(*) FROM notes").await, "1");
        world.json(&format!("drift --tenant {slug}")).await;
        for action in
            ["backup create", "backup verify", "backup restore --yes", "tenant purge --yes", "tenant erase --yes"]
        {
            world.json(&format!("{action} {slug}")).await;
        }
    }
    world.json("cluster remove main").await;
    assert_eq!(world.postgres.objects().await, before);
    assert_eq!(world.jobs("status=failed").await, [] as [Value; 0]);
}

#[tokio::test]
async fn a_create_that_fails_at_any_step_leaves_nothing_and_can_be_retried() {
    let world = Setup::default().start().await;
    let before = world.postgres.objects().await;
    for isolation in ["database", "schema"] {
        // After `activate` the tenant is in use, and stays.
        for step in ["reserve", "create-host", "create-storage", "migrate"] {
            world.failpoints(&format!("create-tenant/{step}=fail\n*/*=twice"));
            world.run(&format!("tenant create acme --isolation {isolation}")).await.refused(&["failpoint", "job show"]);
            assert_eq!(
                (world.json("tenant list --all").await, world.postgres.objects().await),
                (json!([]), before.clone()),
                "{step}"
            );
        }
    }
    world.failpoints("");
    let failed = world.json("job list --status failed").await[0]["id"].as_str().unwrap().to_owned();
    assert_eq!(world.json(&format!("job retry {failed}")).await["status"], "succeeded");
    assert_eq!(world.read("acme", &world.token("acme").await).await, 200);
    world.run(&format!("job cancel {failed}")).await.refused(&["ended"]);
}

#[tokio::test]
async fn a_kill_at_any_step_of_creating_or_purging_leaves_the_tenant_whole_or_absent() {
    let mut world = quick_take_over().start().await;
    let before = world.postgres.objects().await;
    world.create("acme", "schema").await;
    world.json("tenant purge acme --yes").await;
    let (creating, purging) = (steps_of(&world, "create-tenant").await, steps_of(&world, "purge-tenant").await);
    for isolation in ["database", "schema"] {
        assert!(creating.len() <= purging.len());
        for (create_step, purge_step) in creating.iter().cycle().zip(&purging) {
            crash_at(
                &mut world,
                &format!("create-tenant/{create_step}"),
                &format!("tenant create acme --isolation {isolation}"),
            )
            .await;
            assert_eq!(world.sql("acme", "INSERT INTO notes DEFAULT VALUES RETURNING id").await, "1", "{create_step}");
            crash_at(&mut world, &format!("purge-tenant/{purge_step}"), "tenant purge acme --yes").await;
            assert_eq!(
                (world.json("tenant list --all").await, world.postgres.objects().await),
                (json!([]), before.clone()),
                "{purge_step}"
            );
        }
    }
}

#[tokio::test]
async fn a_kill_at_any_step_of_a_rollout_applies_each_file_once() {
    let mut world = quick_take_over().with_tenants().await;
    world.json("tenant set acme --label canary").await;
    let objects = world.postgres.objects().await.len();
    let steps = steps_of(&world, "rollout").await;
    for (number, step) in (2..).zip(&steps) {
        world.write(&format!("V{number}__row.sql"), "INSERT INTO notes DEFAULT VALUES");
        crash_at(&mut world, &format!("rollout/{step}"), "migrate migrations --canary canary").await;
        for slug in ["acme", "globex"] {
            assert_eq!(world.sql(slug, "SELECT count(*) + 1 FROM notes").await, number.to_string(), "{step}");
        }
    }
    world.settle().await;
    eventually("only one template is left", async || world.postgres.objects().await.len() == objects).await;
}

#[tokio::test]
async fn a_kill_in_the_middle_of_a_file_applies_it_once() {
    let mut world = quick_take_over().with_tenants().await;
    let holder = world.session("globex --owner").await;
    holder.batch_execute("BEGIN; LOCK notes IN SHARE MODE").await.unwrap();
    world.write("V2__rows.sql", "CREATE TABLE first ();\nINSERT INTO notes (body) VALUES ('once');");
    let kill = async {
        eventually("acme is done", async || world.version("acme").await == "2").await;
        world.statement_running("once").await;
        world.server.signal(Signal::SIGKILL);
    };
    tokio::join!(world.migrate("--lock-timeout 1m"), kill).0.refused(&["goes on"]);
    holder.batch_execute("COMMIT").await.unwrap();
    world.server.start().await;
    world.migrate("").await.ok();
    for slug in ["acme", "globex"] {
        assert_eq!(
            (world.sql(slug, "SELECT count(*) FROM notes").await, world.version(slug).await),
            ("1".into(), json!("2"))
        );
    }
}

#[tokio::test]
async fn a_frozen_holder_wakes_up_to_find_that_it_can_write_nothing() {
    let mut world = quick_take_over().start().await;
    let before = world.postgres.objects().await;
    world.failpoints("create-tenant/create-storage=hold");
    let _create = world
        .command()
        .args(["tenant", "create", "acme"])
        .stdout(std::process::Stdio::null())
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    world.job_at("create-tenant", "create-storage").await;
    world.server.signal(Signal::SIGSTOP);
    world.failpoints("");

    let second = world.second_server().await;
    let frozen = std::mem::replace(&mut world.server, second);
    world.settle().await;
    assert_eq!(world.json("tenant purge acme --yes").await["status"], "purged");
    frozen.signal(Signal::SIGCONT);
    eventually("the old holder gives up", async || frozen.log().contains("cannot record how the job ended")).await;
    assert_eq!((world.json("tenant list --all").await, world.postgres.objects().await), (json!([]), before));
}

#[tokio::test]
async fn a_cancelled_create_is_undone() {
    let world = Setup::default().start().await;
    let before = world.postgres.objects().await;
    world.failpoints("create-tenant/activate=hold");
    let cancel = async { world.json(&format!("job cancel {}", world.job_at("create-tenant", "activate").await)).await };
    let (create, cancelled) = tokio::join!(world.run("tenant create acme --isolation schema"), cancel);
    create.refused(&["cancelled"]);
    assert_eq!((&cancelled["status"], world.postgres.objects().await), (&json!("cancelled"), before));
}
