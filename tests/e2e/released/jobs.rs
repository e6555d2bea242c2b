//! A job that an earlier version has left half way goes on in this one.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::{Opened, PORT, Stored};
use crate::{dev::Dev, harness::*};

/// The kinds of job in 0.1.0. The catalog stores a step's position, so a new step can only go at the end.
const STEPS: &[(&str, &str)] = &[
    ("adopt-tenant", "compare take-over activate"),
    ("backup", "dump prune"),
    ("backup-catalog", "write"),
    ("build-spare", "create-host create-storage migrate shelve"),
    ("build-template", "create-host create-storage migrate shelve"),
    ("check-adoption", "compare"),
    ("check-drift", "compare"),
    ("create-tenant", "reserve create-host create-storage migrate activate"),
    ("delete-tenant", "close-logins"),
    ("drop-unused", "drop-storage"),
    ("erase-backups", "await-purge remove-backups"),
    ("limit-tenant", "set-limits"),
    ("mark-purged", "tell-store"),
    ("move-tenant", "plan prepare replicate compare cut-over switch clean-up"),
    ("move-tenants", "move"),
    ("purge-tenant", "back-up take-storage drop-storage forget tell-store"),
    ("recover", "unlock-stores read-releases start-restores await-restores"),
    ("rehearsal", "rehearse drop-copies"),
    ("rekey-tenant", "set-passwords end-sessions"),
    ("remove-cluster", "collect drop-storage forget"),
    ("restore-tenant", "copy switch close-old-storage tell-store"),
    ("resume-tenant", "open-logins"),
    ("retire-storage", "back-up drop-storage"),
    ("rollout", "trial back-up canaries promote waves follow-up"),
    ("split", "copy forget-source"),
    ("suspend-tenant", "close-logins"),
    ("tidy-move", "clean-up"),
    ("undelete-tenant", "catch-up open-logins"),
    ("verify-backup", "restore drop-copy"),
];

#[tokio::test]
async fn every_released_kind_of_job_keeps_its_steps_in_their_positions() {
    let world = Setup::default().empty().await;
    let kinds: Vec<_> = STEPS.iter().map(|(kind, _)| *kind).collect();
    let insert = format!(
        "INSERT INTO jobs (id, kind, label, input, background, cancellable, status, finished_at)
         SELECT gen_random_uuid(), unnest('{{{}}}'::text[]), '', 'null', false, false, 'succeeded', now()",
        kinds.join(",")
    );
    world.postgres.execute("catalog", &insert).await;
    for (kind, released) in STEPS {
        let steps: Vec<String> =
            serde_json::from_value(world.jobs(&format!("kind={kind}")).await[0]["steps"].clone()).unwrap();
        let released: Vec<_> = released.split(' ').map(String::from).collect();
        assert!(steps.starts_with(&released), "{kind} had the steps {released:?}, and has {steps:?}");
    }
}

#[tokio::test]
async fn the_jobs_that_the_first_release_left_half_way_are_finished() {
    let _port = PORT.lock().await;
    let set = &Stored::copy(&fixture("released/0.1.0"));
    set.load_server(&["-f", fixture("released/0.1.0-jobs.sql").to_str().unwrap()]).await;
    let folder = set.folder.path();
    let [admin, router] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let dev =
        Dev::listening(folder, [&admin, &router], &["--data-dir", folder.to_str().unwrap(), "--spares", "0"]).await;
    let [admin_url, router_url] = [admin, router].map(|address| format!("http://{address}"));
    let opened = Opened { set, admin_url, router_url, admin_token: text(&set.state["adminToken"]) };

    let url = format!("postgres://postgres:{}@127.0.0.1:{}/tenantry", text(&set.state["password"]), set.state["port"]);
    let catalog = connect(&url).await.unwrap();
    let unsuccessful =
        "SELECT concat_ws(' ', kind, label, status, error, trouble) FROM jobs WHERE status <> 'succeeded'
                        AND created_at < (SELECT max(installed_on) FROM _sqlx_migrations)";
    let at_work = format!("{unsuccessful} AND finished_at IS NULL AND attempts < 3");
    eventually("the jobs end, or are stuck", async || column(&catalog, &at_work).await.is_empty()).await;
    assert_eq!(column(&catalog, unsuccessful).await, ["build-template local failed the disk was full"]);

    let tenants = opened.json("tenant list --all").await;
    let summary = |tenant: &Value| json!([tenant["slug"], tenant["status"], tenant["isolation"]]);
    assert_eq!(
        tenants.as_array().unwrap().iter().map(summary).collect::<Value>(),
        json!([
            ["acme", "active", "schema"],
            ["acme-copy", "active", "database"],
            ["globex", "active", "schema"],
            ["hooli", "active", "database"],
            ["initech", "pending", null],
            ["legacy", "active", "database"],
        ])
    );
    opened.assert_data().await;
    assert_eq!(opened.sql("acme-copy", "SELECT name FROM projects").await, "Acme's first project");
    assert_eq!(opened.sql("legacy", "SELECT name FROM projects").await, "Older than tenantry");
    assert_eq!(dev.stop(Signal::SIGTERM).await, Some(0));
}
