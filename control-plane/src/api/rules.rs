//! Which operator may call which route. A route with no rule is open to nobody.

use axum::http::Method;
use tenantry_api_types::operators::Power;

const ANY: &[Power] =
    &[Power::Tenants, Power::Users, Power::Migrations, Power::Backups, Power::ViewAs, Power::ReadOnly];

/// The powers, besides [`Power::All`], of which a route needs one.
pub(super) fn powers_for(method: &Method, tag: &str, operation: &str) -> Option<&'static [Power]> {
    use Power::*;
    Some(match (tag, method == Method::GET) {
        // These hand out tenants' data or the way to it, reach other databases, or cannot be undone from a backup.
        _ if matches!(operation, "tenant_url" | "export_tenant" | "erase_tenant" | "recover") => &[],
        ("tenants" | "organizations" | "clusters" | "fleet" | "jobs" | "migrations" | "backups" | "roles", true) => ANY,
        ("people", true) => &[Users, ViewAs, ReadOnly],
        ("tokens" | "operators" | "audit" | "webhooks", true) => &[ReadOnly],
        ("tenants" | "organizations", false) => &[Tenants],
        ("people" | "roles", false) => &[Users],
        ("migrations", false) => &[Migrations],
        ("fleet", false) if operation == "check_drift" => &[Migrations],
        ("backups", false) => &[Backups],
        ("view-as", _) => &[ViewAs],
        ("clusters" | "fleet" | "jobs" | "tokens" | "operators" | "webhooks" | "intake", _) => &[],
        _ => return None,
    })
}
