//! The catalog's own backup. It leaves out what is specific to a PostgreSQL server, since a recovery may use new ones.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, types::Json};
use tenantry_api_types::backups::Policy;
use tenantry_catalog::{Catalog, Result};
use tenantry_fleet::{drift_patterns, history::HistoryCopy, leftovers, platform, tenants::TenantRecord};
use tenantry_identity::{gateway_logins, router_tokens, service_tokens, signing, supabase_projects};
use tenantry_jobs::{Kind, Stop, step};
use uuid::Uuid;

use super::{
    access_copy::PlatformAccess,
    archives::ArchivesCopy,
    audit_copy,
    erase::ERASURES,
    manifest::{self, ReleaseCopy},
    vault::{FORMAT, Vault},
};
use crate::{
    context::Context,
    run::{Run, Workflow},
    stores::MAIN,
    webhooks::WebhookCopy,
};

pub(crate) static BACK_UP_CATALOG: Workflow =
    Kind::cancellable("backup-catalog").steps(&[step!("write", write), step!("update-keys", update_keys)]);

pub(super) const FOLDER: &str = "catalog/";
const KEPT: usize = 30;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct CatalogCopy {
    pub format: u32,
    pub as_of: DateTime<Utc>,
    pub current_release: String,
    pub backup_policy: Option<Policy>,
    /// Id, private key, and when it was made. The copy as a whole is encrypted.
    signing_keys: Vec<(Uuid, Vec<u8>, DateTime<Utc>)>,
    /// Name, hash, and when it was made.
    router_tokens: Vec<(String, Vec<u8>, DateTime<Utc>)>,
    /// Their rows.
    #[serde(default)]
    service_tokens: Vec<serde_json::Value>,
    /// Their rows.
    #[serde(default)]
    leftovers: Vec<serde_json::Value>,
    #[serde(default)]
    erasures: Vec<serde_json::Value>,
    #[serde(default)]
    drift_patterns: Vec<serde_json::Value>,
    #[serde(default)]
    gateway_logins: Vec<gateway_logins::Saved>,
    #[serde(default)]
    supabase_projects: Vec<supabase_projects::Saved>,
    pub tenants: Vec<TenantRecord>,
    #[serde(default)]
    access: PlatformAccess,
    #[serde(default)]
    webhooks: Vec<WebhookCopy>,
    #[serde(default)]
    pub archives: ArchivesCopy,
    #[serde(default)]
    pub history: HistoryCopy,
}

impl CatalogCopy {
    async fn take(catalog: &Catalog) -> Result<Self> {
        let mut tx = catalog.db().begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
        let platform =
            sqlx::query_as("SELECT now(), checksum, backup_policy FROM platform JOIN releases r ON r.id = release_id");
        let (as_of, current_release, policy): (_, _, Option<Json<Policy>>) = platform.fetch_one(&mut *tx).await?;
        let mut signing_keys: Vec<(Uuid, Vec<u8>, _)> =
            sqlx::query_as("SELECT id, sealed, created_at FROM signing_keys").fetch_all(&mut *tx).await?;
        for (id, key, _) in &mut signing_keys {
            *key = catalog.keyring.unseal(*id, key)?;
        }
        let router_tokens =
            sqlx::query_as("SELECT name, hash, created_at FROM router_tokens").fetch_all(&mut *tx).await?;
        let service_tokens = service_tokens::TABLE.rows(&mut tx).await?;
        let tenants = manifest::read_records(&mut *tx, None).await?;
        Ok(Self {
            format: FORMAT,
            as_of,
            current_release,
            backup_policy: policy.map(|policy| policy.0),
            signing_keys,
            router_tokens,
            service_tokens,
            leftovers: leftovers::TABLE.rows(&mut tx).await?,
            erasures: ERASURES.rows(&mut tx).await?,
            drift_patterns: drift_patterns::TABLE.rows(&mut tx).await?,
            gateway_logins: gateway_logins::save_all(catalog, &mut tx).await?,
            supabase_projects: supabase_projects::save_all(catalog, &mut tx).await?,
            tenants,
            access: PlatformAccess::take(catalog, &mut tx).await?,
            webhooks: WebhookCopy::take(catalog, &mut tx).await?,
            archives: ArchivesCopy::take(&mut tx).await?,
            history: HistoryCopy::take(&mut tx).await?,
        })
    }

    /// Puts back all but the tenants, the release, the archives and the history. Tokens from before work again.
    pub(super) async fn restore(&self, cx: &Context, tx: &mut PgConnection) -> Result<()> {
        platform::set_backup_policy(&mut *tx, self.backup_policy.as_ref()).await?;
        for (id, key, created_at) in &self.signing_keys {
            signing::restore(&mut *tx, id, cx.catalog.keyring.seal(*id, key), created_at).await?;
        }
        for (name, hash, created_at) in &self.router_tokens {
            router_tokens::restore(&mut *tx, name, hash, created_at).await?;
        }
        service_tokens::TABLE.restore(tx, &self.service_tokens).await?;
        leftovers::TABLE.restore(tx, &self.leftovers).await?;
        ERASURES.restore(tx, &self.erasures).await?;
        drift_patterns::TABLE.restore(tx, &self.drift_patterns).await?;
        for login in &self.gateway_logins {
            gateway_logins::restore(&cx.catalog, &mut *tx, login).await?;
        }
        for project in &self.supabase_projects {
            supabase_projects::restore(&cx.catalog, &mut *tx, project).await?;
        }
        for webhook in &self.webhooks {
            webhook.restore(&cx.catalog, tx).await?;
        }
        self.access.restore(&cx.catalog, tx).await
    }
}

/// A partly recovered catalog must not be backed up. The recovery queues a backup when it finishes.
async fn is_recovering(catalog: &Catalog) -> Result<bool> {
    let sql =
        "SELECT FROM jobs, platform WHERE kind = 'recover' AND (finished_at IS NULL OR (step > 0 AND NOT recovered))";
    Ok(sqlx::query(sql).fetch_optional(catalog.db()).await?.is_some())
}

/// Updates the key file in every store, as a master key rotation requires. Each server does the stores that it reaches.
async fn update_keys(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let done = sqlx::query_scalar("SELECT coalesce(output->'stores', '[]') FROM jobs WHERE id = $1").bind(run.id);
    let Json::<Vec<String>>(mut done) = done.fetch_one(cx.db()).await?;
    done.extend(cx.stores.find(MAIN).map(|main| main.url).filter(|main| !done.contains(main)));
    for url in cx.stores.present() {
        if !done.contains(&url) && !is_recovering(&cx.catalog).await? {
            Vault::if_ours(cx, &url).await?;
            done.push(url);
            run.set_output(serde_json::json!({ "stores": done })).await?;
        }
    }
    Ok(())
}

async fn write(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    if is_recovering(&cx.catalog).await? {
        return Ok(());
    }
    let vault = Vault::open_for_writing(cx, MAIN).await?;
    let copy = CatalogCopy::take(&cx.catalog).await?;
    let mut releases = copy.history.releases();
    releases.insert(&copy.current_release);
    for checksum in releases {
        ReleaseCopy::ensure_stored(&cx.fleet, &vault, checksum).await?;
    }
    // Aborts the uploads of interrupted copies, of which the catalog has no record.
    vault.store.abandon(FOLDER, None).await?;
    // These ids sort by time.
    vault.put_json(&format!("{FOLDER}{}.json.zst.age", Uuid::now_v7()), &copy).await?;
    for old in vault.store.list(FOLDER).await?.iter().rev().skip(KEPT) {
        vault.store.delete(old).await?;
    }
    audit_copy::back_up_log(run, &vault.store, &vault.keys).await
}
