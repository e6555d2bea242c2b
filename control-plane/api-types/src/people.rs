//! Users and members.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tenantry_tenant_schema::Secret;
use utoipa::{IntoParams, ToSchema};

use crate::{choice::Choice, ids::AccountId};

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewUser {
    /// The id that they have elsewhere, and are to keep.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Uuid>)]
    pub id: Option<AccountId>,
    pub email: String,
    pub name: Option<String>,
    pub phone: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub profile: Option<Map<String, Value>>,
    #[schema(value_type = Option<String>)]
    pub password: Option<Secret>,
}

/// What is absent stays as it is, and an empty text is removed.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct UserChange {
    pub email: Option<String>,
    pub name: Option<String>,
    pub phone: Option<String>,
    #[schema(value_type = Option<Object>)]
    pub profile: Option<Map<String, Value>>,
    /// It ends their sessions.
    #[schema(value_type = Option<String>)]
    pub password: Option<Secret>,
    /// A disabled user enters no tenant.
    pub disabled: Option<bool>,
    /// Turn their TOTP off, such as after a phone is lost.
    pub reset_totp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum Rank {
    Member,
    Admin,
    Owner,
}

impl Choice for Rank {
    const ALL: &[(Self, &str)] = &[(Self::Member, ""), (Self::Admin, ""), (Self::Owner, "")];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum MemberStatus {
    Invited,
    Pending,
    Approved,
    Disabled,
}

impl Choice for MemberStatus {
    const ALL: &[(Self, &str)] =
        &[(Self::Invited, ""), (Self::Pending, ""), (Self::Approved, ""), (Self::Disabled, "")];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum SiteLevel {
    #[default]
    Standard,
    Manager,
    Admin,
}

impl Choice for SiteLevel {
    const ALL: &[(Self, &str)] = &[(Self::Standard, ""), (Self::Manager, ""), (Self::Admin, "")];
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SiteAccess {
    /// The site's slug.
    pub site: String,
    #[serde(default)]
    pub level: SiteLevel,
    #[serde(default)]
    pub default: bool,
}

/// `SLUG`, then `:LEVEL` and `:default` as needed.
impl std::str::FromStr for SiteAccess {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(':').map(str::trim);
        let mut access =
            Self { site: parts.next().unwrap_or_default().to_owned(), level: SiteLevel::Standard, default: false };
        for part in parts {
            match SiteLevel::named(part) {
                Some(level) => access.level = level,
                None if part.eq_ignore_ascii_case("default") => access.default = true,
                None => return Err("write a site as SLUG, SLUG:manager, SLUG:admin or SLUG:standard:default".into()),
            }
        }
        Ok(access)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// The tenant's slug.
    pub tenant: String,
    #[schema(value_type = Uuid)]
    pub user_id: AccountId,
    pub email: String,
    pub name: Option<String>,
    pub phone: Option<String>,
    pub rank: Rank,
    pub status: MemberStatus,
    pub roles: Vec<String>,
    pub grants: Vec<String>,
    pub denials: Vec<String>,
    #[cfg_attr(feature = "sqlx", sqlx(json))]
    pub sites: Vec<SiteAccess>,
    pub created_at: DateTime<Utc>,
    #[serde(skip)]
    pub awaits_consent: bool,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct MemberFilter {
    /// Only members with this status
    #[param(inline)]
    pub status: Option<MemberStatus>,
    /// Only members whose email or name has this text
    pub search: Option<String>,
}

impl From<Rank> for tenantry_protocol::Rank {
    fn from(rank: Rank) -> Self {
        match rank {
            Rank::Member => Self::Member,
            Rank::Admin => Self::Admin,
            Rank::Owner => Self::Owner,
        }
    }
}

/// What is absent stays as it is, and a list replaces the old one.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MemberChange {
    /// Making someone the owner makes the owner so far an admin.
    pub rank: Option<Rank>,
    /// `invited` sends an invitation.
    pub status: Option<MemberStatus>,
    /// Names or codes.
    pub roles: Option<Vec<String>>,
    pub grants: Option<Vec<String>>,
    pub denials: Option<Vec<String>>,
    pub sites: Option<Vec<SiteAccess>>,
    /// Make this the user's primary tenant. Only for operators.
    #[serde(default)]
    pub primary: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Person {
    /// The id that they have elsewhere, and are to keep.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Uuid>)]
    pub id: Option<AccountId>,
    pub email: String,
    pub name: Option<String>,
    pub phone: Option<String>,
    /// A tenant's slug or code, to make them a member of it.
    pub tenant: Option<String>,
    #[serde(default)]
    pub membership: MemberChange,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PeopleList {
    pub people: Vec<Person>,
    /// Only check it.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Imported {
    pub users_added: usize,
    pub members_added: usize,
    /// Indexes into the list, each with its fault. If there is any, nothing has changed.
    pub problems: Vec<(usize, String)>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_is_read_with_its_level_and_default_in_any_order_and_case() {
        let access = SiteAccess { site: "riga".into(), level: SiteLevel::Manager, default: true };
        assert_eq!("riga:Default: MANAGER".parse(), Ok(access));
        assert!("riga:boss".parse::<SiteAccess>().is_err());
    }
}
