//! Copies that are purged by themselves after a time.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::tenants::{Tenant, TenantStatus};
use tenantry_catalog::{Error, Result, Statement};
use tenantry_settings::MAX_DURATION;
use tenantry_tenant_schema::TenantId;

use super::start_purge;

pub fn valid_ttl(seconds: u64) -> Result<Duration> {
    let ttl = Some(Duration::from_secs(seconds)).filter(|ttl| !ttl.is_zero() && *ttl <= MAX_DURATION);
    ttl.ok_or_else(|| Error::invalid("bad_ttl", "a copy's time to live is from 1 second to 10 years"))
}

/// It is purged after `ttl` from now, or with `None` stays.
pub fn expire_after(tenant: TenantId, ttl: Option<Duration>) -> Statement {
    sqlx::query("UPDATE tenants SET lives_until = now() + $2 WHERE id = $1").bind(tenant).bind(ttl)
}

/// As an operator asks for it, with 0 for none. The caller must have locked the tenant.
pub async fn change_ttl(tx: &mut PgConnection, tenant: &Tenant, seconds: u64) -> Result<()> {
    let ttl = (seconds > 0).then(|| valid_ttl(seconds)).transpose()?;
    if tenant.status != TenantStatus::Deleted {
        super::require_ready(tenant)?;
    }
    // A slip of the slug must not purge a customer, with no confirmation and no grace period.
    if ttl.is_some() && tenant.expires_at.is_none() && !tenant.masked_copy && !has_origin(&mut *tx, tenant.id).await? {
        return Err(Error::conflict("not_a_copy", format!("{} is not a copy of another tenant", tenant.slug))
            .help(format!("`tenantry tenant delete {}` has it purged after the grace period", tenant.slug)));
    }
    expire_after(tenant.id, ttl).execute(tx).await?;
    Ok(())
}

async fn has_origin(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM tenant_origins WHERE copy_id = $1)";
    Ok(sqlx::query_scalar(sql).bind(tenant).fetch_one(db).await?)
}

/// Starts purging the copies whose time is up. A purge that fails has its own time for the next try.
pub async fn purge_expired_copies(tx: &mut PgConnection) -> Result<()> {
    let sql = "SELECT id, slug FROM tenants WHERE lives_until <= now() AND state IN ('ready', 'deleted')
               LIMIT 100 FOR NO KEY UPDATE SKIP LOCKED";
    let expired: Vec<(TenantId, String)> = sqlx::query_as(sql).fetch_all(&mut *tx).await?;
    for (id, slug) in expired {
        expire_after(id, None).execute(&mut *tx).await?;
        start_purge(tx, id, &slug, true).await?;
    }
    Ok(())
}
