//! The list of tenants.

use super::{clusters, onboard, parts::*, tenant};
use crate::cell::{Tone, ago, link_button, note, tags, tenant_link, text};

const FILTERS: [&str; 8] = ["search", "status", "isolation", "cluster", "version", "label", "type", "region"];

pub async fn list(visit: &Visit) -> Result<Page> {
    let tenants = visit.list(call("GET /v1/tenants", &[]), &FILTERS).await?;
    let clusters = clusters::all(visit).await?;
    let statuses = ["active", "suspended", "pending", "rejected", "provisioning", "deleted"];
    let filter = visit.filter([
        Field::new("search", "Slug, name or code", Kind::Line("search", "off")),
        Field::maybe_one_of("status", "Status", "Any", statuses),
        Field::maybe_one_of("isolation", "Isolation", "Any", ISOLATIONS),
        Field::maybe_one_of("cluster", "Cluster", "Any", column(items(&clusters), "name")),
        Field::line("version", "Version"),
        Field::line("label", "Label"),
    ]);
    let row = |tenant: &Value| {
        [
            tenant_link(tenant.text("slug")) + note(tenant.text("name")).when(tenant["name"] != tenant["slug"]),
            tenant::badges(tenant),
            text(tenant.text("isolation")),
            text(tenant.text("cluster")) + note(tenant.text("region")),
            text(tenant.text("version")),
            tags(tenant.texts("labels")),
            ago(tenant.text("createdAt")),
        ]
    };
    let header = ["Tenant", "Status", "Isolation", "Cluster", "Version", "Labels", "Created"];
    let table = match (Block::table(header, tenants.items.iter().map(row)), visit.is_filtered()) {
        (table, true) => table.or("No tenant matches", "Search for less, or clear a filter."),
        (table, false) => table.or("There are no tenants yet", "Onboard one, or import many from a file."),
    };
    Ok(Page::new("Tenants", "")
        .action(link_button("/import", "Import a file", Tone::Plain).when(visit.may(&onboard::create())))
        .action(onboard::button(visit))
        .card(Card::default().with(filter).with(table).with(visit.pager(&tenants))))
}
