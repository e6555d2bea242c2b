//! Roles, tenant types and the list of permissions.

use super::parts::*;
use crate::cell::{link, tags};

pub const PATTERN_HINT: &str = "Apart by spaces, such as `orders.view shipments.* *.view`.";

pub async fn list(visit: &Visit) -> Result<Page> {
    Ok(Page::new("Roles and types", "Keep them in git with `tenantry apply`, if you prefer.")
        .card(roles(visit).await?)
        .card(types(visit).await?)
        .card(permissions(visit).await?))
}

/// Buttons to change and to remove something that has a name.
fn buttons(visit: &Visit, edit: Form, remove: &'static str, name: &str, consequence: &str) -> Cell {
    let remove =
        Form::new("Remove", call(remove, &[name]), "It is removed.").about(format!("Remove {name}"), consequence);
    visit.button(edit.about(format!("Change {name}"), "")) + visit.button(remove.confirm(name))
}

async fn roles(visit: &Visit) -> Result<Card> {
    const SET: &str = "PUT /v1/roles/{name}";
    let fields = |role: &Value| {
        [
            Field::words("patterns", "Permissions", &role.texts("patterns")).required().hint(PATTERN_HINT),
            Field::line("code", "Code").value(role.text("code")).clearable(),
        ]
    };
    let row = |role: &Value| {
        let name = role.text("name");
        let edit = Form::new("Change", call(SET, &[name]), "The role is changed.").ask(fields(role));
        let buttons = match role.is("builtIn") {
            true => visit.button(edit.about(format!("Change {name}"), "")),
            false => buttons(visit, edit, "DELETE /v1/roles/{name}", name, "This is refused while any member has it."),
        };
        [
            text(name) + note("Built in").when(role.is("builtIn")),
            code(role.text("code")),
            tags(role.texts("patterns")),
            buttons,
        ]
    };
    let add = Form::new("Add a role", call(SET, &[]), "The role is set.")
        .about("Add a role", "If there is one of this name, it is changed.")
        .ask([Field::line("name", "Name").required()]);
    let roles = visit.all(call("GET /v1/roles", &[])).await?;
    Ok(Card::new("Roles", "What a member may do, within the features of their tenant.")
        .action(visit.button(add.ask(fields(&Value::Null).map(Field::if_changed))))
        .with(Block::table(["Role", "Code", "Permissions", ""], roles.iter().map(row))))
}

async fn types(visit: &Visit) -> Result<Card> {
    const SET: &str = "PUT /v1/types/{name}";
    let features = |features: &[&str]| Field::words("features", "Default features", features).hint(PATTERN_HINT);
    let row = |kind: &Value| {
        let name = kind.text("name");
        let defaults = kind.texts("features");
        let edit = Form::new("Change", call(SET, &[name]), "The type is changed.").ask([features(&defaults)]);
        let buttons = buttons(visit, edit, "DELETE /v1/types/{name}", name, "Its tenants keep their features.");
        [link(address("/tenants", &[("type", name)]), name), tags(defaults), buttons]
    };
    let add = Form::new("Add a type", call(SET, &[]), "The type is set.")
        .about("Add a type", "If there is one of this name, it is changed.");
    let types = visit.all(call("GET /v1/types", &[])).await?;
    let table = Block::table(["Type", "Default features", ""], types.iter().map(row))
        .or("There are no types", "Add one for each kind of customer, such as `producer`.");
    Ok(Card::new("Tenant types", "A tenant starts with the features of its types.")
        .action(visit.button(add.ask([Field::line("name", "Name").required(), features(&[])])))
        .with(table))
}

async fn permissions(visit: &Visit) -> Result<Card> {
    const SET: &str = "PUT /v1/permissions/{code}";
    let fields = |permission: &Value| {
        let texts = [("name", "Name"), ("category", "Category"), ("description", "Description")];
        texts.map(|(key, label)| Field::line(key, label).value(permission.text(key)))
    };
    let row = |permission: &Value| {
        let name = permission.text("code");
        let edit = Form::new("Change", call(SET, &[name]), "The permission is changed.").ask(fields(permission));
        let buttons =
            buttons(visit, edit, "DELETE /v1/permissions/{code}", name, "Roles and grants that name it stay.");
        let meaning = text(permission.text("name")) + note(permission.text("description"));
        [code(name), meaning, text(permission.text("category")), buttons]
    };
    let add =
        Form::new("Add a permission", call(SET, &[]), "The permission is listed.")
            .ask([Field::line("code", "Code").required().hint("A feature and an action, such as `orders.approve`.")]);
    let permissions = visit.all(call("GET /v1/permissions", &[])).await?;
    let table = Block::table(["Permission", "Name", "Category", ""], permissions.iter().map(row))
        .or("No permission is listed", "Tables have theirs already. List those that only your application checks.");
    Ok(Card::new("Permissions", "What wildcards expand to, in a tenant's matrix.")
        .action(visit.button(add.ask(fields(&Value::Null))))
        .with(table))
}
