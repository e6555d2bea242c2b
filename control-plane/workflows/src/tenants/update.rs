//! Changing what a tenant is called, its labels and its limits. A rename moves nothing.

use tenantry_api_types::tenants::{Tenant, TenantChange};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{
    placements,
    tenants::{self, Profile, features, valid_labels, valid_name, valid_slug},
};
use tenantry_jobs::Outcome;
use tenantry_tenant_schema::Limits;

use super::{SET_LIMITS, logins::storage_of};
use crate::{context::Context, tenant_jobs};

pub async fn update(cx: &Context, tenant: &str, change: TenantChange) -> Result<Outcome<Tenant>> {
    let slug = change.slug.as_ref().map(|slug| valid_slug(&cx.settings, slug)).transpose()?;
    let name = change.name.as_deref().map(valid_name).transpose()?;
    let mut tx = cx.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?;
    let stored = if tenant.lacks_approval() { None } else { Some(storage_of(&mut tx, &tenant).await?) };
    Profile { code: &change.code, branding: &change.branding, settings: &change.settings }
        .store(&mut tx, tenant.id)
        .await?;
    features::change_types(&mut tx, tenant.id, &change.add_types, &change.remove_types).await?;
    if let Some(rate) = change.rate_limit {
        if !(-1..=1_000_000).contains(&rate) {
            return Err(Error::invalid("bad_limits", "a rate limit is from 0 to 1,000,000, or -1 for the server's"));
        }
        tenants::set_rate_limit(&mut *tx, tenant.id, rate).await?;
    }
    if let Some(seconds) = change.ttl_seconds {
        tenants::change_ttl(&mut tx, &tenant, seconds).await?;
    }
    let mut labels = [&tenant.labels[..], &change.add_labels].concat();
    labels.retain(|label| change.remove_labels.iter().all(|removed| !removed.eq_ignore_ascii_case(label)));
    tenants::update_details(
        &mut *tx,
        tenant.id,
        slug.map(|slug| slug.to_string()),
        name,
        change.pinned,
        valid_labels(&labels)?,
    )
    .await?;

    let old = tenant.limits.unwrap_or(cx.settings.limits());
    let limits = changed_limits(&change, old)?;
    if limits != old {
        tenants::require_ready(&tenant)?;
        placements::set_limits(&mut *tx, stored.map(|stored| stored.id), limits).await?;
        return tenant_jobs::carry_out(&tenant, cx, tx, tenants::job_on(&tenant, &SET_LIMITS)).await;
    }
    let tenant = tenants::get(&mut *tx, tenant.id).await?;
    tx.commit().await?;
    Ok(Outcome::Done(tenant))
}

fn changed_limits(change: &TenantChange, old: Limits) -> Result<Limits> {
    let limits = Limits {
        connections: change.connection_limit.unwrap_or(old.connections),
        statement_timeout_ms: change.statement_timeout_ms.unwrap_or(old.statement_timeout_ms),
        idle_transaction_timeout_ms: change.idle_transaction_timeout_ms.unwrap_or(old.idle_transaction_timeout_ms),
    };
    let longest = limits.statement_timeout_ms.max(limits.idle_transaction_timeout_ms);
    if !(1..=10_000).contains(&limits.connections) || i32::try_from(longest).is_err() {
        return Err(Error::invalid(
            "bad_limits",
            "a connection limit is from 1 to 10,000, and a timeout at most 24 days",
        ));
    }
    Ok(limits)
}
