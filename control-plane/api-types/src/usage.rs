//! What tenants use, by day and over a period.

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use utoipa::{IntoParams, ToSchema};

/// How long usage is kept: enough to compare a month with the same one a year before.
pub const MAX_DAYS: u16 = 400;

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct UsageDay {
    /// In UTC.
    pub day: NaiveDate,
    pub requests: i64,
    /// Of its tables, indexes and files. Null if it was not measured on that day.
    pub size_bytes: Option<i64>,
    /// For a Supabase tenant: the part of that which is files.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_bytes: Option<i64>,
    /// Only for a masked clone, or a copy of one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub masked_copy: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[cfg_attr(feature = "sqlx", derive(sqlx::FromRow))]
#[serde(rename_all = "camelCase")]
pub struct UsageTotal {
    #[schema(value_type = Uuid)]
    pub tenant_id: TenantId,
    /// For a purged tenant, the last that it had in the period.
    pub slug: Option<String>,
    pub requests: i64,
    /// Over the days on which it was measured. Null if there are none.
    pub average_size_bytes: Option<i64>,
    pub peak_size_bytes: Option<i64>,
    /// For a Supabase tenant: the same of its files alone, which the sizes include.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub average_file_bytes: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peak_file_bytes: Option<i64>,
    /// Only for a masked clone, or a copy of one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub masked_copy: bool,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Period {
    /// The first day, such as 2026-03-01; if absent, the first of the last day's month
    pub from: Option<NaiveDate>,
    /// The last day, which counts too; today if absent
    pub to: Option<NaiveDate>,
}
