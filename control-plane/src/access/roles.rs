//! Roles: named lists of patterns, the same in every tenant.

use std::sync::Arc;

use axum::extract::State;
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::access::RoleChange;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use super::valid_patterns;
use crate::{
    api::{Data, Json, Path, Routes, input},
    app::App,
    error::{ApiError, Result},
};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_roles)).routes(routes!(set_role, remove_role))
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Role {
    pub id: Uuid,
    pub name: String,
    pub code: Option<String>,
    pub patterns: Vec<String>,
    pub built_in: bool,
}

impl Role {
    pub async fn list(db: impl PgExecutor<'_>) -> Result<Vec<Self>> {
        Ok(sqlx::query_as("SELECT * FROM roles ORDER BY lower(name)").fetch_all(db).await?)
    }

    /// By name or code. It cannot be removed until the transaction ends.
    pub async fn find(tx: &mut PgConnection, name: &str) -> Result<Self> {
        let sql = "SELECT * FROM roles WHERE lower($1) IN (lower(name), lower(code)) ORDER BY lower(name) <> lower($1) LIMIT 1 FOR KEY SHARE";
        sqlx::query_as(sql).bind(name.trim()).fetch_optional(tx).await?.ok_or_else(|| ApiError::not_found("role", name))
    }

    pub async fn set(db: impl PgExecutor<'_>, name: &str, change: &RoleChange) -> Result<Self> {
        let sql = "INSERT INTO roles (name, code, patterns) VALUES ($1, nullif($2, ''), $3)
                   ON CONFLICT (lower(name)) DO UPDATE SET code = nullif(coalesce($2, roles.code), ''), patterns = $3 RETURNING *";
        let set = sqlx::query_as(sql)
            .bind(input::line("a role's name", name, 100)?)
            .bind(input::clearable(&change.code, input::short_code)?);
        Ok(set.bind(valid_patterns(&change.patterns)?).fetch_one(db).await?)
    }

    /// After a refusal, the transaction must not be committed.
    pub async fn remove(tx: &mut PgConnection, name: &str) -> Result<Self> {
        let role = Self::find(tx, name).await?;
        if role.built_in {
            return Err(ApiError::conflict("built_in", format!("the role {} is built in", role.name)));
        }
        sqlx::query("DELETE FROM roles WHERE id = $1").bind(role.id).execute(&mut *tx).await?;
        let holder = sqlx::query_scalar(
            "SELECT min(slug) FROM memberships JOIN tenants t ON t.id = tenant_id WHERE $1 = ANY(roles)",
        );
        if let Some::<String>(slug) = holder.bind(role.id).fetch_one(&mut *tx).await? {
            return Err(ApiError::conflict("in_use", format!("a member of {slug} has the role {}", role.name))
                .help(format!("`tenantry member list {slug}` shows who; take it from them first")));
        }
        Ok(role)
    }
}

/// List roles
#[utoipa::path(get, path = "/v1/roles", tag = "roles", responses((status = OK, body = Data<Vec<Role>>)))]
async fn list_roles(State(app): State<Arc<App>>) -> Result<Data<Vec<Role>>> {
    Ok(Role::list(app.db()).await?.into())
}

/// Make a role, or replace its patterns
#[utoipa::path(put, path = "/v1/roles/{name}", tag = "roles", responses((status = OK, body = Data<Role>)))]
async fn set_role(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<RoleChange>,
) -> Result<Data<Role>> {
    Ok(Role::set(app.db(), &name, &change).await?.into())
}

/// Remove a role that no member has
#[utoipa::path(delete, path = "/v1/roles/{name}", tag = "roles", responses((status = OK, body = Data<Role>)))]
async fn remove_role(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Role>> {
    let mut tx = app.db().begin().await?;
    let role = Role::remove(&mut tx, &name).await?;
    tx.commit().await?;
    Ok(role.into())
}
