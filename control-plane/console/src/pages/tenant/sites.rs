//! A tenant's sites.

use super::{super::parts::*, on, open};

const SET: &str = "PUT /v1/tenants/{tenant}/sites/{site}";

fn fields(site: &Value) -> [Field; 5] {
    let optional = |key, label| Field::line(key, label).value(site.text(key)).clearable();
    [
        Field::line("name", "Name").value(site.text("name")),
        optional("code", "Code"),
        optional("location", "Location"),
        optional("timeZone", "Time zone").hint("Such as `Europe/Riga`."),
        Field::check("active", "Active", site.is_null() || site.is("active")),
    ]
}

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let row = |site: &Value| {
        let (slug, names) = (site.text("slug"), [tenant.text("id"), site.text("slug")]);
        let edit = Form::new("Change", call(SET, &names), "The site is changed.").about(format!("Change {slug}"), "");
        let remove =
            Form::new("Remove", call("DELETE /v1/tenants/{tenant}/sites/{site}", &names), "The site is removed.")
                .about(
                    format!("Remove {slug}"),
                    "Members lose their access to it. Its rows stay in the tenant's tables.",
                )
                .confirm(slug);
        [
            text(site.text("name")) + note(slug),
            code(site.text("code")),
            text(site.text("location")) + note(site.text("timeZone")),
            status(if site.is("active") { "active" } else { "inactive" }),
            visit.button(edit.ask(fields(site))) + visit.button(remove),
        ]
    };
    let add = Form::new("Add a site", on(&tenant, SET), "The site is set.")
        .about("Add a site", "If there is one of this name, it is changed.")
        .ask([Field::line("site", "Slug").required()]);
    let sites = visit.all(on(&tenant, "GET /v1/tenants/{tenant}/sites")).await?;
    let table = Block::table(["Site", "Code", "Location", "Status", ""], sites.iter().map(row))
        .or("It has no sites", "Add one for each branch or plant, if its members should see only their own.");
    Ok(page.card(
        Card::new("Sites", "")
            .action(visit.button(add.primary().ask(fields(&Value::Null).map(Field::if_changed))))
            .with(table),
    ))
}
