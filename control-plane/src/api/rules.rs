//! Which operator may call which route. A route with no rule is open to nobody.

use axum::http::Method;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A part of running the platform that can be delegated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Power {
    /// Everything, including clusters, tokens, operators and tenants' data
    All,
    /// Create, change and delete tenants, and set their features, sites and shares
    Tenants,
    /// Users, members and roles
    Users,
    /// Rollouts and drift checks
    Migrations,
    /// Make, verify and restore backups
    Backups,
    /// Act as a tenant or one of its members
    ViewAs,
    /// Read the whole catalog and the audit log
    ReadOnly,
}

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
