//! Clusters, and the moves between them.

use std::sync::Arc;

use tenantry_server::Error;

use super::{archives, jobs, parts::*};
use crate::cell::{Cell, Tone, badge, code, figure, link, link_button, note, tenant_link, text, time};

const MAX_MOVES_SHOWN: usize = 200;
const URL_HINT: &str = "Such as `postgres://admin:PASSWORD@db.example.com/postgres?sslmode=verify-full`.";

pub async fn all(visit: &Visit) -> Result<Arc<Value>> {
    visit.recent(call("GET /v1/clusters", &[])).await
}

fn name(cluster: &Value) -> Cell {
    link(format!("/clusters/{}", cluster.text("name")), cluster.text("name"))
}

fn badges(cluster: &Value) -> Cell {
    let marks = ["cordoned", "dedicated"].into_iter().filter(|mark| cluster.is(mark)).map(status);
    status(if cluster.is("down") { "down" } else { "up" }) + marks.collect()
}

fn fullness(used: i64, of: i64) -> Tone {
    if used * 10 >= of * 9 { Tone::Warn } else { Tone::Busy }
}

pub fn load(clusters: &[Value]) -> Card {
    let most = clusters.iter().map(|cluster| cluster.number("tenants").max(cluster.number("capacity"))).max();
    let bar = |cluster: &Value| {
        let tenants = cluster.number("tenants");
        let (caption, tone, whole) = match cluster.number("capacity") {
            0 => (counted(tenants, "tenant"), Tone::Busy, most.unwrap_or_default()),
            room => (format!("{} of {}", figure(tenants), counted(room, "tenant")), fullness(tenants, room), room),
        };
        Bar::new(name(cluster), caption, &[(tenants, tone)], whole)
    };
    Card::new("Cluster load", "Tenants, against the capacity if one is set.")
        .with(Block::Bars(clusters.iter().map(bar).collect()))
}

pub fn connections(clusters: &[Value]) -> Card {
    let bar = |cluster: &Value| {
        let open = cluster.number("openConnections");
        let budget = cluster.number("maxConnections");
        Bar::new(name(cluster), format!("{open} of {budget}"), &[(open, fullness(open, budget))], budget)
    };
    let meaning = "Open in all processes, against the budget.";
    Card::new("Connection use", meaning).with(Block::Bars(clusters.iter().map(bar).collect()))
}

fn limits(cluster: &Value) -> [Field; 4] {
    [
        Field::line("region", "Region").value(cluster.text("region")),
        Field::number("maxConnections", "Connection budget")
            .value(cluster.typed("maxConnections"))
            .hint("For all of tenantry's processes together. By default, half of `max_connections`."),
        Field::number("capacity", "Capacity")
            .value(cluster.typed("capacity"))
            .hint("The most tenants that it takes; 0 is no limit."),
        Field::check("dedicated", "Dedicated", cluster.is("dedicated")).hint("It takes only tenants that ask for it."),
    ]
}

pub fn add() -> Form {
    Form::new("Add a cluster", call("POST /v1/clusters", &[]), "The cluster is added.")
        .about("Add a cluster", "Its login needs `CREATEDB`, `CREATEROLE` and `pg_signal_backend`.")
        .primary()
        .ask([Field::line("name", "Name").required(), Field::secret("url", "URL").required().hint(URL_HINT)])
        .ask(limits(&Value::Null))
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let all = all(visit).await?;
    let clusters = items(&all);
    let rows = clusters.iter().map(|cluster| {
        [
            name(cluster) + note(cluster.text("address")),
            badges(cluster),
            text(cluster.text("region")),
            text(cluster.text("serverVersion")),
            text(figure(cluster.number("tenants"))),
            text(cluster.number("spares")),
        ]
    });
    let table = Block::table(["Cluster", "Status", "Region", "PostgreSQL", "Tenants", "Spares"], rows)
        .or("There is no cluster yet", "Add a PostgreSQL server, of version 15 or later, to hold tenants.");
    let moves = visit.all(call("GET /v1/jobs", &[]).with("kind", "move-tenant").with("limit", 10)).await?;
    let moves = jobs::table(&moves).or("No tenant has moved lately", "Move one from its settings, or drain a cluster.");
    Ok(Page::new("Clusters", "")
        .live(3)
        .action(link_button("/rebalance", "Rebalance", Tone::Plain).when(clusters.len() > 1) + visit.button(add()))
        .card(Card::default().with(table))
        .card((!clusters.is_empty()).then(|| load(clusters).half()))
        .card((!clusters.is_empty()).then(|| connections(clusters).half()))
        .card(Card::new("Moves", "The ten latest.").with(moves)))
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let all = visit.all(call("GET /v1/clusters", &[])).await?;
    let name = visit.parameter("name");
    let cluster =
        all.iter().find(|cluster| cluster["name"] == name).ok_or_else(|| Error::not_found("cluster", name))?;
    let change = || call("PATCH /v1/clusters/{name}", &[name]);
    let cordon = match cluster.is("cordoned") {
        true => Form::new("Uncordon", change(), "It takes tenants again."),
        false => Form::new("Cordon", change(), "It takes no more tenants."),
    };
    let login = Form::new("Change the URL", change(), "The URL is changed.")
        .about("Change the URL", "After a failover, or for a new password.")
        .ask([Field::secret("url", "URL").required().hint(URL_HINT)]);
    let remove = Form::new("Remove", call("DELETE /v1/clusters/{name}", &[name]), "The cluster is removed.")
        .about(format!("Remove {name}"), "It must hold no tenants. Its spares and templates are dropped.")
        .then(Then::Go(|_| "/clusters".to_owned()))
        .confirm(name);
    let tenants = link(address("/tenants", &[("cluster", name)]), counted(cluster.number("tenants"), "tenant"));
    let facts = Block::facts([
        ("Address", code(cluster.text("address"))),
        ("PostgreSQL", text(cluster.text("serverVersion"))),
        ("Login", text(if cluster.is("superuser") { "A superuser" } else { "Not a superuser" })),
        ("Holds", tenants + text(format!(" and {}", counted(cluster.number("spares"), "spare")))),
        ("Added", time(cluster.text("createdAt"))),
        ("Limitations", cluster.texts("warnings").into_iter().map(|warning| note(sentence(warning))).collect()),
    ]);
    let settings = Form::new("Save", change(), "The cluster is changed.").ask(limits(cluster));
    Ok(Page { badges: badges(cluster), ..Page::new(name, "") }
        .under(link("/clusters", "Clusters"))
        .action(visit.button(remove) + visit.button(cordon.given(json!({ "cordoned": !cluster.is("cordoned") }))))
        .action(link_button(format!("/clusters/{name}/drain"), "Drain", Tone::Plain))
        .card(Card::new("Server", "").action(visit.button(login)).with(facts).half())
        .card(Card::new("Placement", "").with(visit.inline(settings)).half())
        .card(archives::card(visit, cluster).await?))
}

pub async fn drain(visit: &Visit) -> Result<Page> {
    let name = visit.parameter("name");
    let plan = visit.get(call("GET /v1/clusters/{name}/drain-plan", &[name])).await?;
    let page =
        Page::new(format!("Drain {name}"), "Read the plan first. Cordon the cluster, so that it gets no new tenants.");
    Ok(with_plan(visit, page.under(link(format!("/clusters/{name}"), name)), &plan, name))
}

pub async fn rebalance(visit: &Visit) -> Result<Page> {
    let plan = visit.get(call("GET /v1/rebalance-plan", &[])).await?;
    let page = Page::new("Rebalance", "These moves would even out the load. Nothing moves until you start them.");
    Ok(with_plan(visit, page.under(link("/clusters", "Clusters")), &plan, "rebalance"))
}

fn with_plan(visit: &Visit, page: Page, plan: &Value, confirmation: &str) -> Page {
    let moves = plan.items("moves");
    let stranded = plan.items("stranded");
    let order = |step: &Value| json!({ "tenant": step["id"], "to": step["to"], "allowOffline": !step.is("online") });
    let start = Form::new("Start the moves", call("POST /v1/moves", &[]), "The tenants have moved.")
        .about(
            format!("Move {}", counted(moves.len() as i64, "tenant")),
            "One that is offline is read-only while it is copied.",
        )
        .given(json!({ "moves": moves.iter().map(order).collect::<Vec<_>>() }))
        .confirm(confirmation);
    let rows = moves.iter().take(MAX_MOVES_SHOWN).map(|step| {
        let offline = badge("offline", Tone::Warn) + note(step.texts("reasons").join("; "));
        let how = if step.is("online") { badge("online", Tone::Good) } else { offline };
        [tenant_link(step.text("slug")), text(step.text("from")), text(step.text("to")), how]
    });
    let table = Block::table(["Tenant", "From", "To", "How"], rows)
        .or("There is nothing to move", "A move needs another cluster with room, in the tenant's region.");
    let offline = moves.iter().filter(|step| !step.is("online")).count();
    let summary =
        format!("{}, {offline} offline. At most {MAX_MOVES_SHOWN} are shown.", counted(moves.len() as i64, "move"));
    let rows = stranded
        .iter()
        .take(MAX_MOVES_SHOWN)
        .map(|tenant| [tenant_link(tenant.text("slug")), text(tenant.text("reason"))]);
    page.action(if moves.is_empty() { Cell::default() } else { visit.button(start) })
        .card(Card::new("Plan", &summary).with(table))
        .card(
            (!stranded.is_empty()).then(|| Card::new("Nowhere to go", "").with(Block::table(["Tenant", "Why"], rows))),
        )
}
