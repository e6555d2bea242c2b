use futures_util::future::join_all;
use reqwest::Method;
use serde_json::json;
use tenantry_tenant_schema::Session;

use crate::harness::*;

#[tokio::test]
async fn a_cluster_that_cannot_work_is_refused_with_the_cause_and_without_its_password() {
    let world = Setup::default().empty().await;
    world.postgres.execute("postgres", "CREATE ROLE weak LOGIN CREATEDB PASSWORD 'hunter2'").await;
    let at = format!("127.0.0.1:{}/postgres", world.postgres.port);
    for (url, words) in [
        (format!("postgres://weak:hunter2@{at}"), &["CREATEROLE and pg_signal_backend", "ALTER ROLE"][..]),
        (format!("postgres://plain:hunter2@{at}"), &["password authentication failed"]),
        (format!("postgres://plain:hunter2@127.0.0.1:{}/x", free_port()), &["cannot reach", "refused"]),
        (format!("postgres://plain:hunter2@{at}?sslmode=require"), &["TLS"]),
        ("hunter2".to_owned(), &["postgres://USER"]),
    ] {
        let ran = world.run(&format!("cluster add other {url}")).await.refused(words);
        assert!(!(ran.stderr + &ran.stdout + &world.server.log()).contains("hunter2"));
    }
    let clusters = world.json("cluster list").await;
    assert_eq!((clusters.as_array().unwrap().len(), &clusters[0]["maxConnections"]), (1, &json!(50)));
    assert!(clusters[0]["warnings"][0].as_str().unwrap().contains("BYPASSRLS"));
}

#[tokio::test]
async fn a_cluster_that_is_down_fails_only_its_own_tenants_and_is_cleaned_up_when_it_returns() {
    let world = Setup::default().with_tenants().await;
    let mut other = Postgres::start(18, &[]).await;
    let before = other.objects().await;
    world.json(&format!("cluster add other {} --region eu", other.url(Admin::Plain, "postgres"))).await;
    assert_eq!(world.json("tenant create far --region EU --isolation schema").await["cluster"], "other");
    world.run("tenant create nowhere --region mars").await.refused(&["mars"]);
    let token = world.token("far").await;

    other.stop();
    assert_eq!(world.read("far", &token).await, 503);
    world.run("tenant create lost --cluster other").await.refused(&["cannot reach PostgreSQL"]);
    world.json("tenant create lost --cluster main").await;
    world.run("tenant suspend far").await.refused(&["not done yet", "cannot reach"]);
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra text");
    assert_eq!(world.migrate("").await.refused(&["cannot reach", "far"]).counts(), (3, 1));

    other.restart(&[]);
    assert_eq!(world.migrate("").await.ok().counts(), (1, 0));
    world.settle().await;
    assert!(connect(&world.url("far").await).await.is_err(), "the suspension has been carried out");
    world.run("cluster remove other").await.refused(&["1 tenant"]);
    world.json("tenant purge far --yes").await;
    world.json("cluster remove other").await;
    assert_eq!(other.objects().await, before);
}

#[tokio::test]
async fn a_cluster_that_is_gone_can_be_forgotten() {
    let store = tempfile::tempdir().unwrap();
    let world = Setup::default().with_store(store.path()).start().await;
    let other = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add other {}", other.url(Admin::Superuser, "postgres"))).await;
    let far = world.json("tenant create far --cluster other").await;
    world.back_up("far").await;
    drop(other);
    world.run("tenant purge far --yes --no-backup").await.refused(&["cannot reach"]);
    world.run("cluster remove other").await.refused(&["--force"]);
    world.json("cluster remove other --force --yes").await;
    world.settle().await;
    assert!(store.path().join("purged").join(text(&far["id"])).exists(), "a recovery would bring it back");
    assert_eq!(world.json("tenant create far").await["cluster"], "main");
}

async fn cluster_of(world: &World, slug: &str) -> serde_json::Value {
    world.json(&format!("tenant show {slug}")).await["cluster"].take()
}

#[tokio::test]
async fn tenants_are_placed_by_region_and_room_and_drained_and_rebalanced_by_a_plan() {
    let world =
        Setup::on(15, Admin::Superuser).postgres("wal_level=logical").postgres("wal_retrieve_retry_interval=100ms");
    let world = world.cluster("--region eu --capacity 3").start().await;
    let url = world.postgres.url(Admin::Superuser, "postgres");
    world.add_twin(&format!("solo {url} --region eu --dedicated")).await.ok();
    world.add_twin(&format!("west {url} --region us --capacity 1")).await.ok();
    let create = async |number| world.run(&format!("tenant create t{number} --region eu --isolation schema")).await;
    let (made, refused): (Vec<_>, Vec<_>) =
        join_all((0..5).map(create)).await.into_iter().partition(|ran| ran.code == Some(0));
    assert!(made.len() == 3 && made.iter().all(|ran| ran.json()["cluster"] == "main"), "{made:?}");
    refused.into_iter().for_each(|ran| drop(ran.refused(&["main is full", "solo is dedicated"])));
    let slug = made[0].json()["slug"].as_str().unwrap().to_owned();
    world.run(&format!("tenant move {slug} --to west")).await.refused(&["must stay in the region eu"]);
    world.run("cluster set main --region us").await.refused(&["is bound"]);
    assert_eq!(world.json("tenant create big --cluster solo --isolation schema").await["cluster"], "solo");
    assert_eq!(world.json("cluster drain main --dry-run").await["stranded"].as_array().unwrap().len(), 3);

    world.add_twin(&format!("spare {url} --region eu")).await.ok();
    let plan = world.run("cluster rebalance").await.refused(&["--yes"]).json();
    assert_eq!((plan["moves"].as_array().unwrap().len(), &plan["moves"][0]["online"]), (1, &json!(true)));
    let moving = plan["moves"][0]["slug"].as_str().unwrap();
    assert_eq!(cluster_of(&world, moving).await, "main");
    world.json("cluster rebalance --yes").await;
    assert_eq!(
        (cluster_of(&world, moving).await, world.json("cluster rebalance").await["moves"].take()),
        (json!("spare"), json!([]))
    );

    world.json(&format!("tenant delete {slug} --yes")).await;
    world.failpoints("move-tenant/plan=fail");
    world.run("cluster drain main --yes").await.refused(&["0 were moved, and 2 are where they were"]);
    world.failpoints("*/*=twice");
    world.json("cluster set main --capacity 0").await;
    world.run("tenant create late --cluster main").await.refused(&["main is cordoned"]);
    assert_eq!(world.json("cluster drain main --yes").await["moves"].as_array().unwrap().len(), 2);
    world.json("cluster remove main").await;
    assert_eq!(world.json(&format!("tenant undelete {slug}")).await["cluster"], "spare");
    assert_eq!(world.json(&format!("tenant move {slug} --to west --region us")).await["region"], "us");
}

#[tokio::test]
async fn a_cluster_is_passed_over_while_it_is_down_and_followed_to_its_new_address() {
    let world = Setup::default().with_tenants().await;
    let mut other = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add other {}", other.url(Admin::Plain, "postgres"))).await;
    assert_eq!(world.json("tenant create far").await["cluster"], "other");
    let token = world.token("far").await;
    assert_eq!(world.read("far", &token).await, 200);

    other.execute("postgres", "ALTER ROLE plain PASSWORD 'after-failover'").await;
    other.port = free_port();
    other.restart(&[]);
    eventually("it is seen to be down", async || world.json("cluster list").await[1]["down"] == true).await;
    assert_eq!(world.json("tenant create near").await["cluster"], "main");
    world
        .run(&format!("cluster set other --url {}", world.postgres.url(Admin::Plain, "postgres")))
        .await
        .refused(&["--force"]);
    world.run("cluster set other --max-connections 5000").await.refused(&["from 1 to 97"]);
    let url = other.url(Admin::Plain, "postgres").replace("plain-password", "after-failover");
    assert_eq!(world.json(&format!("cluster set other --url {url}")).await["down"], false);
    assert_eq!(world.read("far", &token).await, 200);
    world.json("cluster cordon other").await;
    assert_eq!(world.json("tenant create third --isolation schema").await["cluster"], "main");
    world.json("cluster uncordon other").await;
    assert_eq!(world.json("tenant create fourth --isolation schema").await["cluster"], "other");
}

/// Adds a cluster, and asks for tenants there. Their jobs hang for as long as the returned session lives.
async fn add_with_hanging_jobs(world: &World, name: &str, postgres: &Postgres, jobs: usize) -> Session {
    world.json(&format!("cluster add {name} {}", postgres.url(Admin::Plain, "postgres"))).await;
    let holder = postgres.superuser("postgres").await;
    holder.batch_execute("BEGIN; LOCK pg_authid IN SHARE MODE").await.unwrap();
    for number in 0..jobs {
        let tenant = json!({ "slug": format!("{name}-{number}"), "cluster": name, "isolation": "schema" });
        tokio::spawn(world.admin(Method::POST, "/v1/tenants").json(&tenant).send());
    }
    holder
}

#[tokio::test]
async fn jobs_that_hang_on_clusters_that_are_slow_or_down_hold_up_no_other_clusters() {
    let start = || Postgres::start(15, &[]);
    let (world, first, second, third) = tokio::join!(Setup::default().start(), start(), start(), start());
    let catalog = world.postgres.superuser("catalog").await;
    let sql = "SELECT count(*) FILTER (WHERE status = 'running'), count(*) FILTER (WHERE status = 'queued')
               FROM jobs WHERE kind = 'create-tenant'";
    let running_and_queued = async || {
        let row = catalog.query_one(sql, &[]).await.unwrap();
        (row.get::<_, i64>(0), row.get::<_, i64>(1))
    };
    let _first = add_with_hanging_jobs(&world, "first", &first, 32).await;
    let _second = add_with_hanging_jobs(&world, "second", &second, 32).await;
    eventually("two clusters take all slots", async || running_and_queued().await == (64, 0)).await;
    let _third = add_with_hanging_jobs(&world, "third", &third, 3).await;
    eventually("the third gets one from the reserve", async || running_and_queued().await == (65, 2)).await;
    assert_eq!(world.json("tenant create acme --cluster main").await["status"], "active");
    let report = world.run("doctor").await.json().to_string();
    assert!(report.contains(&format!("answers at 127.0.0.1:{}", first.port)), "{report}");

    first.execute("postgres", "ALTER DATABASE postgres CONNECTION LIMIT 0").await;
    eventually("one that is down gives its slots back", async || running_and_queued().await == (67, 0)).await;
}

#[tokio::test]
async fn a_slow_cluster_leaves_job_slots_and_a_rollouts_workers_to_the_others() {
    let (world, other) = tokio::join!(Setup::default().start(), Postgres::start(15, &[]));
    world.json(&format!("cluster add other {}", other.url(Admin::Plain, "postgres"))).await;
    world.json("tenant create acme --cluster main --isolation schema").await;
    let slow = ["t1", "t2", "t3"];
    for slug in slow {
        world.json(&format!("tenant create {slug} --cluster other --isolation database")).await;
        world.sql(slug, "INSERT INTO notes DEFAULT VALUES").await;
    }
    world.write("V2__wait.sql", "DO $$ BEGIN WHILE EXISTS (TABLE notes) LOOP PERFORM pg_sleep(0.1); END LOOP; END $$");
    world.migrate("--detach --parallel 2").await.ok();
    eventually("acme is migrated", async || world.version("acme").await == "2").await;
    for slug in slow {
        world.sql(slug, "DELETE FROM notes").await;
    }
    world.settle().await;

    let holder = other.superuser("postgres").await;
    holder.batch_execute("BEGIN; LOCK pg_authid IN SHARE MODE").await.unwrap();
    let many = join_all((0..40).map(async |number| {
        let tenant = json!({ "slug": format!("many-{number}"), "cluster": "other", "isolation": "schema" });
        Reply::to(world.admin(Method::POST, "/v1/tenants").json(&tenant)).await.data();
    }));
    let meanwhile = async {
        let count = async |status| world.jobs(&format!("kind=create-tenant&status={status}")).await.len();
        let are_hanging = async || {
            let (queued, running) = (count("queued").await, count("running").await);
            queued + running == 40 && running >= 30
        };
        eventually("its jobs hang in its slots", are_hanging).await;
        assert_eq!(world.json("tenant create globex --cluster main").await["status"], "active");
        assert!(count("running").await <= 32);
        holder.batch_execute("COMMIT").await.unwrap();
    };
    tokio::join!(many, meanwhile);
    world.settle().await;
    assert_eq!(world.jobs("kind=create-tenant&status=failed").await.len(), 0);
}
