//! Splitting a shared database into a tenant each.

use serde::{Deserialize, Serialize};
use tenantry_ops::split::Report;
use tenantry_tenant_schema::{Isolation, Secret, TenantId};
use utoipa::ToSchema;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewSplit {
    /// The shared database's postgres:// URL; on the command line, `-` reads it from standard input
    #[schema(value_type = String)]
    pub url: Secret,
    /// A query that yields each tenant's key and slug; columns called name, by, isolation, region and cluster count too
    pub tenants: String,
    /// The tenant column; of several, the first that is not null counts
    pub by: Vec<String>,
    /// Only report what would become of every row
    #[serde(default)]
    pub dry_run: bool,
    /// Give each tenant its key as its id, or the query's column tenant_id if it has one; it must be a UUID
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_ids: bool,
    /// Put a migration in the report that holds the rows which every tenant gets
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reference_migration: bool,
    /// The source's schema that becomes each tenant's own [default: the login's first]
    pub schema: Option<String>,
    /// Leave a table, or a TABLE.COLUMN, behind
    #[serde(default)]
    pub exclude: Vec<String>,
    /// Give every tenant all of a table, though it has a way to a tenant
    #[serde(default)]
    pub share: Vec<String>,
    /// Give each tenant the rows of a table that its own rows refer to, such as its users
    #[serde(default)]
    pub where_referenced: Vec<String>,
    /// Give every tenant a table's rows that have no owner
    #[serde(default)]
    pub share_unowned: Vec<String>,
    /// Leave a table's rows that have no owner behind
    #[serde(default)]
    pub skip_unowned: Vec<String>,
    /// Follow a reference that has no foreign key
    #[serde(default)]
    pub link: Vec<String>,
    /// Do not take a row's owner from this column
    #[serde(default)]
    pub unlink: Vec<String>,
    /// `database` or `schema` [default: the server's setting]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Where to put the tenants [default: as for any new tenant]
    pub cluster: Option<String>,
    /// Keep them on clusters of this region
    pub region: Option<String>,
    /// Labels for each of them
    #[serde(default)]
    pub labels: Vec<String>,
}

/// The output of a `split` job.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct SplitReport {
    pub tenants: Vec<SplitTenant>,
    /// Its SQL, if it was asked for, there are such rows, and the report has no problems.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reference_migration: Option<String>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub account: Report,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SplitTenant {
    pub key: String,
    pub slug: String,
    /// Null until it has been made.
    #[schema(value_type = Option<Uuid>)]
    pub id: Option<TenantId>,
    /// How many of the source's rows are its own.
    pub rows: i64,
}
