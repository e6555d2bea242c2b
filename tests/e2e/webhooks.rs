use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering},
};

use axum::http::{HeaderMap, StatusCode};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::harness::*;

#[derive(Clone, Default)]
struct Receiver {
    url: String,
    status: Arc<AtomicU16>,
    posts: Arc<Mutex<Vec<(HeaderMap, String)>>>,
}

impl Receiver {
    async fn start(status: u16) -> Self {
        let receiver = Self { status: Arc::new(status.into()), ..Self::default() };
        let Self { status, posts, .. } = receiver.clone();
        let take = async move |headers: HeaderMap, body: String| {
            let status = StatusCode::from_u16(status.load(Ordering::SeqCst)).unwrap();
            posts.lock().unwrap().push((headers, body));
            status
        };
        let routes = axum::Router::new().route("/private-path", axum::routing::post(take));
        Self { url: format!("{}/private-path", serve(routes).await), ..receiver }
    }

    /// Registers it, and returns its secret.
    async fn join(&self, world: &World, name_and_flags: &str) -> String {
        let set = world.json(&format!("webhook set {name_and_flags} --url {}", self.url)).await;
        set["secret"].as_str().unwrap().to_owned()
    }

    /// Waits for a post, and takes all that have come. Each is checked as a receiver would, and gets its `id`.
    async fn take_up_to(&self, event: &str, secret: &str) -> Vec<Value> {
        eventually(event, async || self.posts.lock().unwrap().iter().any(|(_, body)| body.contains(event))).await;
        let key = BASE64_STANDARD.decode(&secret["whsec_".len()..]).unwrap();
        let check = |(headers, body): (HeaderMap, String)| {
            let id = verify_webhook(&key, &headers, &body);
            let mut event: Value = serde_json::from_str(&body).unwrap();
            event["id"] = id.into();
            event
        };
        self.posts.lock().unwrap().drain(..).map(check).collect()
    }
}

fn summary(events: &[Value]) -> Vec<String> {
    let line = |event: &Value| {
        [&event["type"], &event["data"]["slug"]].into_iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
    };
    events.iter().map(line).collect()
}

#[tokio::test]
async fn each_event_is_posted_once_and_a_recovery_keeps_webhooks_and_announces_nothing() {
    let store = tempfile::tempdir().unwrap();
    let setup = || Setup::default().with_store(store.path()).with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
    let (world, all, few) = (setup().start().await, Receiver::start(204).await, Receiver::start(200).await);
    let (secret, other_secret) = (all.join(&world, "all").await, few.join(&world, "few --event tenant.deleted").await);
    let user = world.json("user add owner@acme.test").await["id"].take();
    world.failpoints("create-tenant/migrate=fail");
    world.run("tenant create doomed --isolation schema").await.refused(&[]);
    world.failpoints("backup/dump=fail");
    for command in [
        "tenant create acme --isolation schema",
        "member set acme owner@acme.test --rank owner",
        "member set acme owner@acme.test --role Viewer",
        "tenant create globex --isolation schema --pending",
        "member set globex owner@acme.test",
        "tenant approve globex",
        "tenant create waiting --pending",
        "tenant suspend acme",
        "tenant suspend acme",
        "tenant resume acme",
        "tenant move acme --to main --isolation database --offline --yes",
        "tenant delete globex --yes",
        "tenant undelete globex",
        "tenant delete waiting --yes",
        "tenant undelete waiting",
    ] {
        world.json(command).await;
    }
    world.run("backup create acme").await.refused(&[]);
    world.write("V2__column.sql", "ALTER TABLE notes ADD COLUMN extra int");
    world.migrate("").await.ok();

    let events = all.take_up_to("rollout.finished", &secret).await;
    let expected = [
        "tenant.created acme",
        "member.added acme",
        "tenant.created globex",
        "tenant.approved globex",
        "member.added globex",
        "tenant.created waiting",
        "tenant.suspended acme",
        "tenant.resumed acme",
        "tenant.moved acme",
        "tenant.deleted globex",
        "tenant.undeleted globex",
        "tenant.deleted waiting",
        "tenant.undeleted waiting",
        "backup.failed acme",
        "rollout.finished",
    ];
    assert_eq!(summary(&events), expected);
    let (acme, rollout) = (world.json("tenant show acme").await["id"].take(), &events[14]["data"]);
    assert_eq!(events[1]["data"], json!({ "tenantId": acme, "slug": "acme", "userId": user, "rank": "owner" }));
    assert_eq!([&events[2]["data"]["status"], &events[8]["data"]["toCluster"]], ["pending", "main"]);
    assert_eq!(events[13]["data"]["tenantId"], acme);
    assert_eq!(
        json!(["status", "version", "migrated", "failed"].map(|key| &rollout[key])),
        json!(["succeeded", "2", 2, 0])
    );
    assert_eq!(
        summary(&few.take_up_to("waiting", &other_secret).await),
        ["tenant.deleted globex", "tenant.deleted waiting"]
    );

    world.back_up_catalog().await;
    let webhooks = world.json("webhook list").await;
    drop(world);
    let new = setup().empty().await;
    assert_eq!(new.json("recover --yes").await["recovered"], json!(["acme", "globex"]));
    assert_eq!(new.json("webhook list").await, webhooks);
    new.create("initech", "schema").await;
    assert_eq!(summary(&all.take_up_to("initech", &secret).await), ["tenant.created initech"]);
}

#[tokio::test]
async fn an_event_outlasts_a_failing_receiver_and_a_crash_and_its_attempts_are_logged() {
    let (mut world, receiver) = (Setup::default().start().await, Receiver::start(500).await);
    world.run("webhook set crm").await.refused(&["needs a URL"]);
    world.run("webhook set crm --url file:///tmp/x").await.refused(&["https://"]);
    world.run(&format!("webhook set crm --url {} --event tenant.born", receiver.url)).await.refused(&["member.added"]);
    let secret = receiver.join(&world, "crm").await;
    world.create("acme", "schema").await;
    let id = receiver.take_up_to("acme", &secret).await[0]["id"].as_str().unwrap().to_owned();
    let becomes = async |world: &World, status: &str| {
        let newest = async || world.json("webhook log crm").await[0].take();
        let is_there = |delivery: Value| delivery["status"] == status && delivery["attempts"] != json!([]);
        eventually(status, async || is_there(newest().await)).await;
        newest().await
    };
    assert_eq!(becomes(&world, "pending").await["attempts"][0]["status"], 500);

    receiver.status.store(200, Ordering::SeqCst);
    world.server.start().await;
    assert_eq!(becomes(&world, "delivered").await["id"], id);
    assert!(receiver.take_up_to("acme", &secret).await.iter().all(|event| event["id"] == id));

    // With all but its last attempt used up, and a receiver that says it is gone.
    receiver.status.store(410, Ordering::SeqCst);
    world.json("webhook set crm --paused true").await;
    world.json("webhook test crm").await;
    world.postgres.execute("catalog", "UPDATE webhook_deliveries SET failures = 10").await;
    assert_eq!(world.json("webhook set crm --paused false").await["secret"], Value::Null);
    becomes(&world, "failed").await;
    assert_eq!(world.json("webhook list").await[0]["paused"], true);
    assert_eq!(receiver.take_up_to("webhook.test", &secret).await.len(), 1);

    receiver.status.store(200, Ordering::SeqCst);
    assert_eq!(world.json("webhook retry crm").await["queued"], 1);
    let rotated = receiver.join(&world, "crm --rotate-secret --paused false").await;
    assert_ne!(rotated, secret);
    assert_eq!(summary(&receiver.take_up_to("webhook.test", &rotated).await), ["webhook.test"]);
    world.json(&format!("webhook retry crm {id}")).await;
    assert_eq!(receiver.take_up_to("acme", &rotated).await[0]["id"], id);

    let shown = [world.json("webhook list").await, world.json("webhook log crm").await, world.json("audit").await];
    assert!(shown[2].to_string().contains("webhook:crm"));
    let shown = json!(shown).to_string() + &world.server.log();
    assert!(!shown.contains("private-path") && !shown.contains("whsec_"));
    world.json("webhook remove crm").await;
    world.run("webhook log crm").await.refused(&["no webhook"]);
}
