//! A tenant's members.

use super::{super::parts::*, on, open, permissions, view_as};
use crate::{cell::text, pages::roles::PATTERN_HINT};

const SET: &str = "PUT /v1/tenants/{tenant}/members/{user}";
const RANKS: [&str; 3] = ["member", "admin", "owner"];
const NEW_OWNER: &str = "A new owner makes the old one an admin.";
const STATUSES: [&str; 4] = ["approved", "pending", "invited", "disabled"];

fn about(member: &Value, route: &'static str) -> Call {
    call(route, &[member.text("tenant"), member.text("userId")])
}

pub fn name(member: &Value) -> Cell {
    let to = format!("/tenants/{}/members/{}", member.text("tenant"), member.text("userId"));
    link(to, member.text("email")) + note(member.text("name"))
}

pub fn approve(member: &Value) -> Form {
    let notice = format!("{} is approved.", member.text("email"));
    Form::new("Approve", about(member, SET), notice).given(json!({ "status": "approved" })).primary()
}

pub fn remove(member: &Value, label: &str) -> Form {
    let email = member.text("email");
    let slug = member.text("tenant");
    Form::new(label, about(member, "DELETE /v1/tenants/{tenant}/members/{user}"), format!("{email} is removed."))
        .about(format!("Remove {email} from {slug}"), "They are signed out of it, and keep their account.")
        .confirm(slug)
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let members = visit.list(on(&tenant, "GET /v1/tenants/{tenant}/members"), &["status"]).await?;
    let roles = visit.all(call("GET /v1/roles", &[])).await?;
    let how = [("invited", "Invite them by mail"), ("approved", "Let in a user who exists already")];
    let add =
        Form::new("Add a member", on(&tenant, SET).with("onlyNew", true), "The member is added.").primary().ask([
            Field::email("user", "Email").required(),
            Field::new("status", "How", Kind::One(how.map(|(value, name)| (value.to_owned(), name.to_owned())).into())),
            Field::one_of("rank", "Rank", RANKS).value("member").if_changed().hint(NEW_OWNER),
            Field::several_of("roles", "Roles", column(&roles, "name")).if_changed(),
        ]);
    let row = |member: &Value| {
        let button = match member.text("status") {
            "pending" => visit.button(approve(member)),
            "approved" if tenant["status"] == "active" => visit.button(view_as(&tenant, Some(member.text("email")))),
            _ => Cell::default(),
        };
        let sites = tags(column(member.items("sites"), "site"));
        [
            name(member),
            text(member.text("rank")),
            status(member.text("status")),
            tags(member.texts("roles")),
            sites,
            button,
        ]
    };
    let table = Block::table(["Member", "Rank", "Status", "Roles", "Sites", ""], members.items.iter().map(row))
        .or("There is no such member", "Add one, or let people register with the tenant's code.");
    let filter = visit.filter([Field::maybe_one_of("status", "Status", "Any", STATUSES)]);
    Ok(page
        .card(Card::new("Members", "").action(visit.button(add)).with(filter).with(table).with(visit.pager(&members))))
}

/// The form has a level for each site, and one default.
fn gather_sites(body: &mut Value) {
    let levels = take(body, "sites");
    let default = take(body, "defaultSite");
    let access =
        |(site, level): (&String, &Value)| json!({ "site": site, "level": level, "default": default == *site });
    body["sites"] = levels.as_object().into_iter().flatten().map(access).collect();
}

pub async fn one(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let member = visit
        .get(call("GET /v1/tenants/{tenant}/members/{user}", &[tenant.text("id"), visit.parameter("user")]))
        .await?;
    let roles = visit.all(call("GET /v1/roles", &[])).await?;
    let (sites, held) = (visit.all(on(&tenant, "GET /v1/tenants/{tenant}/sites")).await?, member.items("sites"));
    let level = |site: &Value| {
        let slug = site.text("slug");
        let label = format!("At the site {}", site.text("name"));
        let level = held.iter().find(|access| access["site"] == slug).map(|access| access.text("level"));
        Field::maybe_one_of(&format!("sites.{slug}"), &label, "No access", ["standard", "manager", "admin"])
            .chosen(level)
    };
    let default = Field::maybe_one_of("defaultSite", "Default site", "None", column(&sites, "slug"))
        .hint("One that they have access to. Owners and admins enter every site.")
        .chosen(held.iter().filter(|access| access.is("default")).map(|access| access.text("site")));
    let edit = Form::new("Save", about(&member, SET), "The member is changed.")
        .reshape(gather_sites)
        .ask([
            Field::one_of("rank", "Rank", RANKS).value(member.text("rank")).hint(NEW_OWNER),
            Field::one_of("status", "Status", STATUSES).value(member.text("status")).if_changed(),
            Field::several_of("roles", "Roles", column(&roles, "name")).chosen(member.texts("roles")),
            Field::words("grants", "Also granted", &member.texts("grants")).hint(PATTERN_HINT),
            Field::words("denials", "Denied", &member.texts("denials")).hint("A denial wins over roles and grants."),
        ])
        .ask(sites.iter().map(level).chain((!sites.is_empty()).then_some(default)));
    let remove =
        remove(&member, "Remove").then(Then::Go(|member| format!("/tenants/{}/members", member.text("tenant"))));
    let card = Card { note: text(member.text("name")), ..Card::new(member.text("email"), "") };
    Ok(page
        .card(card.action(visit.button(remove)).with(visit.inline(edit)))
        .card(Card::new("What they may do", "").with(permissions::matrix(visit, std::slice::from_ref(&member)).await?)))
}
