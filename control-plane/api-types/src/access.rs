//! Changes to permissions, roles, shares and sites.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::choice::Choice;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PermissionText {
    /// What people call it
    pub name: Option<String>,
    /// What it allows
    pub description: Option<String>,
    /// The group that it is shown in
    pub category: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleChange {
    /// Such as orders.*, *.view or orders.edit
    pub patterns: Vec<String>,
    /// A short code that also names it; empty removes it
    pub code: Option<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum ShareLevel {
    View,
    Edit,
}

impl Choice for ShareLevel {
    const ALL: &[(Self, &str)] = &[(Self::View, ""), (Self::Edit, "Also create and edit, but not delete")];
}

/// What is absent stays as it is, and an empty text is removed.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct SiteChange {
    /// Its name for people [default: the slug]
    pub name: Option<String>,
    /// A short code, unique in the tenant
    pub code: Option<String>,
    /// Where it is
    pub location: Option<String>,
    /// Such as Europe/Riga
    pub time_zone: Option<String>,
    /// A JSON object of your own
    #[schema(value_type = Option<Object>)]
    pub settings: Option<Map<String, Value>>,
    /// Nobody can choose a site that is not active
    pub active: Option<bool>,
}
