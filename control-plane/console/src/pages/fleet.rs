//! The front page: what needs attention, and then how the fleet is spread.

use chrono::{DateTime, TimeDelta, Utc};

use super::{approvals, backups, clusters, gateway, onboard, parts::*, rollouts};
use crate::cell::{Cell, Tone, badge, figure, link, prose, text};

/// The most items listed for each kind of problem.
const MAX_NAMED: usize = 5;
/// A failed job is shown for this long.
const RECENT: TimeDelta = TimeDelta::days(3);

pub async fn overview(visit: &Visit) -> Result<Page> {
    let (standing, fleet, clusters) =
        tokio::try_join!(backups::standing(visit), visit.recent(call("GET /v1/status", &[])), clusters::all(visit))?;
    let versions = fleet.items("versions");
    let clusters = items(&clusters);
    let page = Page::new("Fleet", "").live(3);
    if clusters.is_empty() {
        let advice = "Tenants live on PostgreSQL servers of yours. Add the first, and then onboard a tenant.";
        return Ok(page.action(visit.button(clusters::add())).card(lack("There is no cluster yet", advice)));
    }
    let sum = |records: &[Value], key| records.iter().map(|record| record.number(key)).sum::<i64>();
    let tenants = sum(versions, "tenants");
    let behind = fleet.number("behind");
    let down = clusters.iter().filter(|cluster| cluster.is("down")).count();
    let attention = Block::Items(attention(visit, &fleet, clusters, standing.as_deref()).await?).or(
        "Nothing needs attention",
        "No job has failed lately, nothing has drifted or is overdue, and nobody waits.",
    );
    let open = sum(clusters, "openConnections");
    let budget = sum(clusters, "maxConnections");
    Ok(page
        .action(onboard::button(visit))
        .figure("Tenants", figure(tenants), text(format!("{} ready", counted(sum(clusters, "spares"), "spare"))))
        .figure(
            "Release",
            fleet.field("version").as_str().unwrap_or("None"),
            text(format!("{} behind", counted(behind, "tenant"))).when(behind > 0).or("No tenant is behind"),
        )
        .figure("Clusters", clusters.len(), badge(&format!("{down} down"), Tone::Bad).when(down > 0).or("All are up"))
        .figure("Connections", figure(open), text(format!("of a budget of {}", figure(budget))))
        .card(Card::new("Needs attention", "").with(attention))
        .card(by_version(&fleet))
        .card((!fleet.items("lines").is_empty()).then(|| by_line(&fleet)))
        .card(clusters::load(clusters).half())
        .card(clusters::connections(clusters).half())
        .card(gateway::card(visit, "").await?))
}

fn item(tone: Tone, title: String, detail: Cell, (to, verb): (&str, &str)) -> Item {
    Item { tone, title: text(title), detail, actions: link_button(to, verb, Tone::Plain) }
}

/// Links to a tab of the first few tenants.
fn some_tenants(slugs: &[&str], total: i64, tab: &str) -> Cell {
    let links = slugs.iter().take(MAX_NAMED).enumerate();
    let links: Cell =
        links.map(|(index, slug)| text(", ").when(index > 0) + link(format!("/tenants/{slug}/{tab}"), slug)).collect();
    let more = total - slugs.len().min(MAX_NAMED) as i64;
    links + text(format!(" and {} more", figure(more))).when(more > 0)
}

async fn attention(visit: &Visit, fleet: &Value, clusters: &[Value], standing: Option<&Value>) -> Result<Vec<Item>> {
    let mut found = Vec::new();
    for name in clusters.iter().filter(|cluster| cluster.is("down")).map(|cluster| cluster.text("name")) {
        let detail = text("Its tenants cannot be served until it answers again.");
        found.push(item(
            Tone::Bad,
            format!("The cluster {name} is down"),
            detail,
            (&format!("/clusters/{name}"), "Open"),
        ));
    }
    for archive in &super::archives::all(visit).await? {
        let name = archive.text("name");
        found.extend(super::archives::fault(archive).map(|fault| {
            let title = format!("The archive of {name} is failing");
            item(Tone::Bad, title, text(sentence(fault)), (&format!("/clusters/{name}"), "Open"))
        }));
    }
    found.extend(failed_jobs(visit).await?);
    for cause in fleet.items("failures").iter().take(MAX_NAMED) {
        let slugs = column(cause.items("tenants"), "slug");
        let count = cause.number("count");
        let detail = text(rollouts::cause(cause) + ": ") + some_tenants(&slugs, count, "migrations");
        let title = format!("{} failed to migrate", counted(count, "tenant"));
        found.push(item(Tone::Bad, title, detail, ("/rollouts", "Open")));
    }
    let drift = rollouts::drifted(visit).await?;
    if let count @ 1.. = drift.number("count") {
        let detail = some_tenants(&column(drift.items("first"), "slug"), count, "migrations");
        found.push(item(Tone::Warn, format!("Drift in {}", counted(count, "tenant")), detail, ("/rollouts", "Open")));
    }
    match standing {
        None => {
            let detail = prose("Start the server with `TENANTRY_BACKUP_URL`.");
            found.push(item(Tone::Warn, "No tenant is backed up".into(), detail, ("/backups", "Open")));
        }
        Some(standing) if let count @ 1.. = standing.number("troubled") => {
            let slugs: Vec<_> = column(standing.items("worst"), "slug").into_iter().take(count as usize).collect();
            let title = format!("Overdue or damaged backups for {}", counted(count, "tenant"));
            found.push(item(Tone::Bad, title, some_tenants(&slugs, count, "backups"), ("/backups", "Open")));
        }
        Some(_) => {}
    }
    let (tenants, members) = approvals::waiting(visit).await?;
    let waiting = [(tenants.len(), "tenant"), (members.len(), "user")].into_iter().filter(|(count, _)| *count > 0);
    found.extend(waiting.map(|(count, thing)| {
        let title = format!("{} waiting for approval", counted(count as i64, thing));
        item(Tone::Warn, title, Cell::default(), ("/approvals", "Review"))
    }));
    for rollout in fleet.items("rollouts") {
        let title = format!("The rollout of {} is {}", rollouts::subject(rollout), rollout.text("status"));
        let to = format!("/rollouts/{}", rollout.text("id"));
        let tone = if rollout.text("status") == "waiting" { Tone::Warn } else { Tone::of(rollout.text("status")) };
        found.push(item(tone, title, text(rollouts::progress(rollout)), (&to, "Watch")));
    }
    Ok(found)
}

async fn failed_jobs(visit: &Visit) -> Result<Vec<Item>> {
    let jobs = visit.all(call("GET /v1/jobs", &[]).with("status", "failed").with("limit", MAX_NAMED)).await?;
    let is_recent =
        |job: &&Value| job.text("finishedAt").parse().is_ok_and(|time: DateTime<Utc>| Utc::now() - time < RECENT);
    let line = |job: &Value| {
        let title = match job.text("kind") {
            kind @ ("rollout" | "rehearsal") => format!("The {kind} {} failed", job.text("label")),
            kind => format!("The job {kind} failed for {}", job.text("label")),
        };
        let detail = ago(job.text("finishedAt")) + text(format!(": {}", job.text("error")));
        item(Tone::Bad, title, detail, (&format!("/jobs/{}", job.text("id")), "Open"))
    };
    Ok(jobs.iter().filter(is_recent).map(line).collect())
}

fn by_line(fleet: &Value) -> Card {
    let row = |line: &Value| {
        let (mut all, mut current) = (0, 0);
        for count in line.items("versions") {
            all += count.number("tenants");
            current += i64::from(count.field("version") == line.field("version")) * count.number("tenants");
        }
        [text(line.text("name")), text(line.text("version")), text(format!("{} of {}", figure(current), figure(all)))]
    };
    Card::new("Other lines of migrations", "")
        .with(Block::table(["Line", "Version", "Tenants that have it"], fleet.items("lines").iter().map(row)))
}

fn by_version(fleet: &Value) -> Card {
    let versions = fleet.items("versions");
    let most = versions.iter().map(|count| count.number("tenants")).max().unwrap_or_default();
    let bar = |count: &Value| {
        let tenants = count.number("tenants");
        let failed = count.number("failed");
        let version = count.text("version");
        let label = link(address("/tenants", &[("version", version)]), format!("Version {version}"));
        let notes = ["pinned", "failed", "drifted"].into_iter().filter(|key| count.number(key) > 0);
        let caption = notes.fold(counted(tenants, "tenant"), |all, key| format!("{all} · {} {key}", count.number(key)));
        let tone = if version == fleet.text("version") { Tone::Good } else { Tone::Warn };
        let parts = [(tenants - failed, tone), (failed, Tone::Bad)];
        Bar::new(label.when(!version.is_empty()).or("No migrations"), caption, &parts, most)
    };
    let bars = Block::Bars(versions.iter().map(bar).collect());
    Card::new("Tenants by version", "")
        .with(bars.or("There are no tenants yet", "Onboard the first with the button above."))
}
