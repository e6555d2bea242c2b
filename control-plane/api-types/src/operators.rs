//! Operators and their powers.

use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::Secret;
use utoipa::ToSchema;

use crate::choice::Choice;

/// A part of running the platform that can be delegated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Power {
    All,
    Tenants,
    Users,
    Migrations,
    Backups,
    ViewAs,
    ReadOnly,
}

impl Choice for Power {
    const ALL: &[(Self, &str)] = &[
        (Self::All, "Everything, including clusters, tokens, operators and tenants' data"),
        (Self::Tenants, "Create, change and delete tenants, and set their features, sites and shares"),
        (Self::Users, "Users, members and roles"),
        (Self::Migrations, "Rollouts and drift checks"),
        (Self::Backups, "Make, verify and restore backups"),
        (Self::ViewAs, "Act as a tenant or one of its members"),
        (Self::ReadOnly, "Read the whole catalog and the audit log"),
    ];
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewOperator {
    pub email: String,
    pub powers: Vec<Power>,
    /// For the console.
    #[schema(value_type = Option<String>)]
    pub password: Option<Secret>,
}

/// What is absent stays as it is.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct OperatorChange {
    pub powers: Option<Vec<Power>>,
    #[schema(value_type = Option<String>)]
    pub password: Option<Secret>,
    /// Replace their token, and show the new one.
    pub new_token: bool,
    /// Turn their TOTP off, such as after a phone is lost.
    pub reset_totp: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ConsoleLink {
    /// To put after the admin listener's address.
    #[schema(value_type = String)]
    pub path: Secret,
}

/// Whether a browser would drop the session's cookie at this address.
pub fn lacks_tls(address: &str) -> bool {
    let url = url::Url::parse(address).ok();
    !url.is_some_and(|url| {
        url.scheme() == "https" || matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"))
    })
}
