//! Tenants' features, types, sites, relationships and shares.

use std::sync::Arc;

use axum::extract::State;
use tenantry_api_types::{access::SiteChange, operators::Power, tenants::Tenant};
use tenantry_fleet::tenants::{
    self,
    features::{self, Features, TenantType},
};
use tenantry_identity::{
    relationships::{self, Metadata, Relationship, of},
    shares::{self, NewShare, Share},
    sites::{self, Site},
};

use crate::{
    api::{Data, Json, Path},
    app::App,
    error::Result,
    route::{ANY_OPERATOR, Access, Route, route},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        route!(set_relationship, Access::Operator(&[Power::Tenants])),
        route!(remove_relationship, Access::Operator(&[Power::Tenants])),
        route!(set_features, Access::Operator(&[Power::Tenants])),
        route!(reset_features, Access::Operator(&[Power::Tenants])),
        route!(list_relationships, ANY_OPERATOR),
        route!(list_shares, ANY_OPERATOR),
        route!(set_share, Access::Operator(&[Power::Tenants])),
        route!(remove_share, Access::Operator(&[Power::Tenants])),
        route!(list_sites, ANY_OPERATOR),
        route!(set_site, Access::Operator(&[Power::Tenants])),
        route!(remove_site, Access::Operator(&[Power::Tenants])),
        route!(list_types, ANY_OPERATOR),
        route!(set_type, Access::Operator(&[Power::Tenants])),
        route!(remove_type, Access::Operator(&[Power::Tenants])),
    ]
}

/// Make one tenant the supplier of another, and answer with all of its relationships
#[utoipa::path(put, path = "/v1/tenants/{tenant}/clients/{buyer}/{kind}", tag = "organizations", responses((status = OK, body = Data<Vec<Relationship>>)))]
async fn set_relationship(
    State(app): State<Arc<App>>,
    Path((seller, buyer, kind)): Path<(String, String, String)>,
    Json(new): Json<Metadata>,
) -> Result<Data<Vec<Relationship>>> {
    Ok(relationships::set(&app.catalog, &seller, &buyer, &kind, new).await?.into())
}

/// Remove a relationship, and answer with the seller's others
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/clients/{buyer}/{kind}", tag = "organizations", responses((status = OK, body = Data<Vec<Relationship>>)))]
async fn remove_relationship(
    State(app): State<Arc<App>>,
    Path((seller, buyer, kind)): Path<(String, String, String)>,
) -> Result<Data<Vec<Relationship>>> {
    Ok(relationships::remove(&app.catalog, &seller, &buyer, &kind).await?.into())
}

/// Set a tenant's features
#[utoipa::path(put, path = "/v1/tenants/{tenant}/features", tag = "organizations", responses((status = OK, body = Data<Tenant>)))]
async fn set_features(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(new): Json<Features>,
) -> Result<Data<Tenant>> {
    Ok(features::set_features(&app.catalog, &tenant, new).await?.into())
}

/// Give a tenant the default features of its types, or every feature if it has no type
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/features", tag = "organizations", responses((status = OK, body = Data<Tenant>)))]
async fn reset_features(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Tenant>> {
    Ok(features::reset_features(&app.catalog, &tenant).await?.into())
}

/// List a tenant's clients and suppliers
#[utoipa::path(get, path = "/v1/tenants/{tenant}/relationships", tag = "organizations", responses((status = OK, body = Data<Vec<Relationship>>)))]
async fn list_relationships(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
) -> Result<Data<Vec<Relationship>>> {
    Ok(of(app.catalog.db(), tenants::find(app.catalog.db(), &tenant).await?.id).await?.into())
}

/// List the shares that a tenant gives and holds
#[utoipa::path(get, path = "/v1/tenants/{tenant}/shares", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn list_shares(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Share>>> {
    Ok(shares::of(app.catalog.db(), tenants::find(app.catalog.db(), &tenant).await?.id).await?.into())
}

/// Share one feature of a tenant's data with another tenant, and answer with all of its shares
#[utoipa::path(put, path = "/v1/tenants/{tenant}/shares/{with}/{feature}", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn set_share(
    State(app): State<Arc<App>>,
    Path((tenant, with, feature)): Path<(String, String, String)>,
    Json(new): Json<NewShare>,
) -> Result<Data<Vec<Share>>> {
    Ok(shares::set(&app.catalog, &tenant, &with, &feature, new).await?.into())
}

/// End a share, and answer with the tenant's others
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/shares/{with}/{feature}", tag = "organizations", responses((status = OK, body = Data<Vec<Share>>)))]
async fn remove_share(
    State(app): State<Arc<App>>,
    Path((tenant, with, feature)): Path<(String, String, String)>,
) -> Result<Data<Vec<Share>>> {
    Ok(shares::remove(&app.catalog, &tenant, &with, &feature).await?.into())
}

/// List a tenant's sites
#[utoipa::path(get, path = "/v1/tenants/{tenant}/sites", tag = "organizations", responses((status = OK, body = Data<Vec<Site>>)))]
async fn list_sites(State(app): State<Arc<App>>, Path(tenant): Path<String>) -> Result<Data<Vec<Site>>> {
    Ok(sites::of(app.catalog.db(), tenants::find(app.catalog.db(), &tenant).await?.id).await?.into())
}

/// Make or change a site
#[utoipa::path(put, path = "/v1/tenants/{tenant}/sites/{site}", tag = "organizations", responses((status = OK, body = Data<Site>)))]
async fn set_site(
    State(app): State<Arc<App>>,
    Path((tenant, slug)): Path<(String, String)>,
    Json(change): Json<SiteChange>,
) -> Result<Data<Site>> {
    Ok(sites::set(&app.catalog, &tenant, &slug, change).await?.into())
}

/// Remove a site for good; rows that name it stay
#[utoipa::path(delete, path = "/v1/tenants/{tenant}/sites/{site}", tag = "organizations", responses((status = OK, body = Data<Site>)))]
async fn remove_site(State(app): State<Arc<App>>, Path((tenant, slug)): Path<(String, String)>) -> Result<Data<Site>> {
    Ok(sites::remove(&app.catalog, &tenant, &slug).await?.into())
}

/// List the types of tenant
#[utoipa::path(get, path = "/v1/types", tag = "organizations", responses((status = OK, body = Data<Vec<TenantType>>)))]
async fn list_types(State(app): State<Arc<App>>) -> Result<Data<Vec<TenantType>>> {
    Ok(TenantType::list(app.catalog.db()).await?.into())
}

/// Make a type, or change its defaults; tenants that have it keep their features
#[utoipa::path(put, path = "/v1/types/{name}", tag = "organizations", responses((status = OK, body = Data<TenantType>)))]
async fn set_type(
    State(app): State<Arc<App>>,
    Path(name): Path<String>,
    Json(new): Json<Features>,
) -> Result<Data<TenantType>> {
    Ok(TenantType::set(app.catalog.db(), &name, &new.features).await?.into())
}

/// Remove a type that no tenant has
#[utoipa::path(delete, path = "/v1/types/{name}", tag = "organizations", responses((status = OK, body = Data<TenantType>)))]
async fn remove_type(State(app): State<Arc<App>>, Path(name): Path<String>) -> Result<Data<TenantType>> {
    let mut tx = app.catalog.db().begin().await?;
    let removed = TenantType::remove(&mut tx, &name).await?;
    tx.commit().await?;
    Ok(removed.into())
}
