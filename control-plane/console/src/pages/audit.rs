//! The audit log.

use tenantry_server::Code;

use super::parts::*;
use crate::cell::{code, link, note, text, time};

pub async fn list(visit: &Visit) -> Result<Page> {
    let filter = visit.filter([
        Field::line("tenant", "Tenant"),
        Field::line("user", "User's email"),
        Field::line("actor", "Actor"),
        Field::line("action", "Action"),
        Field::check("data", "The tenant's data writes", false),
    ]);
    let page = Page::new("Audit log", "Who did what, newest first. Nobody can change it.");
    let card = Card::default().with(filter);
    let entries = match visit.list(call("GET /v1/audit", &[]), &["tenant", "user", "actor", "action", "data"]).await {
        Err(error) if error.is(Code::NotFound) || error.is(Code::NoTenant) => {
            return Ok(page.card(card.with(Block::Empty("No entry matches", text(sentence(&error.body.message))))));
        }
        entries => entries?,
    };
    let row = |entry: &Value| {
        let details = entry["details"]
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(key, _)| !key.ends_with("_id") && *key != "job");
        let details: Vec<_> = details.map(|(key, value)| format!("{key}: {value}")).collect();
        let tenant = link(format!("/tenants/{}", entry.text("tenantId")), "Tenant").when(entry.has("tenantId"));
        let job = entry["details"]["job"].as_str().map(|id| text(" ") + link(format!("/jobs/{id}"), "Job"));
        [
            time(entry.text("at")),
            link(address("/audit", &[("actor", entry.text("actor"))]), entry.text("actor")),
            code(entry.text("action")),
            text(entry.text("target")) + note(details.join(", ").chars().take(300).collect::<String>()),
            tenant + job.unwrap_or_default(),
        ]
    };
    let table = Block::table(["Time", "Actor", "Action", "Target", "See"], entries.items.iter().map(row)).or(
        "No entry matches",
        "Clear a filter. An actor is such as `operator:admin`, and an action such as `sign_in`.",
    );
    Ok(page.card(card.with(table).with(visit.pager(&entries))))
}
