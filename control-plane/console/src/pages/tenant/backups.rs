//! A tenant's backups, and restoring one.

use tenantry_api_types::{
    missing_rows::{RowReport, TableRows},
    words,
};
use tenantry_server::Error;

use super::{super::parts::*, home, is_ready, on, open};
use crate::{cell::Cell, pages::backups};

const MAX_SHOWN: usize = 100;

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    if !visit.app().workflows.stores.are_set() {
        return Ok(page.card(backups::no_store()));
    }
    let all = visit.all(on(&tenant, "GET /v1/tenants/{tenant}/backups")).await?;
    let windows = visit.all(on(&tenant, "GET /v1/tenants/{tenant}/windows")).await?;
    let row = |backup: &Value| {
        let proof = match (backup.text("verifyError"), backup.text("verifiedAt")) {
            ("", "") => text("Not yet"),
            ("", at) => status("verified") + ago(at),
            (error, _) => badge("damaged", Tone::Bad) + note(error),
        };
        let made = time(backup.text("createdAt")) + note(backup.text("reason").replace('-', " "));
        [made, text(backup.text("version")), text(bytes(backup.number("size"))), proof, buttons(visit, &tenant, backup)]
    };
    let table = Block::table(["Made", "Version", "Size", "Proved to restore", ""], all.iter().take(MAX_SHOWN).map(row))
        .or("It has no backup yet", "Back it up now, or set a schedule below.");
    let create = Form::new("Back up now", on(&tenant, "POST /v1/tenants/{tenant}/backups"), "It is backed up.");
    let rest = format!("The newest {MAX_SHOWN}. `tenantry backup list` shows all {}.", all.len());
    Ok(page
        .card(
            Card::new("Backups", if all.len() > MAX_SHOWN { &rest } else { "" })
                .action(visit.button(create.primary()).when(is_ready(&tenant)))
                .with(table),
        )
        .card(moments(visit, &tenant, &windows))
        .card(backups::schedule(visit, tenant.text("id")).await?))
}

fn moments(visit: &Visit, tenant: &Value, windows: &[Value]) -> Card {
    let slug = tenant.text("slug");
    let restore = || on(tenant, "POST /v1/tenants/{tenant}/restore");
    let moment =
        || Field::line("at", "Moment").hint("With its zone, as 2026-03-01 14:04:00+02, or as 10m ago.").required();
    let copy = Form::new("Copy a moment", restore(), "The copy is ready.")
        .about(format!("Copy {slug} as of a moment"), "The copy is a new tenant, and this one stays as it is.")
        .then(Then::Go(home))
        .ask([moment(), Field::line("as", "Slug of the copy").required()]);
    let replace = Form::new("Go back to a moment", restore(), "It has gone back.")
        .about(format!("Restore {slug} to a moment"), "Its data is replaced. What it holds now is backed up first.")
        .ask([moment()])
        .confirm(slug);
    let title = format!("Put back what {slug} has lost since a moment");
    let rows = lost_rows(visit, "Rows lost since a moment", title, Some(moment()));
    let verify = Form::new(
        "Verify a moment",
        on(tenant, "POST /v1/tenants/{tenant}/verify-moment"),
        "It restores to that moment.",
    )
    .about(format!("Verify a moment of {slug}"), "It is restored into scratch storage, checked, and dropped.")
    .ask([moment()]);
    let stretches = windows.iter().map(|window| [time(window.text("from")), time(window.text("to"))]);
    let table = Block::table(["From", "To"], stretches).or("No archive has it", "Start one on its cluster's page.");
    Card::new("Any moment", "The times that it can go back to, from the archives of the clusters where it has lived.")
        .with(table)
        .action(visit.button(verify))
        .action(visit.button(copy))
        .action(visit.button(rows).when(is_ready(tenant)))
        .action(visit.button(replace).when(is_ready(tenant)))
}

fn buttons(visit: &Visit, tenant: &Value, backup: &Value) -> Cell {
    let slug = tenant.text("slug");
    let made = backup.text("createdAt").parse().ok();
    let made = words::time(made);
    let restore = || on(tenant, "POST /v1/tenants/{tenant}/restore");
    let forms = [
        Form::new("Verify", on(tenant, "POST /v1/tenants/{tenant}/verify"), "The backup restores, and matches."),
        Form::new("Restore a copy", restore(), "The copy is ready.")
            .about(format!("Copy {slug} as of {made}"), "The backup becomes a new tenant, and this one stays as it is.")
            .then(Then::Go(home))
            .ask([Field::line("as", "Slug of the copy").required()]),
        lost_rows(visit, "Find lost rows", format!("Put back what {slug} has lost since {made}"), None),
        Form::new("Restore", restore(), "The backup is restored.")
            .about(format!("Restore {slug} to {made}"), "Its data is replaced. What it holds now is backed up first.")
            .confirm(slug),
    ];
    forms.into_iter().map(|form| visit.button(form.given(json!({ "backup": backup["id"] })))).collect()
}

fn lost_rows(visit: &Visit, label: &str, title: String, moment: Option<Field>) -> Form {
    Form::new(label, restore_rows(visit), "")
        .about(
            title,
            "Rows whose keys are gone come back, also those that were deleted on purpose. No other row changes.",
        )
        .then(Then::Run(|visit, form| Box::pin(put_rows_back(visit, form))))
        .ask(moment)
        .ask([
            Field::words("tables", "Only these tables", &[]).hint("Names, apart by spaces."),
            Field::check("dryRun", "Only show the counts and the conflicts", true),
        ])
}

fn restore_rows(visit: &Visit) -> Call {
    call("POST /v1/tenants/{tenant}/restore-rows", &[visit.parameter("tenant")])
}

async fn put_rows_back(visit: &Visit, form: Filled) -> Result<Done> {
    let report: RowReport = match visit.change(&restore_rows(visit), &form.body).await? {
        Changed::Done(report) => serde_json::from_value(report).map_err(Error::internal)?,
        Changed::Job(job) => {
            let notice = "This takes a while. It goes on as this job, whose output will have the counts.".to_owned();
            return Ok(Done::Go { to: format!("/jobs/{}", job.text("id")), notice });
        }
    };
    let row = |table: &TableRows| {
        let conflicts: Cell = table.conflicts.iter().map(|conflict| note(conflict.describe())).collect();
        [code(&table.table), text(table.missing.to_string()), text(table.left_out.to_string()) + conflicts]
    };
    let lacking: Vec<_> = report.tables.iter().filter(|table| table.missing > 0).map(row).collect();
    let lacking = (!lacking.is_empty()).then(|| Block::table(["Table", "Missing", "Left out"], lacking));
    let uncovered = report.not_covered.iter().map(|each| [code(&each.table), text(&each.reason)]);
    let uncovered = (!report.not_covered.is_empty()).then(|| Block::table(["Not covered", "Why"], uncovered));
    let warnings = (!report.warnings.is_empty()).then(|| Block::Text(report.warnings.iter().map(note).collect()));
    Ok(Done::Beside(Card::new("Lost rows", &report.summary()).with(lacking).with(uncovered).with(warnings)))
}
