//! Tenants, as the catalog has them.

mod create;
mod domains;
pub mod features;
mod jobs;
mod lifetime;
mod list;
mod profile;
mod record;
mod state;
mod update;

pub use create::{insert, provide_storage, register, storage_order, validate};
pub use domains::{add_domain, remove_domain};
pub use jobs::{CREATE_TENANT, DELETE_TENANT, PURGE_TENANT, SUSPEND_TENANT, job_on, purge_expired, start_purge};
pub use lifetime::{change_ttl, expire_after, purge_expired_copies, valid_ttl};
pub use list::{list, select, with_slugs};
pub use profile::{Face, Profile, public_profile, valid_labels, valid_name, valid_slug};
pub use record::TenantRecord;
use sqlx::{PgConnection, PgExecutor};
pub use state::{
    approve, cancel_purge, delete, delete_on_cluster, expire, give_up, insert_restored, insert_unapproved, open,
    postpone_purge, recover_deleted, reject, remove_purged, remove_unapproved, remove_unfinished, undelete,
};
use tenantry_api_types::tenants::{Tenant, TenantStatus};
use tenantry_catalog::{Error, Result, audit};
use tenantry_tenant_schema::TenantId;
pub use update::{
    attach, back_up_within, bind_region, replace_storage, restore_profile, set_backup_policy, set_backup_times,
    set_rate_limit, set_suspended, switch_storage, update_details,
};
use uuid::Uuid;

macro_rules! select_tenants {
    ($rest:literal) => {
        concat!(
            "SELECT t.id, t.slug, t.name, t.status, c.name AS cluster, coalesce(t.region, c.region) AS region, p.version, t.pinned,
                    CASE WHEN p.host_id IS NOT NULL THEN 'schema' WHEN p.id IS NOT NULL THEN 'database' END AS isolation,
                    t.labels, ARRAY(SELECT name FROM domains WHERE tenant_id = t.id ORDER BY name) AS domains, p.limits, p.failure,
                    coalesce(p.drift <> '{}', false) AS drifted, coalesce(p.line_versions, '{}') AS lines,
                    coalesce(t.state <> 'provisioning' AND p.id IS NOT NULL AND is_behind(p), false) AS behind, t.created_at, t.purge_at, t.kind, t.code, t.logo_url, t.color,
                    t.settings, t.types, t.features, t.rate_limit, t.rejection, t.lives_until AS expires_at,
                    EXISTS (SELECT FROM masked_copies WHERE tenant_id = t.id) AS masked_copy
             FROM tenants t LEFT JOIN placements p ON p.id = t.placement_id LEFT JOIN clusters c ON c.id = p.cluster_id ",
            $rest
        )
    };
}
pub(crate) use select_tenants;

/// By id or by slug.
pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Tenant> {
    let sql = select_tenants!(
        "WHERE t.id = coalesce((SELECT id FROM tenants WHERE id = $1), (SELECT id FROM tenants WHERE slug = $2))"
    );
    let found =
        sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name.to_ascii_lowercase()).fetch_optional(db).await?;
    let tenant: Tenant = found.ok_or_else(|| Error::not_found("tenant", name))?;
    audit::note_tenant(tenant.id, &tenant.slug);
    Ok(tenant)
}

pub async fn get(db: impl PgExecutor<'_>, id: TenantId) -> Result<Tenant> {
    find(db, &id.to_string()).await
}

/// As [`find`], and nobody else changes it or queues a job on it until the transaction ends.
pub async fn lock(tx: &mut PgConnection, name: &str) -> Result<Tenant> {
    let id = find(&mut *tx, name).await?.id;
    sqlx::query("SELECT FROM tenants WHERE id = $1 FOR NO KEY UPDATE").bind(id).execute(&mut *tx).await?;
    get(tx, id).await
}

/// Refuses unless it is active or suspended.
pub fn require_ready(tenant: &Tenant) -> Result<()> {
    let (state, help) = match tenant.status {
        TenantStatus::Active | TenantStatus::Suspended => return Ok(()),
        TenantStatus::Pending | TenantStatus::Rejected => {
            ("not approved", format!("`tenantry tenant approve {}` approves it", tenant.slug))
        }
        TenantStatus::Provisioning => {
            ("still being created", format!("`tenantry job list --tenant {}` shows how far", tenant.slug))
        }
        TenantStatus::Deleted => ("deleted", format!("`tenantry tenant undelete {}` brings it back", tenant.slug)),
        TenantStatus::Purging | TenantStatus::Purged => {
            ("being purged", "its slug is free once that is done".to_owned())
        }
    };
    Err(Error::conflict("tenant_not_ready", format!("the tenant {} is {state}", tenant.slug)).help(help))
}
