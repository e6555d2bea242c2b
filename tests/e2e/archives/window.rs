//! What `backup status` and `doctor` say of archives, and trial restores.

use std::fs;

use serde_json::Value;

use super::{Archived, now};
use crate::{harness::*, moves::add_other};

async fn windows(world: &World, slug: &str) -> Vec<Value> {
    let status = world.json("backup status").await;
    let tenant = status.as_array().unwrap().iter().find(|tenant| tenant["slug"] == slug).unwrap();
    tenant["windows"].as_array().unwrap().clone()
}

fn moment(time: &Value) -> chrono::DateTime<chrono::Utc> {
    text(time).parse().unwrap()
}

#[tokio::test]
async fn a_tenants_window_follows_it_from_cluster_to_cluster() {
    let archived = Archived::start(Setup::default()).await;
    let _other = add_other(&archived, 15, Admin::Superuser, &[]).await;
    let start = archived.archive().await["windows"][0]["from"].clone();
    archived.run("tenant move globex --to other --yes").await.ok();
    let left = chrono::Utc::now();
    eventually("the archive passes the move", async || moment(&windows(&archived, "acme").await[0]["to"]) > left).await;
    let [stay] = &windows(&archived, "globex").await[..] else { panic!("it has lived in one archive") };
    assert!(stay["from"] == start && moment(&stay["to"]) < left, "{stay}");

    let other = archived.json("cluster archive other --keep 1h").await;
    let both = windows(&archived, "globex").await;
    assert_eq!((both.len(), &both[0], &both[1]["from"]), (2, stay, &other["windows"][0]["from"]));
    for (at, cluster) in [(&both[0]["from"], "main"), (&both[1]["from"], "other")] {
        assert_eq!(archived.json(&format!("backup verify globex --at {}", text(at))).await["cluster"], cluster);
    }
    archived.run(&format!("backup verify globex --at {}", left.to_rfc3339())).await.refused(&["outside the window"]);
    let shown = Ran::of(archived.command().args(["backup", "status"])).await.ok().stdout;
    assert!(shown.contains("ARCHIVE") && shown.contains(", and "), "{shown}");
    assert_eq!(archived.json("store list").await[0]["archives"], 2);
}

on_both_versions!(scheduled_trials_take_turns_and_leave_nothing_behind);
async fn scheduled_trials_take_turns_and_leave_nothing_behind(setup: Setup) {
    let archived = Archived::with_trials(setup, "1s").await;
    let objects = archived.postgres.objects().await;
    archived.run("cluster archive main --keep 1h").await.ok();
    for slug in ["acme", "globex"] {
        eventually(slug, async || {
            let archive = archived.archive().await;
            assert_eq!(archive["trialError"], Value::Null);
            archive["triedTenant"] == slug && archive["trialMilliseconds"].as_i64() > Some(0)
        })
        .await;
    }
    archived.run("cluster archive main --off").await.ok();
    archived.settle().await;
    assert_eq!(archived.jobs("kind=verify-archive&status=failed").await, [] as [Value; 0]);
    assert_eq!((archived.postgres.objects().await, fs::read_dir(archived.scratch()).unwrap().count()), (objects, 0));
}

#[tokio::test]
async fn a_trial_follows_the_start_of_an_archive_and_each_gap() {
    let archived = Archived::with_trials(Setup::default(), "7d").await;
    let trials = async || archived.jobs("kind=verify-archive&status=succeeded").await.len();
    archived.run("cluster archive main --keep 1h").await.ok();
    eventually("a first trial", async || trials().await == 1).await;
    archived.postgres.execute("catalog", "UPDATE archive_chains SET ended_because = 'of a test'").await;
    // A new limit makes the stream start again, and find its chain ended.
    archived.run("cluster archive main --slot-limit 1GB").await.ok();
    eventually("a trial after the gap", async || trials().await == 2).await;
    let doctor = archived.run("doctor").await.stdout;
    assert!(
        doctor.contains("has a gap, because of a test") && doctor.contains("only while a server is connected"),
        "{doctor}"
    );
}

#[tokio::test]
async fn doctor_knows_its_own_slot_from_another_and_finds_what_would_stop_a_restore() {
    let mut archived = Archived::start(Setup::default()).await;
    let healthy = archived.run("doctor").await.ok().stdout;
    assert!(healthy.contains("has PostgreSQL 15 to replay") && !healthy.contains("slot"), "{healthy}");

    archived
        .postgres
        .execute("postgres", "SELECT pg_create_physical_replication_slot('tenantry_archive_0', true)")
        .await;
    archived.postgres.execute("catalog", "UPDATE archive_bases SET largest_restore = 1e17").await;
    archived
        .postgres
        .execute("catalog", "UPDATE clusters SET capabilities = capabilities || '{\"version\": 990001}'")
        .await;
    let found = archived.run("doctor").await.refused(&["fault"]).stdout;
    for words in ["tenantry_archive_0 belongs to no archive", "the replay needs", "install postgresql-99"] {
        assert!(found.contains(words), "{words}: {found}");
    }

    // The lease of a server that is gone.
    let stall = "UPDATE archives SET streamer = gen_random_uuid(), streaming_until = 'infinity', stored_at = now() - interval '5 min'";
    archived.world.server.signal(nix::sys::signal::Signal::SIGKILL);
    archived.world.server.exit().await;
    archived.postgres.execute("catalog", stall).await;
    archived.world.server.start().await;
    archived.run("backup status").await.refused(&["the archive of main", "no server streams it", "s behind"]);
    archived.run(&format!("backup verify nobody --at {}", now())).await.refused(&["no tenant"]);
}
