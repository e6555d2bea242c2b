//! Cloning a tenant, and how long a copy stays.

use super::{super::parts::*, home, is_ready, on};

const LIFETIMES: [(u64, &str); 5] = [
    (3600, "1 hour"),
    (24 * 3600, "1 day"),
    (7 * 24 * 3600, "7 days"),
    (30 * 24 * 3600, "30 days"),
    (90 * 24 * 3600, "90 days"),
];

/// Asks for `ttlSeconds`, which is `never` if the copy is to stay.
fn with_lifetime(form: Form, never: Option<u64>) -> Form {
    let times = LIFETIMES.iter().map(|(seconds, name)| (seconds.to_string(), (*name).to_owned()));
    let choices = [(String::new(), "Never".to_owned())].into_iter().chain(times).collect();
    form.ask([Field::new("ttlSeconds", "Purge it after", Kind::One(choices))]).reshape(move |body| {
        body["ttlSeconds"] = json!(body["ttlSeconds"].as_str().and_then(|time| time.parse().ok()).or(never))
    })
}

pub fn card(visit: &Visit, tenant: &Value) -> Option<Card> {
    let slug = tenant.text("slug");
    let clone = Form::new("Clone", on(tenant, "POST /v1/tenants/{tenant}/clone"), "The clone is ready.")
        .about(format!("Clone {slug}"), "Its data as of now becomes a new tenant, with no members or domains.")
        .then(Then::Go(home))
        .ask([
            Field::line("as", "Slug of the clone").required(),
            Field::check("mask", "Mask it", false).hint("By the `@mask` rules in its columns' comments."),
        ]);
    let clone = Item {
        tone: Tone::Plain,
        title: text(format!("Clone {slug}")),
        detail: text("Such as for staging or support. The clone can be masked, and purged after a time."),
        actions: visit.button(with_lifetime(clone, None)),
    };
    let change = Form::new("Change the time", on(tenant, "PATCH /v1/tenants/{tenant}"), "The time is changed.")
        .about(format!("When to purge {slug}"), "The time counts from now.");
    let lifetime = (tenant.is("maskedCopy") || tenant.has("expiresAt")).then(|| Item {
        tone: Tone::Plain,
        title: text("Time to live"),
        detail: match tenant.text("expiresAt") {
            "" => text("This copy stays until it is deleted."),
            at => text("This copy is purged at ") + time(at),
        },
        actions: visit.button(with_lifetime(change, Some(0))),
    });
    let items: Vec<_> = [clone].into_iter().chain(lifetime).filter(|item| !item.actions.is_empty()).collect();
    (is_ready(tenant) && !items.is_empty()).then(|| Card::new("Copies", "").with(Block::Items(items)))
}
