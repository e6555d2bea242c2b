//! Tenants and people who wait to be let in.

use super::{parts::*, tenant::members};
use crate::cell::Cell;

/// The tenants, and the members if the operator may see them.
pub async fn waiting(visit: &Visit) -> Result<(Vec<Value>, Vec<Value>)> {
    let tenants = visit.all(call("GET /v1/tenants", &[]).with("status", "pending").with("limit", 1000)).await?;
    let members = call("GET /v1/waiting-members", &[]);
    Ok((tenants, if visit.may(&members) { visit.all(members).await? } else { Vec::new() }))
}

pub fn decide(visit: &Visit, tenant: &Value) -> Cell {
    let id = tenant.text("id");
    let slug = tenant.text("slug");
    let approve =
        Form::new("Approve", call("POST /v1/tenants/{tenant}/approve", &[id]), format!("{slug} is approved."));
    let reject = Form::new("Reject", call("POST /v1/tenants/{tenant}/reject", &[id]), format!("{slug} is rejected."))
        .about(format!("Reject {slug}"), "It keeps its slug, and can still be approved later.")
        .ask([Field::line("reason", "Reason").required()]);
    visit.button(reject).when(tenant["status"] == "pending") + visit.button(approve.primary())
}

pub async fn list(visit: &Visit) -> Result<Page> {
    let (tenants, people) = waiting(visit).await?;
    let tenants = tenants.iter().map(|tenant| {
        let name = tenant_link(tenant.text("slug")) + note(tenant.text("name"));
        [
            name,
            text(tenant.text("kind")),
            tags(tenant.texts("types")),
            ago(tenant.text("createdAt")),
            decide(visit, tenant),
        ]
    });
    let people = people.iter().map(|member| {
        let buttons = visit.button(members::remove(member, "Turn down")) + visit.button(members::approve(member));
        [members::name(member), tenant_link(member.text("tenant")), ago(member.text("createdAt")), buttons]
    });
    let tenants = Block::table(["Tenant", "Kind", "Types", "Asked", ""], tenants)
        .or("No tenant is waiting", "One that is onboarded with “Wait for approval” appears here.");
    let people = Block::table(["User", "Tenant", "Asked", ""], people)
        .or("Nobody is waiting", "Those who register with a tenant's code appear here.");
    let may_see_people = visit.may(&call("GET /v1/waiting-members", &[]));
    Ok(Page::new("Approvals", "")
        .live(5)
        .card(Card::new("Tenants", "Approval gives a tenant its storage.").with(tenants))
        .card(may_see_people.then(|| Card::new("Users", "A tenant's own admins can approve them too.").with(people))))
}
