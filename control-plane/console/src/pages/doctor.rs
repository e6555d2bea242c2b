//! What `tenantry doctor` finds.

use super::parts::*;

pub async fn checks(visit: &Visit) -> Result<Page> {
    let mut checks = visit.all(call("GET /v1/doctor", &[])).await?;
    checks.sort_by_key(|check| (check["verdict"] != "fault", check["verdict"] != "warning"));
    let row = |check: &Value| {
        let finding = text(sentence(check.text("message"))) + note(sentence(check.text("fix")).replace('`', ""));
        [text(check.text("part")), status(check.text("verdict")), finding]
    };
    Ok(Page::new("Doctor", "Settings, clusters, privileges, programs, stores and stray objects, as they are now.")
        .action(link_button("/doctor", "Check again", Tone::Plain))
        .card(Card::default().with(Block::table(["Part", "Verdict", "Finding, and its fix"], checks.iter().map(row)))))
}
