//! Webhooks and their deliveries.

use tenantry_api_types::webhooks::EVENTS;
use tenantry_server::Error;

use super::parts::*;
use crate::cell::{ago, code, link, note, status, text};

pub(super) const SET: &str = "PUT /v1/webhooks/{name}";

fn events(chosen: Vec<&str>) -> Field {
    Field::several_of("events", "Events", EVENTS).chosen(chosen).hint("With none chosen, it gets them all.")
}

fn standing(webhook: &Value) -> Cell {
    status(if webhook.is("paused") { "paused" } else { "active" })
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let row = |webhook: &Value| {
        let name = link(format!("/webhooks/{}", webhook.text("name")), webhook.text("name"));
        [name, code(webhook.text("origin")), standing(webhook), tags(webhook.texts("events")).or("All")]
    };
    let add = Form::new("Add a webhook", call(SET, &[]), "The webhook is set")
        .about("Add a webhook", "If there is one of this name, it is changed.")
        .primary()
        .then(Then::Reveal("secret"));
    let add = add.ask([
        Field::line("name", "Name").required(),
        Field::line("url", "URL").required(),
        events(Vec::new()).if_changed(),
    ]);
    let webhooks = visit.all(call("GET /v1/webhooks", &[])).await?;
    let table = Block::table(["Webhook", "Goes to", "Status", "Events"], webhooks.iter().map(row))
        .or("There are no webhooks", "Add one to tell your billing or your chat of new tenants and failed backups.");
    Ok(Page::new("Webhooks", "Platform events, signed and retried.")
        .action(visit.button(add))
        .card(Card::default().with(table)))
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let name = visit.parameter("name");
    let deliveries = visit.list(call("GET /v1/webhooks/{name}/deliveries", &[name]), &["status"]).await?;
    let all = visit.all(call("GET /v1/webhooks", &[])).await?;
    let webhook =
        all.iter().find(|webhook| webhook["name"] == name).ok_or_else(|| Error::not_found("webhook", name))?;
    let edit = Form::new("Change", call(SET, &[name]), "The webhook is changed").about(format!("Change {name}"), "");
    let edit = edit.then(Then::Reveal("secret")).ask([
        Field::line("url", "URL").hint("Empty keeps the old one."),
        events(webhook.texts("events")),
        Field::check("paused", "Paused", webhook.is("paused")),
        Field::check("rotateSecret", "Replace its signing secret", false),
    ]);
    let test = Form::new("Send a test", call("POST /v1/webhooks/{name}/test", &[name]), "A test event is on its way.");
    let remove = Form::new("Remove", call("DELETE /v1/webhooks/{name}", &[name]), "The webhook is removed.")
        .about(format!("Remove {name}"), "Events that it has not yet been sent are dropped.")
        .then(Then::Go(|_| "/webhooks".to_owned()))
        .confirm(name);
    let row = |delivery: &Value| {
        let tries = delivery.items("attempts");
        let state = delivery.text("status");
        let answer = tries.last().map(|last| text(last.typed("status")) + note(last.text("error")));
        let again = Form::new("Send again", call("POST /v1/webhooks/{name}/retry", &[name]), "It is on its way.");
        let again = visit.button(again.given(json!({ "delivery": delivery["id"] }))).when(state != "pending");
        let event = code(delivery.text("event"));
        [event, status(state), text(tries.len()), answer.unwrap_or_default(), ago(delivery.text("createdAt")), again]
    };
    let filter = visit.filter([Field::maybe_one_of("status", "Status", "Any", ["pending", "delivered", "failed"])]);
    let table =
        Block::table(["Event", "Status", "Tries", "Last answer", "Raised", ""], deliveries.items.iter().map(row))
            .or("There is no such delivery", "Send a test to see that the other side is listening.");
    Ok(Page { badges: standing(webhook), subtitle: code(webhook.text("origin")), ..Page::new(name, "") }
        .under(link("/webhooks", "Webhooks"))
        .live(3)
        .action(visit.button(remove) + visit.button(edit) + visit.button(test))
        .card(Card::new("Deliveries", "").with(filter).with(table).with(visit.pager(&deliveries))))
}
