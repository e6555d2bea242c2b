//! Tenants, and the requests that create, change and remove them.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use tenantry_migrations::Cause;
use tenantry_protocol::Pattern;
use tenantry_tenant_schema::{Isolation, Limits, TenantId};
use utoipa::{IntoParams, ToSchema};

use crate::choice::Choice;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum TenantKind {
    #[default]
    Organization,
    Person,
}

impl Choice for TenantKind {
    const ALL: &[(Self, &str)] = &[(Self::Organization, ""), (Self::Person, "It has one member")];
}

/// Anyone may read it. In a change, what is absent stays as it is, and an empty text is removed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Branding {
    /// The address of its logo
    pub logo_url: Option<String>,
    /// Its colour, such as #1a7f64
    pub color: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "lowercase")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "lowercase"))]
pub enum TenantStatus {
    Pending,
    Rejected,
    Provisioning,
    Active,
    Suspended,
    Deleted,
    Purging,
    /// Only in the answer to a purge.
    Purged,
}

impl Choice for TenantStatus {
    const ALL: &[(Self, &str)] = &[
        (Self::Pending, ""),
        (Self::Rejected, ""),
        (Self::Provisioning, ""),
        (Self::Active, ""),
        (Self::Suspended, ""),
        (Self::Deleted, ""),
        (Self::Purging, ""),
    ];
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct Tenant {
    #[schema(value_type = Uuid)]
    pub id: TenantId,
    pub slug: String,
    pub name: String,
    pub status: TenantStatus,
    pub kind: TenantKind,
    /// Short and unique, such as a customer number. People register with it.
    pub code: Option<String>,
    #[cfg_attr(feature = "sqlx", sqlx(flatten))]
    pub branding: Branding,
    #[schema(value_type = Object)]
    pub settings: serde_json::Value,
    pub types: Vec<String>,
    /// Null is every feature.
    pub features: Option<Vec<String>>,
    /// Requests a second in each process, if it has a limit of its own.
    pub rate_limit: Option<i32>,
    /// Why it was rejected.
    pub rejection: Option<String>,
    /// `database` or `schema`.
    pub isolation: Option<String>,
    pub cluster: Option<String>,
    pub region: Option<String>,
    /// The version of the last migration that it has run.
    pub version: Option<String>,
    /// The same for each line of migrations other than the default one.
    #[serde(default)]
    #[cfg_attr(feature = "sqlx", sqlx(json))]
    pub lines: BTreeMap<String, String>,
    /// It lacks a migration that new tenants get. `tenantry migrate` brings it up.
    #[serde(default)]
    pub behind: bool,
    /// Rollouts pass it over.
    pub pinned: bool,
    pub labels: Vec<String>,
    pub domains: Vec<String>,
    #[schema(value_type = Option<Object>)]
    #[cfg_attr(feature = "sqlx", sqlx(json(nullable)))]
    pub limits: Option<Limits>,
    /// Why its last migration failed.
    #[schema(value_type = Option<Object>)]
    #[cfg_attr(feature = "sqlx", sqlx(json(nullable)))]
    pub failure: Option<Cause>,
    /// Whether the last check found its schema changed.
    pub drifted: bool,
    pub created_at: DateTime<Utc>,
    /// When a deleted tenant's data is dropped.
    pub purge_at: Option<DateTime<Utc>>,
    /// It is a masked clone, or a copy of one.
    #[serde(default)]
    pub masked_copy: bool,
    /// When a copy is purged by itself.
    pub expires_at: Option<DateTime<Utc>>,
    /// Only in the answer to a restore, a clone or a move: what the copy lacks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "sqlx", sqlx(skip))]
    pub warnings: Vec<String>,
}

impl Tenant {
    /// Whether any of these patterns reaches one of its features.
    pub fn has_any_of(&self, patterns: &[String]) -> bool {
        let Some(features) = &self.features else { return true };
        let parse =
            |texts: &[String]| texts.iter().map(|text| text.parse()).collect::<std::result::Result<Vec<Pattern>, _>>();
        let [features, patterns] = [features, patterns].map(|texts| parse(texts).unwrap_or_default());
        patterns.iter().any(|pattern| features.iter().any(|feature| feature.overlaps(pattern)))
    }

    pub fn lacks_approval(&self) -> bool {
        matches!(self.status, TenantStatus::Pending | TenantStatus::Rejected)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewTenant {
    /// Its subdomain: 1 to 63 of a-z, 0-9 and inner hyphens
    pub slug: String,
    /// Its name for people [default: the slug]
    pub name: Option<String>,
    /// `database` or `schema` [default: the server's setting]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Where to put it [default: the emptiest cluster]
    pub cluster: Option<String>,
    /// Keep it on clusters of this region
    pub region: Option<String>,
    /// Labels, by which a rollout picks canaries
    #[serde(default)]
    pub labels: Vec<String>,
    /// [default: organization]
    pub kind: Option<TenantKind>,
    /// A short unique code, such as a customer number; people register with it
    pub code: Option<String>,
    /// Types, whose default features it gets
    #[serde(default)]
    pub types: Vec<String>,
    #[serde(default)]
    pub branding: Branding,
    /// A JSON object of your own, which its members can read
    #[schema(value_type = Option<Object>)]
    pub settings: Option<serde_json::Map<String, serde_json::Value>>,
    /// Give it no storage, and admit nobody, until it is approved
    #[serde(default)]
    pub pending: bool,
    /// Its first owner, who is invited by mail if they are new and mail is set up
    pub owner: Option<String>,
}

impl NewTenant {
    /// The request as it is stored: without the owner, whose email must be erasable.
    pub fn without_owner(&self) -> Self {
        Self { owner: None, ..self.clone() }
    }
}

/// What is absent stays as it is.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct TenantChange {
    pub slug: Option<String>,
    /// Rollouts pass over a pinned tenant.
    pub pinned: Option<bool>,
    /// Its name for people
    pub name: Option<String>,
    /// Labels to add
    pub add_labels: Vec<String>,
    /// Labels to remove
    pub remove_labels: Vec<String>,
    /// A short unique code; empty removes it
    pub code: Option<String>,
    /// Types to add, with their default features
    pub add_types: Vec<String>,
    /// Types to remove; its features stay
    pub remove_types: Vec<String>,
    pub branding: Branding,
    /// A JSON object of your own, which its members can read; it replaces the old one
    #[schema(value_type = Option<Object>)]
    pub settings: Option<serde_json::Map<String, serde_json::Value>>,
    /// Its requests a second in each process; 0 is no limit, and -1 the server's setting
    pub rate_limit: Option<i32>,
    /// The most connections for each of its logins; a router uses at most half
    pub connection_limit: Option<u32>,
    /// The application's statement_timeout; 0 is none
    pub statement_timeout_ms: Option<u32>,
    /// Its idle_in_transaction_session_timeout; 0 is none
    pub idle_transaction_timeout_ms: Option<u32>,
    /// For a copy of another tenant: purge it this long from now; 0 is never
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl_seconds: Option<u64>,
}

#[derive(Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct TenantFilter {
    /// Only tenants with this status
    #[param(inline)]
    pub status: Option<TenantStatus>,
    /// Deleted tenants too
    pub all: bool,
    /// Only `database` or only `schema` tenants
    #[param(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Only tenants on this cluster
    pub cluster: Option<String>,
    /// Only tenants in this region
    pub region: Option<String>,
    /// Only tenants with this label
    pub label: Option<String>,
    /// Only tenants of this type
    pub r#type: Option<String>,
    /// Only tenants at this migration version
    pub version: Option<String>,
    /// Only tenants with this text in their slug or name, or with this code
    pub search: Option<String>,
}

/// What a purge does with storage that tenantry did not make.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Disposal {
    Keep,
    Drop,
}

impl Choice for Disposal {
    const ALL: &[(Self, &str)] =
        &[(Self::Keep, "Give it back to its former owners, with all of its data"), (Self::Drop, "Drop it")];
}

#[derive(Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(rename_all = "camelCase")]
pub struct Erasure {
    /// Also erase the tenants that were cloned or restored from it
    #[serde(default)]
    pub with_copies: bool,
    /// Accept whatever cannot be removed: it is named once more, and then forgotten
    #[serde(default)]
    pub accept_leftovers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::Type))]
#[serde(rename_all = "kebab-case")]
#[cfg_attr(feature = "sqlx", sqlx(type_name = "text", rename_all = "kebab-case"))]
pub enum CopyKind {
    /// A database or schema that tenantry manages.
    Storage,
    Backups,
    /// Another tenant, which was cloned or restored from it.
    Tenant,
    /// Adopted storage that its former owners have again.
    GivenBack,
    /// Storage on a cluster that was removed by force.
    Abandoned,
    /// The contents of a Supabase tenant's files.
    Files,
    /// A cluster's base backups and WAL. An erasure does not wait for these to expire.
    Archive,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct TenantCopy {
    pub kind: CopyKind,
    /// What and where it is.
    pub place: String,
    /// How to be rid of it.
    pub remedy: String,
}
