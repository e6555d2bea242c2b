//! The platform's list of its permissions. It decides nothing: it is what wildcards expand to when they are shown.

use std::sync::Arc;

use axum::extract::State;
use serde::{Deserialize, Serialize};
use tenantry_api_types::access::PermissionText;
use tenantry_router::internal::Pattern;
use utoipa::ToSchema;
use utoipa_axum::routes;

use crate::{
    api::{Data, Json, Path, Routes, input},
    app::App,
    error::{ApiError, Result},
};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_permissions)).routes(routes!(set_permission, remove_permission))
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
pub struct Permission {
    pub code: String,
    pub name: Option<String>,
    pub description: Option<String>,
    pub category: Option<String>,
}

/// One permission, and no pattern.
pub fn valid_permission(code: &str) -> Result<String> {
    let exact = code.parse().ok().filter(Pattern::is_exact).map(String::from);
    exact.ok_or_else(|| {
        ApiError::invalid("bad_permission", format!("{} is not a permission such as orders.view", input::shown(code)))
    })
}

/// List the platform's permissions
#[utoipa::path(get, path = "/v1/permissions", tag = "roles", responses((status = OK, body = Data<Vec<Permission>>)))]
async fn list_permissions(State(app): State<Arc<App>>) -> Result<Data<Vec<Permission>>> {
    Ok(sqlx::query_as("SELECT * FROM permissions ORDER BY category, code").fetch_all(app.db()).await?.into())
}

/// Add a permission to the list, or describe it anew
#[utoipa::path(put, path = "/v1/permissions/{code}", tag = "roles", responses((status = OK, body = Data<Permission>)))]
async fn set_permission(
    State(app): State<Arc<App>>,
    Path(code): Path<String>,
    Json(text): Json<PermissionText>,
) -> Result<Data<Permission>> {
    let sql = "INSERT INTO permissions VALUES ($1, nullif($2, ''), nullif($3, ''), nullif($4, '')) ON CONFLICT (code)
               DO UPDATE SET (name, description, category) = (excluded.name, excluded.description, excluded.category) RETURNING *";
    let mut set = sqlx::query_as(sql).bind(valid_permission(&code)?);
    for (what, text, most) in
        [("a name", &text.name, 200), ("a description", &text.description, 1000), ("a category", &text.category, 200)]
    {
        set = set.bind(input::clearable(text, |text| input::line(what, text, most))?);
    }
    Ok(Data { data: set.fetch_one(app.db()).await? })
}

/// Take a permission off the list
#[utoipa::path(delete, path = "/v1/permissions/{code}", tag = "roles", responses((status = OK, body = Data<Permission>)))]
async fn remove_permission(State(app): State<Arc<App>>, Path(code): Path<String>) -> Result<Data<Permission>> {
    let removed = sqlx::query_as("DELETE FROM permissions WHERE code = $1 RETURNING *").bind(code.to_lowercase());
    removed
        .fetch_optional(app.db())
        .await?
        .map(|data| Data { data })
        .ok_or_else(|| ApiError::not_found("permission", code))
}
