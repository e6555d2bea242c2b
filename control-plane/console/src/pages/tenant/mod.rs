//! A tenant's page, with a file for each of its tabs.

pub mod backups;
mod copies;
pub mod features;
pub mod members;
pub mod migrations;
pub mod overview;
pub mod partners;
pub mod permissions;
pub mod settings;
pub mod sites;

use super::{approvals, parts::*};

const TABS: [(&str, &str, &str); 9] = [
    ("", "Overview", "GET /v1/tenants"),
    ("/migrations", "Migrations", "GET /v1/rollouts"),
    ("/backups", "Backups", "GET /v1/backup-status"),
    ("/members", "Members", "GET /v1/users"),
    ("/permissions", "Permissions", "GET /v1/users"),
    ("/sites", "Sites", "GET /v1/tenants/{tenant}/sites"),
    ("/features", "Features", "GET /v1/types"),
    ("/partners", "Relationships and shares", "GET /v1/tenants/{tenant}/shares"),
    ("/settings", "Domains and settings", "GET /v1/tenants"),
];

pub fn home(tenant: &Value) -> String {
    format!("/tenants/{}", tenant.text("slug"))
}

pub fn badges(tenant: &Value) -> Cell {
    let marks = ["pinned", "drifted"].into_iter().filter(|mark| tenant.is(mark)).map(status);
    let copy = badge(if tenant.is("maskedCopy") { "masked copy" } else { "copy" }, Tone::Plain)
        .when(tenant.is("maskedCopy") || tenant.has("expiresAt"));
    status(tenant.text("status"))
        + copy
        + badge("migration failed", Tone::Bad).when(tenant.has("failure"))
        + marks.collect()
}

fn is_ready(tenant: &Value) -> bool {
    matches!(tenant.text("status"), "active" | "suspended")
}

/// A route about this tenant. It is named by its id, so a form never reaches a later tenant with the same slug.
fn on(tenant: &Value, route: &'static str) -> Call {
    call(route, &[tenant.text("id")])
}

/// The tenant of the address, and the head that all its tabs have.
async fn open(visit: &Visit) -> Result<(Value, Page)> {
    let tenant = visit.get(call("GET /v1/tenants/{tenant}", &[visit.parameter("tenant")])).await?;
    let tabs = TABS.iter().filter(|(_, _, route)| visit.may(&call(route, &[])));
    let tabs =
        tabs.map(|(path, name, _)| (format!("/tenants/{}{path}", visit.parameter("tenant")), (*name).to_owned()));
    let actions = match tenant.text("status") {
        "active" => visit.button(view_as(&tenant, None)),
        "suspended" => {
            visit.button(Form::new("Resume", on(&tenant, "POST /v1/tenants/{tenant}/resume"), "It is active again."))
        }
        "deleted" => {
            visit.button(Form::new("Undelete", on(&tenant, "POST /v1/tenants/{tenant}/undelete"), "It is back."))
        }
        "pending" | "rejected" => approvals::decide(visit, &tenant),
        _ => Cell::default(),
    };
    let subtitle = code(format!("{}.{}", tenant.text("slug"), visit.app().settings.base_domain));
    let page =
        Page { badges: badges(&tenant), subtitle, actions, tabs: tabs.collect(), ..Page::new(tenant.text("name"), "") };
    Ok((tenant, page.under(link("/tenants", "Tenants"))))
}

const VIEW_AS: &str = "POST /v1/tenants/{tenant}/view-as";

/// As this member, or as whoever the operator names.
fn view_as(tenant: &Value, member: Option<&str>) -> Form {
    let anyone = Field::email("user", "Member's email").hint("Empty is the tenant as a whole, with all its features.");
    Form::new("View as", on(tenant, VIEW_AS), "")
        .about(
            format!("View as {}", member.unwrap_or(tenant.text("slug"))),
            "For an hour at most, under your own name.",
        )
        .given(json!({ "tenant": tenant["id"], "user": member }))
        .then(Then::Run(|visit, form| Box::pin(start_view_as(visit, form))))
        .ask(member.is_none().then_some(anyone))
        .ask([
            Field::line("reason", "Reason").required().hint("The tenant's admins see it in their audit log."),
            Field::check("write", "Allow changes", false),
        ])
}

async fn start_view_as(visit: &Visit, mut form: Filled) -> Result<Done> {
    let tenant = take(&mut form.body, "tenant");
    let (Changed::Done(view) | Changed::Job(view)) =
        visit.change(&call(VIEW_AS, &[tenant.as_str().unwrap_or_default()]), &form.body).await?;
    let buttons =
        link_button(view.text("url"), "Open the tenant", Tone::Good) + link_button(visit.here(), "Back", Tone::Plain);
    let card =
        Card::new("Your link", "It works once, within a minute. A banner shows for as long as the view-as lasts.");
    Ok(Done::Instead(Page::new("View-as has begun", "").card(card.with(Block::Text(buttons)))))
}
