//! Backups of tenants and of the catalog: scheduling, verification, restores, clones, exports, erasure and recovery.

mod access_copy;
pub mod archives;
mod audit_copy;
mod catalog_copy;
mod create;
mod erase;
mod export;
mod files;
mod leftovers;
mod manifest;
mod missing_rows;
mod past;
mod policy;
mod probe;
mod recover;
mod restore;
mod retention;
mod retire;
mod schedule;
mod status;
mod store_list;
mod stores;
mod timetable;
mod unpack;
mod vault;
mod verify;

pub(crate) use catalog_copy::BACK_UP_CATALOG;
pub(crate) use create::{BACK_UP, back_up};
pub use create::{Reason, create};
pub use erase::erase;
pub(crate) use erase::{ERASE, MARK_PURGED, mark_purged, unmark_purged};
pub use export::export;
pub(crate) use leftovers::discard_unfinished;
pub use leftovers::sweep_abandoned;
pub(crate) use missing_rows::RESTORE_ROWS;
pub use missing_rows::restore_rows;
pub use policy::{Scope, change_policy, policy_view};
pub(crate) use policy::{changed_policy, policy_of};
pub(crate) use probe::{probe_store, probe_stores};
pub(crate) use recover::RECOVER;
pub use recover::recover;
pub(crate) use restore::RESTORE;
pub use restore::{clone, restore};
pub(crate) use retire::RETIRE;
pub(crate) use schedule::start_due;
use sqlx::PgExecutor;
pub use status::{BackupSummary, list, statuses, windows};
pub use store_list::{UnwantedStore, forget_store, list_all};
pub use stores::watch_stores;
pub(crate) use stores::{report, sync_store_list};
use tenantry_api_types::{backups::Backup, ids::BackupId, tenants::Tenant};
use tenantry_catalog::{Catalog, Code, Error, ErrorKind, Result};
use tenantry_fleet::tenants;
use tenantry_jobs::Stop;
use tenantry_tenant_schema::TenantId;
pub(crate) use unpack::{apply_origin, from_snapshot};
use uuid::Uuid;
pub(crate) use verify::VERIFY;
pub use verify::{Verification, verify};

use self::vault::Vault;
use crate::context::Context;

/// The tenant, live or purged, whose backups a slug or id refers to.
struct Owner {
    id: TenantId,
    slug: String,
    /// `None` once it is purged.
    tenant: Option<Tenant>,
}

impl Owner {
    /// A slug finds the existing tenant first. A purged tenant that had the same slug can still be found by id.
    async fn find(catalog: &Catalog, name: &str) -> Result<Self> {
        let error = match tenants::find(catalog.db(), name).await {
            Ok(tenant) => return Ok(Self { id: tenant.id, slug: tenant.slug.clone(), tenant: Some(tenant) }),
            Err(error) if error.is(Code::NotFound) => error,
            Err(error) => return Err(error),
        };
        let sql = "SELECT tenant_id, slug FROM backups b WHERE (tenant_id = $1 OR slug = lower($2)) AND finished
                   AND NOT EXISTS (SELECT FROM tenants WHERE id = b.tenant_id) ORDER BY created_at DESC LIMIT 1";
        let purged =
            sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name).fetch_optional(catalog.db()).await?;
        purged.map(|(id, slug)| Self { id, slug, tenant: None }).ok_or(error)
    }
}

/// The subject of the jobs on a tenant's backups. Jobs with one subject run in order, so it differs from the tenant's
/// id: a long backup must not delay a suspension.
fn subject(tenant: TenantId) -> Uuid {
    Uuid::from_u128(!Uuid::from(tenant).as_u128())
}

/// Its store's URL if the catalog has that, or else its region.
fn store_of(backup: &Backup) -> &str {
    backup.store_url.as_ref().unwrap_or(&backup.store)
}

/// The store to read the backup from: its region's current store if an operator has copied it there, or else its own.
async fn vault_of(backup: &Backup, cx: &Context) -> Result<Vault, Stop> {
    if cx
        .stores
        .find(&backup.store)
        .is_some_and(|present| backup.store_url.as_ref().is_some_and(|url| *url != present.url))
        && let Ok(vault) = Vault::open(cx, &backup.store).await
        && let Ok(Some(_)) = vault.store.read(&vault::manifest_key(backup.tenant_id, backup.id)).await
    {
        return Ok(vault);
    }
    Vault::open(cx, store_of(backup)).await
}

/// Newest first.
async fn of_tenant(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Backup>> {
    let sql = "SELECT * FROM backups WHERE tenant_id = $1 AND finished ORDER BY created_at DESC, id DESC";
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

/// The tenant's newest, or the one of its own with this id.
async fn choose(db: impl PgExecutor<'_>, owner: &Owner, id: Option<BackupId>) -> Result<Backup> {
    let found = of_tenant(db, owner.id).await?.into_iter().find(|backup| id.is_none_or(|id| id == backup.id));
    found.ok_or_else(|| {
        let message =
            format!("the tenant {} has no backup{}", owner.slug, id.map(|id| format!(" {id}")).unwrap_or_default());
        Error::new(ErrorKind::NotFound, "no_backup", message).help(format!("see `tenantry backup list {}`", owner.slug))
    })
}

async fn get(db: impl PgExecutor<'_>, id: BackupId) -> Result<Backup> {
    let found = sqlx::query_as("SELECT * FROM backups WHERE id = $1 AND finished").bind(id).fetch_optional(db).await?;
    found.ok_or_else(|| Error::conflict("no_backup", format!("the backup {id} has been removed")))
}
