//! A tenant's backups, and restoring one.

use tenantry_api_types::words;

use super::{super::parts::*, home, is_ready, on, open};
use crate::{cell::Cell, pages::backups};

const MAX_SHOWN: usize = 100;

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    if !visit.app().workflows.stores.are_set() {
        return Ok(page.card(backups::no_store()));
    }
    let all = visit.all(on(&tenant, "GET /v1/tenants/{tenant}/backups")).await?;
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
        .card(backups::schedule(visit, tenant.text("id")).await?))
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
        Form::new("Restore", restore(), "The backup is restored.")
            .about(format!("Restore {slug} to {made}"), "Its data is replaced. What it holds now is backed up first.")
            .confirm(slug),
    ];
    forms.into_iter().map(|form| visit.button(form.given(json!({ "backup": backup["id"] })))).collect()
}
