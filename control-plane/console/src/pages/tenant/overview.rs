//! Where a tenant is stored, and its size and traffic over time.

use chrono::{TimeDelta, Utc};

use super::{super::parts::*, on, open};
use crate::{
    cell::{Tone, bytes, code, link, link_button, prose, tags, text, time},
    pages::{gateway, jobs},
};

const DAYS: i64 = 30;

/// One field of its usage, for each of the last days.
fn daily(usage: &[Value], key: &str) -> Vec<(String, Option<i64>)> {
    let days = (0..DAYS).rev().map(|back| Utc::now().date_naive() - TimeDelta::days(back));
    let value = |day: String| usage.iter().find(|row| row["day"] == day).and_then(|row| row.field(key).as_i64());
    days.map(|day| (day.format("%-d %b").to_string(), value(day.to_string()))).collect()
}

pub async fn page(visit: &Visit) -> Result<Page> {
    let ((tenant, page), this) =
        (open(visit).await?, |key: &str, value: &str| link(address("/tenants", &[(key, value)]), value));
    let usage = visit.all(on(&tenant, "GET /v1/tenants/{tenant}/usage").with("days", DAYS)).await?;
    let sizes = daily(&usage, "sizeBytes");
    let requests = daily(&usage, "requests");
    let size = match sizes.iter().rev().find_map(|(_, size)| *size) {
        Some(latest) => Block::Series(Series::new(bytes(latest), &sizes, bytes)),
        None => Block::Empty("Not measured yet", text("Its size is taken once a day, while it has storage.")),
    };
    let traffic = match requests.iter().filter_map(|(_, count)| *count).sum() {
        0 => Block::Empty(
            "No requests yet",
            prose("Send one through the router, with a token from `tenantry token issue`."),
        ),
        total => Block::Series(Series::new(counted(total, "request"), &requests, figure)),
    };
    let cluster = tenant.text("cluster");
    let limits = tenant.field("limits");
    let storage = Block::facts([
        ("Isolation", text(tenant.text("isolation")).or("No storage")),
        ("Cluster", link(format!("/clusters/{cluster}"), cluster).when(!cluster.is_empty())),
        ("Region", text(tenant.text("region"))),
        ("Version", text(tenant.text("version"))),
        ("Connection limit", text(limits.typed("connections"))),
        ("Expires", time(tenant.text("expiresAt"))),
        ("Data is dropped", time(tenant.text("purgeAt"))),
        ("Direct login", code(format!("tenantry tenant url {}", tenant.text("slug"))).when(super::is_ready(&tenant))),
    ]);
    let links = |key, filter| tenant.texts(key).into_iter().map(|value| this(filter, value) + text(" ")).collect();
    let profile = Block::facts([
        ("Id", code(tenant.text("id"))),
        ("Kind", text(tenant.text("kind"))),
        ("Code", code(tenant.text("code"))),
        ("Types", links("types", "type")),
        ("Labels", links("labels", "label")),
        ("Domains", tags(tenant.texts("domains"))),
        ("Created", time(tenant.text("createdAt"))),
        ("Rejected because", text(tenant.text("rejection"))),
    ]);
    let latest = visit.all(call("GET /v1/jobs", &[]).with("tenant", tenant.text("slug")).with("limit", 5)).await?;
    let audit = link_button(address("/audit", &[("tenant", tenant.text("slug"))]), "Audit log", Tone::Plain);
    let jobs = jobs::table(&latest).or("No job in the last 30 days", "Its backups, restores and moves appear here.");
    let gateway = if super::is_ready(&tenant) { gateway::card(visit, tenant.text("slug")).await? } else { None };
    Ok(page
        .live(5)
        .card(Card::new("Size", "The last 30 days.").with(size).half())
        .card(Card::new("Traffic", "Requests a day, in the last 30.").with(traffic).half())
        .card(Card::new("Storage", "").with(storage).half())
        .card(Card::new("Profile", "").with(profile).half())
        .card(gateway)
        .card(Card::new("Latest jobs", "").action(audit.when(visit.may(&call("GET /v1/audit", &[])))).with(jobs)))
}
