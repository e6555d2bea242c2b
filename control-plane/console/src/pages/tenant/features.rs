//! A tenant's features and API tokens.

use super::{super::parts::*, on, open, settings::changes};
use crate::pages::roles::PATTERN_HINT;

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let held = if tenant.has("features") { tenant.texts("features") } else { vec!["*"] };
    let set = Form::new("Change", on(&tenant, "PUT /v1/tenants/{tenant}/features"), "Its features are set.")
        .about("Features", "Its members lose at once whatever these do not cover.")
        .ask([Field::words("features", "Features", &held).hint(PATTERN_HINT)]);
    let defaults = if tenant.items("types").is_empty() { "every feature" } else { "the default features of its types" };
    let reset = Form::new("Reset", on(&tenant, "DELETE /v1/tenants/{tenant}/features"), format!("It has {defaults}."))
        .about("Reset its features", &format!("It then has {defaults}, in place of these."));
    let retyping = match tenant.has("features") {
        true => "A new type brings its default features. Removing one takes none away.",
        false => "It has every feature now. With a type, it has only that type's default features.",
    };
    let features = tags(tenant.texts("features")).or(if tenant.has("features") { "None" } else { "Every feature" });
    let types = visit.all(call("GET /v1/types", &[])).await?;
    let retype = Form::new("Change types", on(&tenant, "PATCH /v1/tenants/{tenant}"), "Its types are set.")
        .about("Types", retyping)
        .ask([Field::several_of("types", "Types", column(&types, "name")).chosen(tenant.texts("types"))])
        .reshape(changes(&tenant, "types", ["addTypes", "removeTypes"]));
    let card = Card::new("Features", "No member can have a permission outside them.")
        .action(visit.button(retype).when(!types.is_empty()) + visit.button(reset).when(tenant.has("features")))
        .action(visit.button(set))
        .with(Block::facts([("Features", features), ("Types", tags(tenant.texts("types")).or("None"))]));
    let list = on(&tenant, "GET /v1/tenants/{tenant}/api-tokens");
    Ok(page.card(card).card(if visit.may(&list) {
        Some(tokens(visit, &tenant, &visit.all(list).await?))
    } else {
        None
    }))
}

fn tokens(visit: &Visit, tenant: &Value, tokens: &[Value]) -> Card {
    let row = |token: &Value| {
        let name = token.text("name");
        let revoke = call("DELETE /v1/tenants/{tenant}/api-tokens/{name}", &[tenant.text("id"), name]);
        let revoke = Form::new("Revoke", revoke, "The token is revoked.")
            .about(format!("Revoke {name}"), "It stops working at once.");
        [
            text(name),
            tags(token.texts("patterns")),
            time(token.text("expiresAt")).or("Never"),
            visit.button(revoke.confirm(name)),
        ]
    };
    let create = Form::new("Make a token", on(tenant, "POST /v1/tenants/{tenant}/api-tokens"), "The token is made");
    let create = create.then(Then::Reveal("token")).ask([
        Field::line("name", "Name").required(),
        Field::words("patterns", "Permissions", &[]).required().hint(PATTERN_HINT),
        Field::new("expiresAt", "Last day, in UTC", Kind::LastDay),
    ]);
    let table = Block::table(["Token", "Permissions", "Expires", ""], tokens.iter().map(row))
        .or("It has no API tokens", "Make one for each program that works in this tenant with no user.");
    Card::new("API tokens", "").action(visit.button(create)).with(table)
}
