//! A pending tenant has its slug and its members, but no storage, until an operator approves it.

use serde::Deserialize;
use sqlx::PgConnection;
use tenantry_api_types::tenants::{NewTenant, Tenant, TenantStatus};
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_fleet::tenants;
use tenantry_jobs::Outcome;
use utoipa::ToSchema;

use super::create;
use crate::context::Context;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rejection {
    reason: String,
}

async fn lock_undecided(tx: &mut PgConnection, name: &str) -> Result<Tenant> {
    let tenant = tenants::lock(tx, name).await?;
    if tenant.status == TenantStatus::Deleted {
        tenants::require_ready(&tenant)?;
    }
    if !tenant.lacks_approval() {
        return Err(Error::conflict("not_pending", format!("the tenant {} is not waiting for approval", tenant.slug)));
    }
    Ok(tenant)
}

pub async fn approve(cx: &Context, tenant: &str) -> Result<Outcome<Tenant>> {
    let mut tx = cx.db().begin().await?;
    let tenant = lock_undecided(&mut tx, tenant).await?;
    let request = tenants::approve(&mut tx, tenant.id).await?;
    let job =
        tenants::provide_storage(&NewTenant { slug: tenant.slug, ..request }, &cx.fleet, &mut tx, tenant.id).await?;
    tx.commit().await?;
    create::answer(cx, tenant.id, job).await
}

pub async fn reject(catalog: &Catalog, tenant: &str, rejection: Rejection) -> Result<Tenant> {
    let reason = input::line("the reason", &rejection.reason, 1000)?;
    let mut tx = catalog.db().begin().await?;
    let id = lock_undecided(&mut tx, tenant).await?.id;
    tenants::reject(id, reason).execute(&mut *tx).await?;
    let tenant = tenants::get(&mut *tx, id).await?;
    tx.commit().await?;
    Ok(tenant)
}
