//! Who may do what in a tenant, and why.

use std::collections::BTreeSet;

use super::{super::parts::*, on, open};

const MEMBERS_AT_ONCE: usize = 5;
const MAX_PERMISSIONS: usize = 400;

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    let members = visit.list_by(MEMBERS_AT_ONCE, on(&tenant, "GET /v1/tenants/{tenant}/members")).await?;
    let matrix =
        matrix(visit, &members.items).await?.or("There is nothing to show", "Add a member, or search for less.");
    let filter = visit.filter([Field::new("search", "Permission", Kind::Line("search", "off"))]);
    let meaning =
        format!("As routers decide it, for {MEMBERS_AT_ONCE} members a page and {MAX_PERMISSIONS} permissions.");
    Ok(page.card(Card::new("Permissions", &meaning).with(filter).with(matrix).with(visit.pager(&members))))
}

fn explain(member: &Value) -> Call {
    call("GET /v1/tenants/{tenant}/members/{user}/permissions", &[member.text("tenant"), member.text("userId")])
}

/// A row for each permission, and a column for each member.
pub async fn matrix(visit: &Visit, members: &[Value]) -> Result<Block> {
    let mut columns = Vec::new();
    for member in members {
        columns.push(visit.all(explain(member)).await?);
    }
    let search = visit.query("search").to_lowercase();
    let permissions: BTreeSet<_> = columns.iter().flat_map(|verdicts| column(verdicts, "permission")).collect();
    let mut rows = Vec::new();
    for permission in permissions.into_iter().filter(|permission| permission.contains(&search)).take(MAX_PERMISSIONS) {
        let mut row = vec![code(permission)];
        for (member, verdicts) in members.iter().zip(&columns) {
            // One that only another member's grant names is not in this one's list.
            let verdict = match verdicts.iter().find(|verdict| verdict["permission"] == permission) {
                Some(verdict) => verdict.clone(),
                None => visit.get(explain(member).with("permission", permission)).await?[0].take(),
            };
            row.push(
                status(if verdict.is("allowed") { "allowed" } else { "no" }) + note(sentence(verdict.text("why"))),
            );
        }
        rows.push(row);
    }
    Ok(Block::Table(["Permission"].into_iter().chain(column(members, "email")).map(str::to_owned).collect(), rows))
}
