//! Whichever process is killed, running the command again ends with every tenant migrated once.

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::*;

fn setup() -> Setup {
    Setup::default().with("TENANTRY_LEASE", "2s")
}

async fn assert_counted(world: &World, count: usize) {
    for slug in ["acme", "globex"] {
        assert_eq!(world.sql(slug, COUNTED).await, count.to_string(), "{slug}");
    }
    assert_clean(world).await;
}

async fn status(world: &World) -> Value {
    world.json("rollout show").await["status"].take()
}

#[tokio::test]
async fn a_rollout_waits_for_a_command_line_that_was_killed() {
    let (world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    tool.hold("globex");
    let mut line = tool.spawn(&world, "--parallel 1");
    tool.held("globex").await;
    line.kill().await.unwrap();
    eventually("the rollout waits", async || status(&world).await == "waiting").await;
    // The command has outlived its command line, and can no longer commit.
    let sessions = r"SELECT count(*) FROM pg_stat_activity WHERE usename LIKE '%\_command'";
    eventually("its sessions end", async || world.postgres.value(sessions).await == "0").await;
    tool.release("globex");
    assert_eq!(world.sql("globex", COUNTED).await, "0");

    tool.runs();
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (2, 0));
    assert_eq!(tool.runs(), "globex trial");
    assert_counted(&world, 1).await;
}

#[tokio::test]
async fn a_command_line_that_starts_at_once_takes_over_and_releases_its_newer_code() {
    let (world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    tool.hold("acme");
    let mut line = tool.spawn(&world, "");
    tool.held("acme").await;
    line.kill().await.unwrap();
    tool.write("3.sql", COUNT);
    let (again, ()) = tokio::join!(tool.migrate(&world, ""), async { tool.release("acme") });
    assert_eq!(again.ok().json()["version"], "command-3");
    assert_counted(&world, 2).await;
}

#[tokio::test]
async fn a_command_line_that_is_killed_in_a_trial_or_a_rehearsal_leaves_no_storage() {
    let (world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    let databases = async || {
        world.settle().await;
        world.postgres.value("SELECT count(*) FROM pg_database").await
    };
    let before = databases().await;
    for (flags, slug, end) in [("--rehearse", "acme", "failed"), ("", "trial", "waiting")] {
        tool.hold(slug);
        let mut line = tool.spawn(&world, flags);
        tool.held(slug).await;
        line.kill().await.unwrap();
        eventually(end, async || status(&world).await == end).await;
        tool.release(slug);
    }
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (2, 0));
    assert_counted(&world, 1).await;
    eventually("only the new template is left", async || databases().await == before).await;
}

#[tokio::test]
async fn a_command_that_is_killed_fails_its_tenant_alone() {
    let (world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    tool.hold("acme");
    let end = async {
        // Its psql lives on, in the middle of a transaction.
        kill(Pid::from_raw(tool.held("acme").await), Signal::SIGKILL).unwrap();
    };
    assert_eq!(tokio::join!(tool.migrate(&world, ""), end).0.refused(&["acme"]).counts(), (1, 1));
    tool.release("acme");
    assert_eq!(tool.migrate(&world, "").await.ok().counts(), (1, 0));
    assert_counted(&world, 1).await;
}

#[tokio::test]
async fn an_interrupt_and_an_abort_stop_the_command() {
    let (world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    for is_abort in [false, true] {
        tool.hold("acme");
        let line = tool.spawn(&world, "");
        let pid = tool.held("acme").await;
        match is_abort {
            true => assert_eq!(world.json("rollout abort").await["status"], "aborted"),
            false => kill(Pid::from_raw(line.id().unwrap().cast_signed()), Signal::SIGINT).unwrap(),
        }
        assert_eq!(line.wait_with_output().await.unwrap().status.code(), Some(1));
        let state = || std::fs::read_to_string(format!("/proc/{pid}/stat")).ok();
        eventually("the command ends", async || state().is_none_or(|state| state.contains(") Z "))).await;
        assert_eq!(world.sql("acme", COUNTED).await, "0");
    }
    tool.release("acme");
    tool.migrate(&world, "").await.ok();
    assert_counted(&world, 1).await;
}

#[tokio::test]
async fn a_command_goes_on_through_a_restart_of_the_server() {
    let (mut world, tool) = start(setup()).await;
    tool.write("2.sql", COUNT);
    tool.hold("acme");
    let line = tool.spawn(&world, "--parallel 1");
    tool.held("acme").await;
    world.server.signal(Signal::SIGTERM);
    world.server.exit().await;
    let lapsed = "SELECT bool_and(coalesce(runner_until < now(), true)) FROM rollouts";
    let catalog = world.postgres.superuser("catalog").await;
    eventually("the command line's lease lapses", async || first_value(&catalog, lapsed).await == "t").await;
    // The server takes the rollout up before the command line has found the server again.
    let pid = Pid::from_raw(line.id().unwrap().cast_signed());
    kill(pid, Signal::SIGSTOP).unwrap();
    world.server.variables.push(("TENANTRY_LEASE".into(), "1m".into()));
    world.server.start().await;
    world.job_at("rollout", "waves").await;
    kill(pid, Signal::SIGCONT).unwrap();
    tool.release("acme");
    assert!(line.wait_with_output().await.unwrap().status.success());
    assert_eq!(tool.runs(), "acme globex trial trial trial");
    assert_counted(&world, 1).await;
}

#[tokio::test]
async fn the_server_and_the_command_line_may_die_after_any_step() {
    let (mut world, tool) = start(setup()).await;
    world.json("tenant set acme --label early").await;
    for (done, step) in ["trial", "canaries", "promote", "waves", "follow-up"].into_iter().enumerate() {
        tool.write(&format!("2-{done}.sql"), COUNT);
        world.failpoints(&format!("rollout/{step}=kill"));
        let mut line = tool.spawn(&world, "--canary early");
        world.server.exit().await;
        line.kill().await.unwrap();
        world.failpoints("");
        world.server.start().await;
        tool.migrate(&world, "--canary early").await.ok();
        assert_counted(&world, done + 1).await;
        assert_eq!(world.version("globex").await, format!("command-{}", done + 2));
    }
    tool.write("3.sql", COUNT);
    world.failpoints("rollout/*=twice");
    tool.migrate(&world, "--canary early").await.ok();
    assert_counted(&world, 6).await;
}
