//! Backups of each tenant and of the catalog, and all that is made from them.

mod access_copy;
mod catalog_copy;
mod create;
mod erase;
mod export;
mod leftovers;
mod manifest;
mod policy;
mod probe;
mod recover;
mod restore;
mod retention;
mod retire;
mod schedule;
mod status;
mod store_routes;
mod stores;
mod timetable;
mod unpack;
mod vault;
mod verify;

pub use catalog_copy::BACK_UP_CATALOG;
use chrono::{DateTime, Utc};
pub use create::{BACK_UP, Reason, back_up};
pub use erase::{ERASE, Erasure, MARK_PURGED, mark_purged};
pub use export::{ExportLine, ExportOptions};
pub use leftovers::{discard_unfinished, sweep_abandoned};
pub use policy::{Policy, PolicyChange, PolicyView};
pub use probe::probe_stores;
pub use recover::{RECOVER, Recovery};
pub use restore::{Destination, RESTORE};
pub use retire::RETIRE;
pub use schedule::start_due;
use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
pub use status::{BackupStatus, BackupSummary};
pub use store_routes::StoreView;
pub use stores::{Stores, watch_stores};
pub use unpack::{from_snapshot, furnish};
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;
pub use verify::VERIFY;

use self::vault::Vault;
use crate::{
    api::Routes,
    app::App,
    error::{ApiError, Result},
    jobs::Stop,
    tenants::Tenant,
};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create::create_backup, status::list_backups))
        .routes(routes!(verify::verify_backup))
        .routes(routes!(restore::restore_tenant))
        .routes(routes!(restore::clone_tenant))
        .routes(routes!(export::export_tenant))
        .routes(routes!(erase::erase_tenant))
        .routes(routes!(policy::show_policy, policy::change_policy))
        .routes(routes!(status::backup_status))
        .routes(routes!(status::backup_summary))
        .routes(routes!(recover::recover))
        .routes(routes!(store_routes::list_stores))
        .routes(routes!(store_routes::forget_store))
        .merge(crate::copies::routes())
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    pub id: Uuid,
    pub tenant_id: Uuid,
    /// The tenant's slug at the time.
    pub slug: String,
    /// `manual`, `scheduled`, `before-rollout`, `before-restore` or `before-purge`.
    pub reason: String,
    /// The moment that it holds.
    pub created_at: DateTime<Utc>,
    /// The tenant's migration version at the time.
    pub version: Option<String>,
    /// Its bytes in the store.
    pub size: Option<i64>,
    /// When it last proved to restore, and how long that took.
    pub verified_at: Option<DateTime<Utc>>,
    pub verify_milliseconds: Option<i64>,
    /// Why its last verification failed.
    pub verify_error: Option<String>,
    /// The URL of the store that holds it.
    #[serde(rename = "store")]
    pub store_url: Option<String>,
    /// The region whose store that was, or the empty text for the main one.
    #[serde(skip)]
    store: String,
    #[serde(skip)]
    upload_id: Option<String>,
}

impl Backup {
    /// Its store's URL if the catalog has that, or else its region.
    fn place(&self) -> &str {
        self.store_url.as_ref().unwrap_or(&self.store)
    }

    /// The store to read it from. That is its region's present one if an operator has copied it there.
    async fn vault(&self, app: &App) -> Result<Vault, Stop> {
        if app
            .stores
            .find(&self.store)
            .is_some_and(|present| self.store_url.as_ref().is_some_and(|url| *url != present.url))
            && let Ok(vault) = Vault::open(app, &self.store).await
            && let Ok(Some(_)) = vault.store.read(&vault::manifest_key(self.tenant_id, self.id)).await
        {
            return Ok(vault);
        }
        Vault::open(app, self.place()).await
    }
    /// Newest first.
    async fn of_tenant(db: impl PgExecutor<'_>, tenant: Uuid) -> Result<Vec<Self>> {
        let sql = "SELECT * FROM backups WHERE tenant_id = $1 AND finished ORDER BY created_at DESC, id DESC";
        Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
    }

    /// The tenant's newest, or the one of its own with this id.
    async fn choose(db: impl PgExecutor<'_>, owner: &Owner, id: Option<Uuid>) -> Result<Self> {
        let found = Self::of_tenant(db, owner.id).await?.into_iter().find(|backup| id.is_none_or(|id| id == backup.id));
        found.ok_or_else(|| {
            let message =
                format!("the tenant {} has no backup{}", owner.slug, id.map(|id| format!(" {id}")).unwrap_or_default());
            ApiError::new(axum::http::StatusCode::NOT_FOUND, "no_backup", message)
                .help(format!("see `tenantry backup list {}`", owner.slug))
        })
    }

    async fn get(db: impl PgExecutor<'_>, id: Uuid) -> Result<Self> {
        let found =
            sqlx::query_as("SELECT * FROM backups WHERE id = $1 AND finished").bind(id).fetch_optional(db).await?;
        found.ok_or_else(|| ApiError::conflict("no_backup", format!("the backup {id} has been removed")))
    }
}

/// Whose backups a name stands for.
struct Owner {
    id: Uuid,
    slug: String,
    /// `None` once it is purged.
    tenant: Option<Tenant>,
}

impl Owner {
    /// A tenant that exists hides any purged one that had its slug. That one still answers to its id.
    async fn find(app: &App, name: &str) -> Result<Self> {
        let error = match Tenant::find(app.db(), name).await {
            Ok(tenant) => return Ok(Self { id: tenant.id, slug: tenant.slug.clone(), tenant: Some(tenant) }),
            Err(error) if error.is("not_found") => error,
            Err(error) => return Err(error),
        };
        let sql = "SELECT tenant_id, slug FROM backups b WHERE (tenant_id = $1 OR slug = lower($2)) AND finished
                   AND NOT EXISTS (SELECT FROM tenants WHERE id = b.tenant_id) ORDER BY created_at DESC LIMIT 1";
        let purged = sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name).fetch_optional(app.db()).await?;
        purged.map(|(id, slug)| Self { id, slug, tenant: None }).ok_or(error)
    }
}

/// The subject of the jobs on a tenant's backups. It is not the tenant itself, so that a long backup holds up no
/// suspension.
fn subject(tenant: Uuid) -> Uuid {
    Uuid::from_u128(!tenant.as_u128())
}
