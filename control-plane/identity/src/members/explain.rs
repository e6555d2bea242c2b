//! Shows what a member may do and why, with the function that routers decide by.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use sqlx::types::Json as Jsonb;
use tenantry_api_types::{ids::AccountId, tenants::Tenant};
use tenantry_catalog::{Catalog, Error, Result, input::parse_patterns};
use tenantry_protocol::{Pattern, Rights};
use utoipa::{IntoParams, ToSchema};

use super::callers::rights_json;
use crate::permissions::valid_permission;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub permission: String,
    pub allowed: bool,
    pub why: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Asked {
    /// Only this one, whether or not it is listed.
    pub permission: Option<String>,
}

/// Says for each permission, or `only` one, whether the member has it and why. `tables` yields the features of the
/// tenant's tables in the data API, and is awaited only if all permissions are asked for.
pub async fn explain(
    catalog: &Catalog,
    tenant: &Tenant,
    user: AccountId,
    only: Option<&str>,
    tables: impl Future<Output = Vec<String>>,
) -> Result<Vec<Explanation>> {
    let sql = concat!(
        "SELECT ", rights_json!(), ", CASE WHEN u.disabled THEN 'the user is disabled' WHEN status <> 'approved' THEN 'the member is ' || status END
         FROM memberships m JOIN users u ON u.id = user_id WHERE (tenant_id, user_id) = ($1, $2)"
    );
    let row = sqlx::query_as(sql).bind(tenant.id).bind(user).fetch_optional(catalog.db()).await?;
    let (Jsonb::<Rights>(rights), barred): (_, Option<String>) = row.ok_or_else(|| Error::not_found("member", user))?;
    let features = tenant.features.as_deref().map(parse_patterns).transpose()?;
    let permissions = match only {
        Some(only) => [valid_permission(only)?].into(),
        None => known(catalog, tables.await, &rights).await?,
    };
    let explain = |permission: String| {
        let verdict = rights.decide(features.as_deref(), &permission);
        Explanation {
            allowed: verdict.allows() && barred.is_none(),
            why: barred.clone().unwrap_or_else(|| verdict.to_string()),
            permission,
        }
    };
    Ok(permissions.into_iter().map(explain).collect())
}

/// What wildcards expand to: the platform's list, the data API's tables, and whatever is named in full.
async fn known(catalog: &Catalog, tables: Vec<String>, rights: &Rights) -> Result<BTreeSet<String>> {
    let listed: Vec<String> = sqlx::query_scalar("SELECT code FROM permissions").fetch_all(catalog.db()).await?;
    let features = tables.into_iter().chain(["users".to_owned()]);
    let of_tables = features.flat_map(|feature| {
        ["view", "create", "edit", "delete"].map(|action| format!("{feature}.{action}").to_lowercase())
    });
    let named = rights.roles.iter().flat_map(|role| &role.patterns).chain(&rights.grants).chain(&rights.denials);
    Ok(listed
        .into_iter()
        .chain(of_tables)
        .chain(named.filter(|pattern| pattern.is_exact()).map(Pattern::to_string))
        .collect())
}
