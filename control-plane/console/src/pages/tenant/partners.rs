//! A tenant's clients, suppliers and shares.

use super::{super::parts::*, on, open};
use crate::cell::{code, note, tenant_link, text, time};

pub async fn page(visit: &Visit) -> Result<Page> {
    let (tenant, page) = open(visit).await?;
    Ok(page.card(relationships(visit, &tenant).await?).card(shares(visit, &tenant).await?))
}

async fn relationships(visit: &Visit, tenant: &Value) -> Result<Card> {
    let row = |other: &Value| {
        let slug = other.text("slug");
        let kind = other.text("kind");
        let (seller, buyer) = match other.text("side") {
            "client" => (tenant.text("id"), other.text("tenantId")),
            _ => (other.text("tenantId"), tenant.text("id")),
        };
        let end = call("DELETE /v1/tenants/{tenant}/clients/{buyer}/{kind}", &[seller, buyer, kind]);
        let end = Form::new("Remove", end, "The relationship is removed.")
            .about(format!("Remove the relationship with {slug}"), "");
        [
            tenant_link(slug) + note(other.text("name")),
            text(other.text("side")),
            code(kind),
            visit.button(end.confirm(slug)),
        ]
    };
    let add = Form::new(
        "Add a client",
        on(tenant, "PUT /v1/tenants/{tenant}/clients/{buyer}/{kind}"),
        "The client is added.",
    );
    let add = add.ask([
        Field::line("buyer", "Client's slug").required(),
        Field::line("kind", "Kind").required().hint("A word of your own, such as `wholesale`."),
    ]);
    let all = visit.all(on(tenant, "GET /v1/tenants/{tenant}/relationships")).await?;
    let table = Block::table(["Tenant", "Is its", "Kind", ""], all.iter().map(row))
        .or("It has no clients or suppliers", "Add a client here, or add this one on its supplier's page.");
    Ok(Card::new("Relationships", "They give no access by themselves.").action(visit.button(add)).with(table))
}

async fn shares(visit: &Visit, tenant: &Value) -> Result<Card> {
    let row = |share: &Value| {
        let feature = share.text("feature");
        let guest = share.text("with");
        let end = call(
            "DELETE /v1/tenants/{tenant}/shares/{with}/{feature}",
            &[share.text("tenantId"), share.text("withId"), feature],
        );
        let end =
            Form::new("Remove", end, "The share has ended.").about(format!("Stop sharing {feature} with {guest}"), "");
        let until = time(share.text("expiresAt")).or("No end");
        [
            tenant_link(share.text("tenant")),
            tenant_link(guest),
            code(feature),
            text(share.text("level")),
            until,
            visit.button(end.confirm(guest)),
        ]
    };
    let add =
        Form::new("Share a feature", on(tenant, "PUT /v1/tenants/{tenant}/shares/{with}/{feature}"), "It is shared.");
    let add = add
        .about("Share a feature", "If they have this share already, its level and its last day are replaced.")
        .ask([
            Field::line("with", "With the tenant").required(),
            Field::line("feature", "Feature").required().hint("Such as `inventory`."),
            Field::one_of("level", "Level", ["view", "edit"]),
            Field::new("expiresAt", "Last day, in UTC", Kind::LastDay),
        ]);
    let all = visit.all(on(tenant, "GET /v1/tenants/{tenant}/shares")).await?;
    let table = Block::table(["Owner", "Guest", "Feature", "Level", "Until", ""], all.iter().map(row))
        .or("Nothing is shared", "Share a feature to let another tenant's members see or edit it here.");
    Ok(Card::new("Shares", "Each use goes into both tenants' audit logs.").action(visit.button(add)).with(table))
}
