//! A tenant's domains, profile and limits, and what moves, stops or removes it.

use super::{super::parts::*, copies, home, is_ready, on, open};
use crate::{
    cell::{Tone, text},
    pages::clusters,
};

const CHANGE: &str = "PATCH /v1/tenants/{tenant}";

/// Turns a list that the form holds whole into what is to be added and removed.
pub fn changes(tenant: &Value, key: &'static str, [add, remove]: [&'static str; 2]) -> impl Fn(&mut Value) + use<> {
    let old = tenant.items(key).to_vec();
    move |body| {
        let new = take(body, key);
        body[add] = items(&new).iter().filter(|value| !old.contains(value)).cloned().collect();
        body[remove] = old.iter().filter(|value| !items(&new).contains(value)).cloned().collect();
    }
}

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let branding = tenant.field("branding");
    let limits = tenant.field("limits");
    let profile = Form::new("Save the profile", on(&tenant, CHANGE), "The profile is saved.").ask([
        Field::line("name", "Name").value(tenant.text("name")).required(),
        Field::line("code", "Code").value(tenant.text("code")).clearable(),
        Field::line("branding.logoUrl", "Logo's URL").value(branding.text("logoUrl")).clearable(),
        Field::line("branding.color", "Colour").value(branding.text("color")).clearable().hint("Such as `#1a56b8`."),
        Field::words("labels", "Labels", &tenant.texts("labels")),
        Field::new("settings", "Settings", Kind::Json)
            .value(format!("{:#}", tenant["settings"]))
            .required()
            .hint("JSON that its members can read. `{}` is none."),
    ]);
    let profile = profile.reshape(changes(&tenant, "labels", ["addLabels", "removeLabels"]));
    let limit = |name, label, key| Field::number(name, label).value(limits.typed(key));
    let limits = Form::new("Save the limits", on(&tenant, CHANGE), "The limits are saved.").ask([
        limit("connectionLimit", "Connections for each login", "connections"),
        Field::number("rateLimit", "Requests a second")
            .value(tenant.typed("rateLimit"))
            .hint("0 is no limit; empty, the server's."),
        limit("statementTimeoutMs", "Statement timeout, in ms", "statementTimeoutMs"),
        limit("idleTransactionTimeoutMs", "Idle transaction timeout, in ms", "idleTransactionTimeoutMs"),
    ]);
    let limits = limits.reshape(|body| body["rateLimit"] = json!(body["rateLimit"].as_i64().unwrap_or(-1)));
    Ok(page
        .card(domains(visit, &tenant))
        .card(Card::new("Profile and branding", "").with(visit.inline(profile)))
        .card(is_ready(&tenant).then(|| Card::new("Limits", "").with(visit.inline(limits))))
        .card(copies::card(visit, &tenant))
        .card(grave_steps(visit, &tenant).await?))
}

fn domains(visit: &Visit, tenant: &Value) -> Card {
    let row = |domain: &str| {
        let remove = call("DELETE /v1/tenants/{tenant}/domains/{domain}", &[tenant.text("id"), domain]);
        let remove = Form::new("Remove", remove, "The domain is removed.")
            .about(format!("Remove {domain}"), "It stops answering at once.");
        [code(domain), visit.button(remove.confirm(tenant.text("slug")))]
    };
    let add =
        Form::new("Add a domain", on(tenant, "PUT /v1/tenants/{tenant}/domains/{domain}"), "The domain is added.")
            .ask([Field::line("domain", "Domain").required().hint("Its DNS must point to your proxy.")]);
    let table = Block::table(["Domain", ""], tenant.texts("domains").into_iter().map(row))
        .or("It has only its subdomain", "Add a domain of its own, such as `app.customer.example`.");
    Card::new("Domains", "").action(visit.button(add)).with(table)
}

async fn grave_steps(visit: &Visit, tenant: &Value) -> Result<Option<Card>> {
    let slug = tenant.text("slug");
    let clusters = clusters::all(visit).await?;
    let delete = || on(tenant, "DELETE /v1/tenants/{tenant}");
    let grace = humantime::format_duration(visit.app().fleet.server.fleet_settings().delete_grace);
    let steps = [
        (
            is_ready(tenant),
            Form::new("Move", on(tenant, "POST /v1/tenants/{tenant}/move"), "It has moved.").ask([
                Field::one_of("to", "To the cluster", column(items(&clusters), "name")).value(tenant.text("cluster")),
                Field::maybe_one_of("isolation", "Isolation", "As it is", ISOLATIONS),
                Field::check("allowOffline", "If it cannot move online, make it read-only while it is copied", false),
            ]),
            "To another cluster or isolation. Its connection URLs change.".to_owned(),
        ),
        (
            is_ready(tenant),
            Form::new("Rename", on(tenant, CHANGE), "It is renamed.")
                .then(Then::Go(home))
                .ask([Field::line("slug", "New slug").required()]),
            "Its old subdomain stops answering at once.".to_owned(),
        ),
        (
            tenant["status"] == "active",
            Form::new("Suspend", on(tenant, "POST /v1/tenants/{tenant}/suspend"), "It is suspended."),
            "Its requests are refused and its logins cut, until it is resumed.".to_owned(),
        ),
        (
            !matches!(tenant.text("status"), "deleted" | "purging"),
            Form::new("Delete", delete(), "It is deleted.").then(Then::Go(|_| "/tenants".to_owned())),
            format!("It stops working now, and its data is dropped after {grace}."),
        ),
        (
            tenant["status"] == "deleted",
            Form::new("Purge", delete().with("purge", true), "It is purged.").then(Then::Go(|_| "/tenants".to_owned())),
            "Its data is dropped now, and its slug is free again.".to_owned(),
        ),
    ];
    let item = |(_, form, consequence): (bool, Form, String)| {
        let title = format!("{} {slug}", form.label);
        let actions = visit.button(form.about(&title, &consequence).confirm(slug));
        (!actions.is_empty()).then(|| Item {
            tone: Tone::Plain,
            title: text(title),
            detail: text(consequence),
            actions,
        })
    };
    let items: Vec<_> = steps.into_iter().filter(|(applies, ..)| *applies).filter_map(item).collect();
    Ok((!items.is_empty()).then(|| Card::new("Take care", "").tone(Tone::Bad).with(Block::Items(items))))
}
