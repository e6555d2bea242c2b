//! Shares: one tenant's members may view or edit one feature of another's data.

use std::sync::Arc;

use axum::extract::State;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_api_types::access::ShareLevel;
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use super::{permissions::valid_permission, relationships::pair};
use crate::{
    api::{Data, Json, Path, Routes, input},
    app::App,
    error::{ApiError, Result},
    tenants,
};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_shares)).routes(routes!(set_share, remove_share))
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Share {
    /// The slug of the tenant whose data it is.
    pub tenant: String,
    pub tenant_id: Uuid,
    /// The slug of the tenant whose members may use it.
    pub with: String,
    pub with_id: Uuid,
    pub feature: String,
    pub level: ShareLevel,
    pub expires_at: Option<DateTime<Utc>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewShare {
    level: ShareLevel,
    expires_at: Option<DateTime<Utc>>,
}

/// Those that a tenant gives and those that it holds, unless they have expired.
pub async fn of(db: impl PgExecutor<'_>, tenant: Uuid) -> Result<Vec<Share>> {
    let sql = r#"SELECT s.*, t.slug AS tenant, w.slug AS "with" FROM shares s JOIN tenants t ON t.id = tenant_id JOIN tenants w ON w.id = with_id
                 WHERE $1 IN (tenant_id, with_id) AND coalesce(expires_at > now(), true) ORDER BY t.slug, w.slug, feature"#;
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

/// List the shares that a tenant gives and holds
#[utoipa::path(get, path = "/v1/tenants/{tenant}/shares", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn list_shares(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Share>>> {
    Ok(of(app.db(), tenants::find(app.db(), &tenant).await?.id).await?.into())
}

/// Share one feature of a tenant's data with another tenant, and answer with all of its shares
#[utoipa::path(put, path = "/v1/tenants/{tenant}/shares/{with}/{feature}", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn set_share(
    State(app): State<Arc<App>>,
    Path((tenant, with, feature)): Path<(String, String, String)>,
    Json(new): Json<NewShare>,
) -> Result<Data<Vec<Share>>> {
    if valid_permission(&format!("{feature}.view")).is_err() || feature.ends_with(".view") || feature.ends_with(".edit")
    {
        return Err(ApiError::invalid(
            "bad_feature",
            format!("{} is not one feature, such as shipments", input::shown(&feature)),
        ));
    }
    if new.expires_at.is_some_and(|end| end <= Utc::now()) {
        return Err(ApiError::invalid("bad_expiry", "the share would have expired already"));
    }
    let (tenant, with) = pair(&app, &tenant, &with).await?;
    let sql = "INSERT INTO shares VALUES ($1, $2, $3, $4, $5) ON CONFLICT (tenant_id, with_id, feature) DO UPDATE SET level = $4, expires_at = $5";
    sqlx::query(sql)
        .bind(tenant)
        .bind(with)
        .bind(feature.trim().to_lowercase())
        .bind(new.level)
        .bind(new.expires_at)
        .execute(app.db())
        .await?;
    Ok(of(app.db(), tenant).await?.into())
}

/// End a share, and answer with the tenant's others
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/shares/{with}/{feature}", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn remove_share(
    State(app): State<Arc<App>>,
    Path((tenant, with, feature)): Path<(String, String, String)>,
) -> Result<Data<Vec<Share>>> {
    let (tenant_id, with_id) = pair(&app, &tenant, &with).await?;
    let remove = sqlx::query("DELETE FROM shares WHERE (tenant_id, with_id, feature) = ($1, $2, $3)");
    if remove.bind(tenant_id).bind(with_id).bind(feature.to_lowercase()).execute(app.db()).await?.rows_affected() == 0 {
        return Err(ApiError::not_found("share", format!("{tenant} {with} {feature}")));
    }
    Ok(of(app.db(), tenant_id).await?.into())
}
