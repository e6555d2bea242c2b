//! The platform's list of its permissions. It decides nothing: it is what wildcards expand to when they are shown.

use serde::{Deserialize, Serialize};
use tenantry_api_types::access::PermissionText;
use tenantry_catalog::{Catalog, Error, Result, Table, input, table};
use tenantry_protocol::Pattern;
use utoipa::ToSchema;

pub const TABLE: Table = table!("permissions");

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct Permission {
    pub code: String,
    pub name: Option<String>,
    pub description: Option<String>,
    pub category: Option<String>,
}

/// One permission, and no pattern.
pub(crate) fn valid_permission(code: &str) -> Result<String> {
    let exact = code.parse().ok().filter(Pattern::is_exact).map(String::from);
    exact.ok_or_else(|| {
        Error::invalid("bad_permission", format!("{} is not a permission such as orders.view", input::shown(code)))
    })
}

pub async fn list(catalog: &Catalog) -> Result<Vec<Permission>> {
    Ok(sqlx::query_as("SELECT * FROM permissions ORDER BY category, code").fetch_all(catalog.db()).await?)
}

pub async fn set(catalog: &Catalog, code: &str, text: PermissionText) -> Result<Permission> {
    let sql = "INSERT INTO permissions VALUES ($1, nullif($2, ''), nullif($3, ''), nullif($4, '')) ON CONFLICT (code)
               DO UPDATE SET (name, description, category) = (excluded.name, excluded.description, excluded.category) RETURNING *";
    let mut set = sqlx::query_as(sql).bind(valid_permission(code)?);
    for (what, text, most) in
        [("a name", &text.name, 200), ("a description", &text.description, 1000), ("a category", &text.category, 200)]
    {
        set = set.bind(input::clearable(text, |text| input::line(what, text, most))?);
    }
    Ok(set.fetch_one(catalog.db()).await?)
}

pub async fn remove(catalog: &Catalog, code: &str) -> Result<Permission> {
    let removed = sqlx::query_as("DELETE FROM permissions WHERE code = $1 RETURNING *").bind(code.to_lowercase());
    removed.fetch_optional(catalog.db()).await?.ok_or_else(|| Error::not_found("permission", code))
}
