//! The card of the gateway's clients, for the fleet or for one tenant.

use super::parts::*;

fn cause(reason: &str) -> &str {
    match reason {
        "advisory_lock" => "An advisory lock",
        "cursor" => "A cursor WITH HOLD",
        "listen" => "LISTEN",
        "prepare" => "PREPARE",
        "setting" => "A setting that cannot be carried",
        "temporary_table" => "A temporary table",
        other => other,
    }
}

/// `None` if no server has a gateway. An empty `slug` is the whole fleet.
pub(super) async fn card(visit: &Visit, slug: &str) -> Result<Option<Card>> {
    let status = visit.get(call("GET /v1/gateway", &[]).with("tenant", slug)).await?;
    let silent = status.number("silentServers");
    if status.number("servers") + silent == 0 {
        return Ok(None);
    }
    let count = |key| text(figure(status.number(key)));
    let facts = Block::facts([
        ("Clients", count("clients")),
        ("With a server connection", count("active")),
        ("Pinned", count("pinned")),
        ("Not counted", badge(&format!("{} did not answer", counted(silent, "server")), Tone::Warn).when(silent > 0)),
        ("URL", code(format!("tenantry tenant url {slug} --gateway")).when(!slug.is_empty())),
    ]);
    let row = |pins: &Value| {
        [tenant_link(pins.text("slug")), text(cause(pins.text("reason"))), text(figure(pins.number("clients")))]
    };
    let pins = status.items("pins");
    let pins = (!pins.is_empty()).then(|| Block::table(["Tenant", "Pinned by", "Clients"], pins.iter().map(row)));
    let note = "PostgreSQL clients now. A pinned one keeps its server connection between transactions.";
    Ok(Some(Card::new("Gateway", note).with(facts).with(pins)))
}
