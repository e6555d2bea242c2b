use serde_json::json;

use crate::harness::*;

const TABLES: &str = "CREATE TABLE stock (id int PRIMARY KEY, item text, extra json);
COMMENT ON TABLE stock IS '@live';
CREATE TABLE readings (day int, value int) PARTITION BY RANGE (day);
CREATE TABLE early_readings PARTITION OF readings FOR VALUES FROM (0) TO (10);
COMMENT ON TABLE readings IS 'From the kilns. @live';";

async fn start(setup: Setup) -> World {
    let world = setup.start().await;
    world.write("V2__live.sql", TABLES);
    world.migrate("").await.ok();
    world
}

#[tokio::test]
async fn committed_changes_reach_their_own_tenants_subscribers_within_the_budget() {
    let mut world = start(Setup::on(18, Admin::Plain).cluster("--max-connections 2")).await;
    let mut tenants = Vec::new();
    for (slug, isolation) in [("acme", "database"), ("globex", "schema"), ("initech", "schema")] {
        world.create(slug, isolation).await;
        let token = world.token(slug).await;
        let all = world.subscribe(slug, &token, "stock?select=id,item").await;
        tenants.push((slug, all, world.subscribe(slug, &token, "stock?item=eq.oak&select=id").await));
    }
    for (slug, all, oak) in &mut tenants {
        let (slow, quick) = (world.session(slug).await, world.session(slug).await);
        slow.batch_execute("BEGIN; INSERT INTO stock VALUES (1, 'oak')").await.unwrap();
        quick.batch_execute("BEGIN; INSERT INTO stock VALUES (9, 'oak'); ROLLBACK").await.unwrap();
        quick.batch_execute(&format!("INSERT INTO stock VALUES (2, '{slug}')")).await.unwrap();
        assert_eq!(all.change().await, json!(["INSERT", null, { "id": 2, "item": slug }]));
        // Written first, and committed last.
        slow.batch_execute("COMMIT; UPDATE stock SET item = 'ash' WHERE id = 1; DELETE FROM stock WHERE id = 1")
            .await
            .unwrap();
        let (before, after) = (json!({ "id": 1, "item": "oak" }), json!({ "id": 1, "item": "ash" }));
        assert_eq!(all.change().await, json!(["INSERT", null, before]));
        assert_eq!(all.change().await, json!(["UPDATE", before, after]));
        assert_eq!(all.change().await, json!(["DELETE", after, null]));
        assert_eq!(oak.change().await, json!(["INSERT", null, { "id": 1 }]));
        assert_eq!(oak.change().await, json!(["DELETE", { "id": 1 }, null]));
        assert!(quick.batch_execute("DELETE FROM tenantry_changes").await.is_err());
    }
    assert_eq!(world.json("drift").await, json!([]));

    world.json("tenant suspend acme").await;
    assert_eq!(tenants[0].1.end().await, "tenant_suspended");
    world.server.signal(nix::sys::signal::SIGTERM);
    assert_eq!(tenants[1].1.end().await, "stopping");
    assert_eq!(world.server.exit().await, Some(0));
}

#[tokio::test]
async fn what_cannot_be_told_row_by_row_is_a_reset_and_old_changes_are_cleared() {
    let world = start(Setup::default()).await;
    world.create("acme", "schema").await;
    let (token, owner) = (world.token("acme").await, world.session("acme --owner").await);
    for (path, status, code) in [
        ("notes", 400, "not_live"),
        ("early_readings", 400, "not_live"),
        ("tenantry_changes", 404, "PGRST205"),
        ("stock?limit=1", 400, "PGRST127"),
        ("stock?id=eq.one", 400, "22P02"),
    ] {
        let reply = world.get("acme", &token, &format!("/live/v1/{path}")).await;
        assert_eq!((reply.status, reply.body["code"].as_str()), (status, Some(code)), "{path}");
    }
    let mut readings = world.subscribe("acme", &token, "readings").await;
    owner.batch_execute("INSERT INTO early_readings VALUES (1, 70)").await.unwrap();
    assert_eq!(readings.change().await, json!(["INSERT", null, { "day": 1, "value": 70 }]));

    let mut stock = world.subscribe("acme", &token, "stock?select=item,extra").await;
    owner.batch_execute("INSERT INTO stock VALUES (0, E'a\\n\\nevent: end', E'[\\n\\n1]')").await.unwrap();
    assert_eq!(stock.change().await, json!(["INSERT", null, { "item": "a\n\nevent: end", "extra": [1] }]));
    for sql in ["INSERT INTO stock SELECT generate_series(1, 10500)", "TRUNCATE stock"] {
        owner.batch_execute(sql).await.unwrap();
        assert_eq!(stock.next().await.unwrap().0, "reset", "{sql}");
    }
    world.write(
        "V3__anew.sql",
        "DROP TABLE stock; CREATE TABLE stock (item text, extra int); COMMENT ON TABLE stock IS '@live'",
    );
    world.migrate("").await.ok();
    assert_eq!(stock.next().await.unwrap().0, "reset");

    let count = async || first_value(&owner, "SELECT count(*) FROM tenantry_changes").await.parse::<u32>().unwrap();
    owner.batch_execute("UPDATE tenantry_changes SET written = written - interval '3 minutes'").await.unwrap();
    let before = count().await;
    owner.batch_execute("INSERT INTO stock VALUES ('elm', 1)").await.unwrap();
    assert_eq!(stock.change().await, json!(["INSERT", null, { "item": "elm", "extra": 1 }]));
    assert_eq!(count().await, before - 2000 + 1);

    world.write("V4__quiet.sql", "COMMENT ON TABLE stock IS NULL");
    world.migrate("").await.ok();
    assert_eq!(stock.end().await, "not_live");
}

#[tokio::test]
async fn a_restored_tenant_reports_new_changes_and_none_of_its_past() {
    let store = tempfile::tempdir().unwrap();
    let world = start(Setup::default().with_store(store.path())).await;
    world.create("acme", "schema").await;
    let token = world.token("acme").await;
    let mut events = world.subscribe("acme", &token, "stock?select=id").await;
    world.sql("acme", "INSERT INTO stock VALUES (1) RETURNING id").await;
    events.change().await;
    world.back_up("acme").await;
    world.run("backup restore acme --yes").await.ok();
    assert!(matches!(events.end().await.as_str(), Some("moved" | "tenant_suspended")));

    let mut events = world.subscribe("acme", &token, "stock?select=id").await;
    world.sql("acme", "INSERT INTO stock VALUES (2) RETURNING id").await;
    assert_eq!(events.change().await, json!(["INSERT", null, { "id": 2 }]));
}
