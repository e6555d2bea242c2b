use std::sync::{
    Arc,
    atomic::{AtomicU16, Ordering},
};

use axum::{Router, http::StatusCode, routing::post};
use serde_json::json;

use super::{Runbook, shows};
use crate::harness::*;

#[tokio::test]
async fn mail_goes_out_once_its_server_is_corrected() {
    let (inbox, book) = (Inbox::start().await, Runbook::open("TenantryMessagesFailing"));
    let mut world = inbox.setup().with("TENANTRY_SMTP_URL", &format!("smtp://127.0.0.1:{}", free_port())).start().await;
    world.json("tenant create acme --isolation schema --owner owner@acme.test").await;
    eventually("the log has it", async || world.server.log().contains("was not sent")).await;
    book.quotes("a message was not sent", &world.server.log());
    world.server.variables.pop();
    world.server.start().await;
    assert!(inbox.link("owner@acme.test").await.contains("token="));
}

#[tokio::test]
async fn a_webhooks_events_arrive_once_its_receiver_is_mended() {
    let (world, book) = (Setup::default().start().await, Runbook::open("TenantryWebhooksFailing").with("NAME", "crm"));
    let status = Arc::new(AtomicU16::new(410));
    let answer = status.clone();
    let answer = async move || StatusCode::from_u16(answer.load(Ordering::SeqCst)).unwrap();
    let url = serve(Router::new().route("/", post(answer))).await;
    world.script(&format!("webhook set crm --url {url}\ntenant create acme --isolation schema")).await;
    eventually("it is paused", async || world.json("webhook list").await[0]["paused"] == true).await;
    shows(book.run(&world, "tenantry webhook list").await.ok(), "crm");
    shows(book.run(&world, "tenantry webhook log").await.ok(), "410");
    status.store(200, Ordering::SeqCst);
    book.run(&world, "tenantry webhook set").await.ok();
    book.run(&world, "tenantry webhook retry").await.ok();
    eventually("it arrives", async || world.json("webhook log crm").await[0]["status"] == "delivered").await;
}

#[tokio::test]
async fn those_who_wait_are_approved_and_those_who_guess_are_seen() {
    let inbox = Inbox::start().await;
    let (world, book) = (inbox.setup().start().await, Runbook::open("TenantryApprovalsWaiting"));
    world.json("tenant create acme --pending --code 10442 --isolation schema").await;
    shows(book.run(&world, "tenantry tenant list").await.ok(), "acme");
    world.json("tenant approve acme").await;
    let buyer = json!({ "code": "10442", "email": "buyer@acme.test", "name": "Buyer", "password": PASSWORD });
    assert_eq!(world.post("", "register", buyer).await.status, 202);
    shows(book.run(&world, "tenantry member list").await.ok(), "buyer@acme.test");
    world.json("member approve acme buyer@acme.test").await;

    assert_eq!(world.try_password("acme", "buyer@acme.test", "a wrong guess").await.status, 401);
    let book = Runbook::open("TenantrySignInsRefused");
    eventually("the log has it", async || book.run(&world, "tenantry audit").await.ok().stdout.contains("sign_in"))
        .await;
}
