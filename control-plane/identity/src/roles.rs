//! Roles: named lists of patterns, the same in every tenant.

use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{access::RoleChange, ids::RoleId};
use tenantry_catalog::{
    Code, Error, Result, Table,
    input::{self, valid_patterns},
    table,
};
use utoipa::ToSchema;

pub const TABLE: Table = table!("roles");

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Role {
    #[schema(value_type = Uuid)]
    pub id: RoleId,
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
        sqlx::query_as(sql).bind(name.trim()).fetch_optional(tx).await?.ok_or_else(|| Error::not_found("role", name))
    }

    pub async fn set(db: impl PgExecutor<'_>, name: &str, change: &RoleChange) -> Result<Self> {
        let sql = "INSERT INTO roles (name, code, patterns) VALUES ($1, nullif($2, ''), $3)
                   ON CONFLICT (lower(name)) DO UPDATE SET code = nullif(coalesce($2, roles.code), ''), patterns = $3 RETURNING *";
        let set = sqlx::query_as(sql)
            .bind(input::line("a role's name", name, 100)?)
            .bind(input::clearable(&change.code, input::short_code)?);
        Ok(set.bind(valid_patterns(&change.patterns)?).fetch_one(db).await?)
    }

    /// Deletes a role that is not built in and that no member has. After an error the caller must roll back.
    pub async fn remove(tx: &mut PgConnection, name: &str) -> Result<Self> {
        let role = Self::find(tx, name).await?;
        if role.built_in {
            return Err(Error::conflict("built_in", format!("the role {} is built in", role.name)));
        }
        sqlx::query("DELETE FROM roles WHERE id = $1").bind(role.id).execute(&mut *tx).await?;
        let holder = sqlx::query_scalar(
            "SELECT min(slug) FROM memberships JOIN tenants t ON t.id = tenant_id WHERE $1 = ANY(roles)",
        );
        if let Some::<String>(slug) = holder.bind(role.id).fetch_one(&mut *tx).await? {
            return Err(Error::conflict(Code::InUse, format!("a member of {slug} has the role {}", role.name))
                .help(format!("`tenantry member list {slug}` shows who; take it from them first")));
        }
        Ok(role)
    }
}

/// Deletes the built-in roles before restoring those of a backup, which have other ids.
pub async fn delete_built_in(db: impl PgExecutor<'_>) -> Result<()> {
    sqlx::query("DELETE FROM roles WHERE built_in").execute(db).await?;
    Ok(())
}
