use serde_json::json;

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
    let world = Setup::default().start().await;
    let other = Postgres::start(15, &[]).await;
    world.json(&format!("cluster add other {}", other.url(Admin::Superuser, "postgres"))).await;
    world.json("tenant create far --cluster other").await;
    drop(other);
    world.run("tenant purge far --yes").await.refused(&["cannot reach"]);
    world.run("cluster remove other").await.refused(&["--force"]);
    world.json("cluster remove other --force --yes").await;
    world.settle().await;
    assert_eq!(world.json("tenant create far").await["cluster"], "main");
}
