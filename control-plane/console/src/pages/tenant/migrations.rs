//! Which migrations a tenant has run, and whether its schema has drifted.

use super::{super::parts::*, is_ready, on, open};
use crate::{
    cell::{Tone, ago, badge, code, status, text},
    pages::rollouts,
};

const MAX_FILES_SHOWN: usize = 200;

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    if !is_ready(&tenant) {
        return Ok(page.card(lack("It has no migrations to show", "Only an active or a suspended tenant has.")));
    }
    let history = visit.get(on(&tenant, "GET /v1/tenants/{tenant}/migrations")).await?;
    let files = history.items("files");
    let change = on(&tenant, "PATCH /v1/tenants/{tenant}");
    let pin = match tenant.is("pinned") {
        true => Form::new("Unpin", change, "The next rollout takes it along."),
        false => Form::new("Pin at this version", change, "Rollouts pass it over."),
    };
    let rows = files.iter().rev().take(MAX_FILES_SHOWN).map(|file| {
        let state = if file.is("applied") { badge("applied", Tone::Good) } else { status("pending") };
        [text(file.text("version")) + note(file.text("line")), code(file.text("file")), state]
    });
    let table = Block::table(["Version", "File", "Status"], rows)
        .or("There are no migrations yet", "Run `tenantry migrate DIR` on your folder of migrations.");
    let applied = files.iter().filter(|file| file.is("applied")).count();
    let summary = format!("{applied} of {} applied, newest first.", files.len());
    let rest = (files.len() > MAX_FILES_SHOWN).then(|| Block::text(&format!("Only {MAX_FILES_SHOWN} are shown.")));
    let failure = || {
        let detail = Some(tenant["failure"].text("detail")).filter(|detail| !detail.is_empty());
        Card::new("Its last migration failed", "Remove the cause, and run `tenantry migrate` again.")
            .tone(Tone::Bad)
            .with(Block::Text(text(rollouts::cause(&tenant["failure"]))))
            .with(detail.map(|detail| Block::Code(detail.into())))
    };
    let check = Form::new("Check now", call("POST /v1/drift", &[]), "It has been checked.");
    let differences = history.texts("drift").into_iter().map(|difference| [text(difference)]);
    let drift = Card {
        note: (text("Checked ") + ago(history.text("driftCheckedAt"))).when(history.has("driftCheckedAt")),
        ..Card::new("Drift", "")
    }
    .action(visit.button(check.given(json!({ "tenants": [tenant["slug"]] }))))
    .with(
        Block::table(["Difference"], differences)
            .or("No drift is known", "Check if its schema may have been changed by hand."),
    );
    let pin = visit.button(pin.given(json!({ "pinned": !tenant.is("pinned") })));
    Ok(page
        .card(tenant.has("failure").then(failure))
        .card(drift)
        .card(Card::new("Migrations", &summary).action(pin).with(table).with(rest)))
}
