//! Rollouts, and the drift that the last check found.

use std::sync::Arc;

use super::parts::*;
use crate::cell::{Cell, Tone, ago, link, note, prose, tenant_link, text};

const CELLS: usize = 1000;
const MAX_NAMED: usize = 20;

/// Where and why a migration failed.
pub fn cause(cause: &Value) -> String {
    match (cause.text("file"), cause.number("line")) {
        ("", _) => cause.text("message").to_owned(),
        (file, 0) => format!("{file}: {}", cause.text("message")),
        (file, line) => format!("{file}:{line}: {}", cause.text("message")),
    }
}

pub fn progress(rollout: &Value) -> String {
    let [migrated, total, failed] = ["migrated", "total", "failed"].map(|key| figure(rollout.number(key)));
    format!("{migrated} of {total} migrated, {failed} failed")
}

/// Their `count`, and the `first` of them.
pub async fn drifted(visit: &Visit) -> Result<Arc<Value>> {
    let digest = |reply: Value| {
        let all = reply.items("data");
        json!({ "count": all.len(), "first": all[..all.len().min(50)] })
    };
    visit.recent_as(call("GET /v1/drift", &[]), digest).await
}

/// What it rolls out. A command has no version before its trial.
pub fn subject(rollout: &Value) -> String {
    let line = rollout.field("line").as_str().map(|line| format!(" of {line}")).unwrap_or_default();
    match rollout.field("version").as_str() {
        None if rollout.is("command") => format!("a command{line}"),
        version => format!("version {}{line}", version.unwrap_or("none")),
    }
}

fn title(rollout: &Value) -> String {
    format!("{} of {}", if rollout.is("rehearsal") { "Rehearsal" } else { "Rollout" }, subject(rollout))
}

fn badges(rollout: &Value) -> Cell {
    let state =
        if rollout.text("status") == "waiting" { badge("waiting", Tone::Warn) } else { status(rollout.text("status")) };
    state + badge("with failures", Tone::Bad).when(rollout.number("failed") > 0)
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let rollouts = visit.recent_list(20, call("GET /v1/rollouts", &[])).await?;
    let drift = drifted(visit).await?;
    let rows = rollouts.items.iter().map(|rollout| {
        let name = link(format!("/rollouts/{}", rollout.text("id")), title(rollout));
        [name, badges(rollout), text(progress(rollout)), ago(rollout.text("createdAt"))]
    });
    let table = Block::table(["Rollout", "Status", "Tenants", "Started"], rows).or(
        "Nothing has been rolled out yet",
        "Run `tenantry migrate DIR` on your folder of migrations, and watch it here.",
    );
    let rows = drift.items("first").iter().map(|tenant| {
        let slug = tenant.text("slug");
        let differences = tenant.texts("differences");
        let more = note(format!("and {} more", differences.len().saturating_sub(1))).when(differences.len() > 1);
        let first = text(differences.first().copied().unwrap_or_default());
        [link(format!("/tenants/{slug}/migrations"), slug), first + more, ago(tenant.text("checkedAt"))]
    });
    let drifted = Block::table(["Tenant", "Differences", "Checked"], rows)
        .or("The last check found no drift", "Check again if someone may have changed a schema by hand.");
    let check = Form::new("Check now", call("POST /v1/drift", &[]), "The fleet has been checked.");
    let drift = Card::new("Drift", "Tenants whose schema is not what their migrations make; the first 50.");
    Ok(Page::new("Rollouts", "")
        .live(3)
        .card(Card::default().with(table).with(visit.pager(&rollouts)))
        .card(drift.action(visit.button(check)).with(drifted)))
}

fn controls(visit: &Visit, rollout: &Value) -> Cell {
    let id = &[rollout.text("id")];
    let abort = Form::new("Abort", call("POST /v1/rollouts/{id}/abort", id), "The rollout is being aborted.")
        .about("Abort this rollout", "Tenants that are migrated stay so, and the others stay where they are.")
        .confirm("abort");
    let steer = match rollout.text("status") {
        "running" => {
            Form::new("Pause", call("POST /v1/rollouts/{id}/pause", id), "It pauses after the tenants under way.")
        }
        "paused" => Form::new("Resume", call("POST /v1/rollouts/{id}/resume", id), "The rollout goes on.").primary(),
        "waiting" => return visit.button(abort),
        _ => return Cell::default(),
    };
    visit.button(abort) + visit.button(steer)
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let id = &[visit.parameter("id")];
    let rollout = visit.recent(call("GET /v1/rollouts/{id}", id)).await?;
    let tenants = visit.list_by(CELLS, call("GET /v1/rollouts/{id}/tenants", id)).await?;
    let cell = |tenant: &Value| {
        (format!("{}: {}", tenant.text("slug"), tenant.text("status")), Tone::of(tenant.text("status")))
    };
    let grid = Block::Grid(progress(&rollout), tenants.items.iter().map(cell).collect())
        .or("It has reached no tenant", "New tenants start on the current release, with no rollout.");
    let slowest = rollout.items("slowest");
    let slowest = slowest.iter().map(|timing| {
        let [time, longest] = [timing, &slowest[0]].map(|timing| timing.number("milliseconds"));
        Bar::new(tenant_link(timing.text("slug")), duration(time), &[(time, Tone::Busy)], longest)
    });
    let [total, migrated, failed] = ["total", "migrated", "failed"].map(|key| rollout.number(key));
    let is_open = !rollout.has("finishedAt");
    let subtitle = text("Started ")
        + ago(rollout.text("createdAt"))
        + text(format!(" · at the step {}", rollout.text("stage"))).when(rollout.has("stage"))
        + text(" · ")
        + link(format!("/jobs/{}", id[0]), "its job");
    let why = || {
        // A command's output follows the first line.
        let (cause, output) = rollout.text("error").split_once('\n').unwrap_or((rollout.text("error"), ""));
        let output = (!output.is_empty()).then(|| Block::Code(output.into()));
        Card::new("Why it stopped", "").tone(Tone::Bad).with(Block::Text(text(sentence(cause)))).with(output)
    };
    let waiting = || {
        let next = prose("No command line is running it. Run the same `tenantry migrate --command` again to go on.");
        Card::new("Waiting for its command", "").tone(Tone::Warn).with(Block::Text(next))
    };
    let legend = "A cell for each tenant, by slug: filled if migrated, crossed if failed, empty if waiting.";
    Ok(Page { badges: badges(&rollout), subtitle, ..Page::new(title(&rollout), "") }
        .under(link("/rollouts", "Rollouts"))
        .live(is_open.then_some(1))
        .action(controls(visit, &rollout))
        .figure("Migrated", figure(migrated), text(format!("of {}", counted(total, "tenant"))))
        .figure("Failed", figure(failed), text(counted(rollout.items("failures").len() as i64, "cause")))
        .figure(if is_open { "Waiting" } else { "Not reached" }, figure(total - migrated - failed), Cell::default())
        .card(rollout.has("error").then(why))
        .card((rollout.text("status") == "waiting").then(waiting))
        .card(Card::new("Tenants", legend).with(grid).with(visit.pager(&tenants)))
        .card((failed > 0).then(|| failures(&rollout)))
        .card((migrated > 0).then(|| Card::new("Slowest tenants", "").with(Block::Bars(slowest.collect())))))
}

fn failures(rollout: &Value) -> Card {
    let group = |group: &Value| {
        let count = group.number("count");
        let named = group.items("tenants").iter().take(MAX_NAMED);
        let links: Cell = named.map(|tenant| text(" ") + tenant_link(tenant.text("slug"))).collect();
        let detail = text(counted(count, "tenant") + ":") + links + text(" …").when(count > MAX_NAMED as i64);
        Item { tone: Tone::Bad, title: text(cause(group)), detail, actions: Cell::default() }
    };
    Card::new(
        "Failures by cause",
        "Remove the cause and run `tenantry migrate` again. It takes only those that are behind.",
    )
    .with(Block::Items(rollout.items("failures").iter().take(50).map(group).collect()))
}
