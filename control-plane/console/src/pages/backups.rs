//! The fleet's backup status and schedule.

use std::sync::Arc;

use super::{archives, parts::*};
use crate::cell::{Tone, ago, badge, figure, link, note, status, text};

/// The fleet's backup summary, or `None` if there is no store.
pub async fn standing(visit: &Visit) -> Result<Option<Arc<Value>>> {
    if !visit.app().workflows.stores.are_set() {
        return Ok(None);
    }
    visit.recent(call("GET /v1/backup-summary", &[])).await.map(Some)
}

pub fn no_store() -> Card {
    let advice = "Start the server with `TENANTRY_BACKUP_URL` set to `s3://bucket/prefix` or `file:///folder`.";
    lack("There is no backup store", advice)
}

/// A tenant's schedule, or with the empty text the fleet's.
pub async fn schedule(visit: &Visit, tenant: &str) -> Result<Card> {
    let policy = visit.get(call("GET /v1/backup-policy", &[]).with("tenant", tenant)).await?;
    let change = || call("PATCH /v1/backup-policy", &[]).with("tenant", tenant);
    let keep = |key, label| Field::number(key, label).value(policy.typed(key));
    let edit = Form::new("Change", change(), "The schedule is set.")
        .about("Schedule and retention", "Backups that it no longer keeps are removed.")
        .ask([
            Field::line("cron", "Schedule")
                .value(policy.field("cron").as_str().unwrap_or("off"))
                .required()
                .hint("Such as `0 3 * * *`, or `off`."),
            Field::line("timeZone", "Time zone").value(policy.text("timeZone")),
            keep("keepHours", "Keep all backups for this many hours"),
            keep("keepDaily", "Then one a day, for this many days"),
            keep("keepWeekly", "Then one a week, for this many weeks"),
            keep("keepMonthly", "Then one a month, for this many months"),
        ]);
    let reset = Form::new("Follow the fleet", change(), "It follows the fleet's schedule.")
        .about("Follow the fleet", "Backups that the fleet's retention does not keep are then removed.")
        .given(json!({ "reset": true }));
    let [hours, daily, weekly, monthly] =
        ["keepHours", "keepDaily", "keepWeekly", "keepMonthly"].map(|key| policy.number(key));
    let cron = code(policy.text("cron")) + text(format!(" in {}", policy.text("timeZone")));
    let facts = Block::facts([
        ("Schedule", cron.when(policy.has("cron")).or("None, so backups are made only on request")),
        ("Next", time(policy.text("nextAt"))),
        ("Kept", text(format!("All for {hours} hours, then {daily} daily, {weekly} weekly and {monthly} monthly"))),
    ]);
    let reset = if tenant.is_empty() { Cell::default() } else { visit.button(reset) };
    Ok(Card::new("Schedule and retention", "").action(reset + visit.button(edit)).with(facts))
}

pub async fn overview(visit: &Visit) -> Result<Page> {
    let page = Page::new("Backups", "");
    let Some(standing) = standing(visit).await? else { return Ok(page.card(no_store())) };
    let rows = standing.items("worst").iter().map(|tenant| {
        let slug = tenant.text("slug");
        let damage = badge("damaged", Tone::Bad) + note(tenant.text("verifyError"));
        [
            link(format!("/tenants/{slug}/backups"), slug),
            ago(tenant.text("lastBackupAt")).or("Never"),
            ago(tenant.text("verifiedAt")).or("Never"),
            status("overdue").when(tenant.is("overdue")) + damage.when(tenant.has("verifyError")),
        ]
    });
    let table = Block::table(["Tenant", "Last backup", "Last proved to restore", "Trouble"], rows)
        .or("There are no tenants yet", "Set the schedule now, and each new tenant follows it.");
    let of_all = || text(format!("of {}", counted(standing.number("tenants"), "tenant")));
    let order = "Those that are worst off. `tenantry backup status` lists all.";
    Ok(page
        .live(5)
        .figure("Backed up", figure(standing.number("backedUp")), of_all())
        .figure("Proved to restore", figure(standing.number("verified")), of_all())
        .figure("Overdue or damaged", figure(standing.number("troubled")), of_all())
        .card(schedule(visit, "").await?)
        .card(archives::overview(&archives::all(visit).await?))
        .card(Card::new("Tenants", order).with(table)))
}
