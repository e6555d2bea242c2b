//! The stores, their layout, and whose they are.
//!
//! ```text
//! owner.json                                  which catalog may write here
//! keys.age                                    the age identities, under the master key
//! tenants/TENANT/BACKUP/data.dump.zst.age
//! tenants/TENANT/BACKUP/manifest.json.zst.age written last
//! releases/CHECKSUM.json.zst.age
//! catalog/ID.json.zst.age                     in the main store only
//! purged/TENANT                               likewise
//! ```

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tenantry_ops::{Keys, Reader, Store, StoreUrl};
use tokio::sync::OnceCell;
use uuid::Uuid;

use crate::{
    app::App,
    catalog,
    error::{ApiError, Result},
    jobs::Stop,
    settings::Settings,
};

/// The name of the store that is not a region's.
pub(super) const MAIN: &str = "";
const OWNER: &str = "owner.json";
pub(super) const KEYS: &str = "keys.age";
/// Of everything in a store.
pub(super) const FORMAT: u32 = 1;

pub(super) fn data_key(tenant: Uuid, backup: Uuid) -> String {
    format!("tenants/{tenant}/{backup}/data.dump.zst.age")
}

pub(super) const MANIFEST: &str = "manifest.json.zst.age";

pub(super) fn manifest_key(tenant: Uuid, backup: Uuid) -> String {
    format!("tenants/{tenant}/{backup}/{MANIFEST}")
}

pub(super) fn release_key(checksum: &str) -> String {
    format!("releases/{checksum}.json.zst.age")
}

pub(super) fn purged_key(tenant: Uuid) -> String {
    format!("purged/{tenant}")
}

/// By name. Each is opened when it is first needed.
pub struct Stores(BTreeMap<String, (StoreUrl, OnceCell<Arc<Store>>)>);

impl Stores {
    pub fn new(settings: &Settings) -> Self {
        let main = settings.backup_url.iter().map(|url| (MAIN.to_owned(), url.clone()));
        Self(
            main.chain(settings.region_backup_urls.clone()).map(|(name, url)| (name, (url, OnceCell::new()))).collect(),
        )
    }

    pub fn are_set(&self) -> bool {
        self.0.contains_key(MAIN)
    }

    pub fn require(&self) -> Result<()> {
        if self.are_set() {
            return Ok(());
        }
        Err(ApiError::conflict("no_store", "there is no backup store")
            .help("set TENANTRY_BACKUP_URL to file:///folder or s3://bucket/prefix"))
    }

    pub(super) fn names(&self) -> Vec<&str> {
        self.0.keys().map(String::as_str).collect()
    }

    pub(super) fn name_for(&self, region: Option<&str>) -> String {
        region.filter(|region| self.0.contains_key(*region)).unwrap_or(MAIN).to_owned()
    }

    pub(super) async fn get(&self, name: &str) -> Result<Arc<Store>> {
        self.require()?;
        let missing = || {
            ApiError::conflict(
                "no_store",
                format!("the store of the region {name} is not in TENANTRY_REGION_BACKUP_URLS"),
            )
        };
        let (url, store) = self.0.get(name).ok_or_else(missing)?;
        Ok(store.get_or_init(|| async { Arc::new(Store::open(url.clone()).await) }).await.clone())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Ownership {
    format: u32,
    catalog_id: Uuid,
    /// The newest key that `keys.age` has.
    key_id: Option<Uuid>,
}

/// A store with the keys to it.
pub(super) struct Vault {
    pub store: Arc<Store>,
    pub keys: Keys,
}

impl Vault {
    /// For reading, whoever owns it.
    pub(super) async fn open(app: &App, name: &str) -> Result<Self, Stop> {
        let keys = catalog::backup_keys(&app.catalog).await?;
        Ok(Self { store: app.stores.get(name).await?, keys: Keys::new(&keys.identities)? })
    }

    /// For writing. A store that nobody has used becomes ours.
    pub(super) async fn own(app: &App, name: &str) -> Result<Self, Stop> {
        Self::if_ours(app, name).await?.ok_or_else(|| {
            Stop::Failed(
                "the backup store belongs to another catalog, so nothing is written there: give this one a store of its own, or \
                 run `tenantry recover` if it replaces the other"
                    .into(),
            )
        })
    }

    pub(super) async fn if_ours(app: &App, name: &str) -> Result<Option<Self>, Stop> {
        let (store, catalog_id) = (app.stores.get(name).await?, catalog_id(app).await?);
        let mut ownership = read_ownership(&store).await?;
        let keys_file = store.get(KEYS).await?;
        if ownership.is_none() && holds_no_strangers_keys(app, keys_file.clone()).await? {
            store
                .put_new(
                    OWNER,
                    &serde_json::json!(Ownership { format: FORMAT, catalog_id, key_id: None }).to_string().into_bytes(),
                )
                .await?;
            ownership = read_ownership(&store).await?;
        }
        let Some(ownership) = ownership.filter(|ownership| ownership.catalog_id == catalog_id) else { return Ok(None) };
        if keys_file.is_none() {
            note_losses(app, name, &store).await?;
        }
        Self::with_keys_stored(app, store, ownership.key_id.filter(|_| keys_file.is_some())).await.map(Some)
    }

    /// From here on, the catalog that had it can write and prune nothing.
    pub(super) async fn take_over(app: &App, name: &str) -> Result<Self, Stop> {
        Self::with_keys_stored(app, app.stores.get(name).await?, None).await
    }

    /// Nothing is encrypted with a key before the store has that key.
    async fn with_keys_stored(app: &App, store: Arc<Store>, stored: Option<Uuid>) -> Result<Self, Stop> {
        let keys = catalog::backup_keys(&app.catalog).await?;
        if stored != Some(keys.newest) {
            let Some(master_key) = app.catalog.current_master_key().await? else {
                return Err(Stop::Trouble(
                    "the master key has been rotated, and this process still has the old one".into(),
                ));
            };
            let identities = keys.identities.clone();
            store
                .put(
                    KEYS,
                    &tokio::task::spawn_blocking(move || Keys::lock(&identities, &master_key))
                        .await
                        .map_err(ApiError::from)?,
                )
                .await?;
            let ownership = Ownership { format: FORMAT, catalog_id: catalog_id(app).await?, key_id: Some(keys.newest) };
            store.put(OWNER, serde_json::json!(ownership).to_string().as_bytes()).await?;
        }
        Ok(Self { store, keys: Keys::new(&keys.identities)? })
    }

    pub(super) async fn read(&self, key: &str) -> Result<Reader, Stop> {
        self.store.read(key).await?.ok_or_else(|| Stop::Failed(format!("{key} is missing from {}", self.store.url)))
    }

    pub(super) async fn get_json<T: DeserializeOwned>(&self, key: &str) -> Result<T, Stop> {
        Ok(self.keys.open_json(key, self.read(key).await?).await?)
    }

    pub(super) async fn put_json(&self, key: &str, value: &(impl Serialize + Sync)) -> Result<(), Stop> {
        Ok(self.store.put(key, &self.keys.seal_json(value).await?).await?)
    }
}

async fn catalog_id(app: &App) -> Result<Uuid> {
    Ok(sqlx::query_scalar("SELECT id FROM platform").fetch_one(app.db()).await?)
}

async fn read_ownership(store: &Store) -> Result<Option<Ownership>, Stop> {
    match store.get(OWNER).await?.map(|bytes| serde_json::from_slice::<Ownership>(&bytes)) {
        Some(Ok(ownership)) if ownership.format > FORMAT => {
            Err(Stop::Failed(format!("a newer tenantry has written {}", store.url)))
        }
        ownership => {
            ownership.transpose().map_err(|error| Stop::Failed(format!("{OWNER} in {} is damaged: {error}", store.url)))
        }
    }
}

async fn holds_no_strangers_keys(app: &App, keys_file: Option<Vec<u8>>) -> Result<bool> {
    let (Some(file), Some(master_key)) = (keys_file.clone(), app.catalog.current_master_key().await?) else {
        return Ok(keys_file.is_none());
    };
    let (theirs, ours) = (
        tokio::task::spawn_blocking(move || Keys::unlock(&file, &master_key)).await?,
        catalog::backup_keys(&app.catalog).await?,
    );
    Ok(theirs.is_some_and(|theirs| theirs.iter().all(|identity| ours.identities.contains(identity))))
}

/// A store without its keys is new, or has been emptied. Backups that it no longer has are marked, and made again.
async fn note_losses(app: &App, name: &str, store: &Store) -> Result<(), Stop> {
    let keys = store.list("tenants/").await?;
    let present: Vec<_> =
        keys.iter().filter(|key| key.ends_with(MANIFEST)).filter_map(|key| key.split('/').nth(2)).collect();
    let sql = "WITH lost AS (
                   UPDATE backups SET verified_at = NULL, verify_error = 'it is no longer in the store'
                   WHERE store = $1 AND finished AND id::text NOT IN (SELECT unnest($2::text[])) RETURNING tenant_id)
               UPDATE tenants SET backup_due_at = now() WHERE id IN (TABLE lost)";
    if sqlx::query(sql).bind(name).bind(present).execute(app.db()).await?.rows_affected() > 0 {
        tracing::error!(store = %store.url, "backups have gone from the store");
        app.catalog_changed.store(true, std::sync::atomic::Ordering::SeqCst);
    }
    Ok(())
}
