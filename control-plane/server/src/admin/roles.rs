//! Roles and permissions.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{
    access::{PermissionText, RoleChange},
    operators::Power,
};
use tenantry_identity::{
    permissions::{self, Permission},
    roles::Role,
};

use crate::{
    api::{Data, Json, Path},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(list_permissions, ANY_OPERATOR),
        route!(set_permission, Access::Operator(&[Power::Users])),
        route!(remove_permission, Access::Operator(&[Power::Users])),
        route!(list_roles, ANY_OPERATOR),
        route!(set_role, Access::Operator(&[Power::Users])),
        route!(remove_role, Access::Operator(&[Power::Users])),
    ]
}

/// List the platform's permissions
#[utoipa::path(get, path = "/v1/permissions", tag = "roles", responses((status = OK, body = Data<Vec<Permission>>)))]
async fn list_permissions(State(app): State<Arc<App>>) -> Result<Data<Vec<Permission>>> {
    Ok(permissions::list(&app.catalog).await?.into())
}

/// Add a permission to the list, or describe it anew
#[utoipa::path(put, path = "/v1/permissions/{code}", tag = "roles", responses((status = OK, body = Data<Permission>)))]
async fn set_permission(
    State(app): State<Arc<App>>,
    Path(code): Path<String>,
    Json(text): Json<PermissionText>,
) -> Result<Data<Permission>> {
    Ok(permissions::set(&app.catalog, &code, text).await?.into())
}

/// Take a permission off the list
#[utoipa::path(delete, path = "/v1/permissions/{code}", tag = "roles", responses((status = OK, body = Data<Permission>)))]
async fn remove_permission(State(app): State<Arc<App>>, Path(code): Path<String>) -> Result<Data<Permission>> {
    Ok(permissions::remove(&app.catalog, &code).await?.into())
}

/// List roles
#[utoipa::path(get, path = "/v1/roles", tag = "roles", responses((status = OK, body = Data<Vec<Role>>)))]
async fn list_roles(State(app): State<Arc<App>>) -> Result<Data<Vec<Role>>> {
    Ok(Role::list(app.catalog.db()).await?.into())
}

/// Make a role, or replace its patterns
#[utoipa::path(put, path = "/v1/roles/{name}", tag = "roles", responses((status = OK, body = Data<Role>)))]
async fn set_role(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(change): Json<RoleChange>,
) -> Result<Data<Role>> {
    Ok(Role::set(app.catalog.db(), &name, &change).await?.into())
}

/// Remove a role that no member has
#[utoipa::path(delete, path = "/v1/roles/{name}", tag = "roles", responses((status = OK, body = Data<Role>)))]
async fn remove_role(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<Role>> {
    let mut tx = app.catalog.db().begin().await?;
    let role = Role::remove(&mut tx, &name).await?;
    tx.commit().await?;
    Ok(role.into())
}
