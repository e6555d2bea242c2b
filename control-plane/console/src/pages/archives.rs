//! Clusters' archives, and the moments that they can restore.

use std::time::Duration;

use super::parts::*;

pub async fn all(visit: &Visit) -> Result<Vec<Value>> {
    visit.all(call("GET /v1/archives", &[])).await
}

pub fn fault(archive: &Value) -> Option<&str> {
    archive.items("problems").iter().find(|problem| problem.is("isFault")).map(|problem| problem.text("message"))
}

fn state(archive: &Value) -> Cell {
    match (fault(archive), archive.items("problems")) {
        (Some(_), _) => badge("failing", Tone::Bad),
        (None, []) => status(if archive.is("archiving") { "on" } else { "off" }),
        (None, _) => status("on") + status("warning"),
    }
}

fn extent(archive: &Value) -> Cell {
    let windows = archive.items("windows");
    let (Some(first), Some(last)) = (windows.first(), windows.last()) else { return text("Empty") };
    let gaps = note(format!("with {}", counted(windows.len() - 1, "gap"))).when(windows.len() > 1);
    time(first.text("from")) + text(" to ") + time(last.text("to")) + gaps
}

fn proof(archive: &Value) -> Cell {
    let outcome = status(if archive.has("trialError") { "failed" } else { "verified" });
    let detail = format!("{} in {}", archive.text("triedTenant"), duration(archive.number("trialMilliseconds")));
    (outcome + ago(archive.text("triedAt")) + note(detail)).when(archive.has("triedAt")).or("Not yet")
}

pub fn overview(archives: &[Value]) -> Card {
    let row = |archive: &Value| {
        let name = archive.text("name");
        // The cluster of one that is off may be gone.
        let name = link(format!("/clusters/{name}"), name).when(archive.is("archiving")).or(name);
        let state = state(archive) + note(sentence(fault(archive).unwrap_or_default())).when(fault(archive).is_some());
        [name, state, extent(archive), ago(archive.text("lastBaseAt")).or("None"), proof(archive)]
    };
    let table = Block::table(
        ["Cluster", "Status", "Window", "Last base backup", "Last trial"],
        archives.iter().map(row),
    )
    .or("No cluster is archived", "Start an archive on a cluster's page, to restore its tenants to any moment.");
    Card::new("Archives", "").with(table)
}

fn period(seconds: i64) -> String {
    humantime::format_duration(Duration::from_secs(seconds.cast_unsigned())).to_string()
}

fn form(label: &str, name: &str, archive: Option<&Value>) -> Form {
    let held = |key| archive.map(|archive| period(archive.number(key)));
    let keep = Field::line("keepSeconds", "How far back").value(held("keepSeconds").unwrap_or_else(|| "7d".into()));
    let every = Field::line("baseIntervalSeconds", "Time between base backups").chosen(held("baseIntervalSeconds"));
    Form::new(label, call("PUT /v1/clusters/{name}/archive", &[name]), "The archive is on.")
        .about(
            format!("Archive {name}"),
            "Its admin needs `REPLICATION`. The first base backup copies the whole cluster.",
        )
        .ask([keep.required().hint("Such as `7d` or `12h`."), every.if_changed().hint("By default, a day.")])
        .reshape(|body| {
            for value in body.as_object_mut().into_iter().flat_map(|fields| fields.values_mut()) {
                // The API refuses 0 with the times that it takes.
                let time = value.as_str().and_then(|text| humantime::parse_duration(text).ok());
                *value = time.unwrap_or_default().as_secs().into();
            }
        })
}

/// The archive's part of a cluster's page.
pub async fn card(visit: &Visit, cluster: &Value) -> Result<Card> {
    let name = cluster.text("name");
    let card = Card::new("Archive", "Its WAL and base backups, from which one tenant is restored to any moment.");
    let all = all(visit).await?;
    let Some(archive) = all.iter().find(|archive| archive["id"] == cluster["id"]) else {
        let advice = prose("Without one, its tenants can go back only to their backups.");
        let start = visit.button(form("Start archiving", name, None));
        return Ok(card.action(start).with(Block::Empty("It has no archive", advice)));
    };
    let stop = Form::new("Stop archiving", call("DELETE /v1/clusters/{name}/archive", &[name]), "The archive is off.")
        .about(format!("Stop archiving {name}"), "What the archive holds can be restored until it expires.")
        .confirm(name);
    let actions = match archive.is("archiving") {
        true => visit.button(stop) + visit.button(form("Change the archive", name, Some(archive))),
        false => visit.button(form("Start archiving", name, None)),
    };
    let problem = |problem: &Value| Item {
        tone: if problem.is("isFault") { Tone::Bad } else { Tone::Warn },
        title: text(sentence(problem.text("message"))),
        detail: prose(&sentence(problem.text("fix"))),
        actions: Cell::default(),
    };
    let problems: Vec<_> = archive.items("problems").iter().map(problem).collect();
    let slot = format!("{} of at most {}", bytes(archive.number("slotBytes")), bytes(archive.number("slotLimitBytes")));
    let bases =
        format!("{} in {}", counted(archive.number("baseBackups"), "backup"), bytes(archive.number("baseBytes")));
    let facts = Block::facts([
        ("Status", state(archive)),
        ("Window", extent(archive)),
        ("Keeps", text(period(archive.number("keepSeconds")))),
        ("Streamed by", text(archive.text("streamedBy"))),
        ("Base backups", text(bases)),
        ("Last base backup", ago(archive.text("lastBaseAt"))),
        ("WAL kept for it", text(slot).when(archive.has("slotBytes"))),
        ("Last trial", proof(archive).when(archive.is("archiving"))),
    ]);
    Ok(card.action(actions).with(facts).with((!problems.is_empty()).then_some(Block::Items(problems))))
}
