//! The stores of Supabase tenants' files: which one a tenant's belong in, and which ones may hold some.
//!
//! ```text
//! files.txt               tells a store without files from a folder that is not mounted
//! files/TENANT/VERSION    a content, as it was uploaded
//! ```
//!
//! A tenant's *home* is the store of its cluster's region. The catalog lists a store for a tenant before anything of
//! it is written there. So contents are still found after a move or a change of settings, until they are taken home.

mod records;
mod requests;

use std::{collections::HashMap, ops::Range, sync::Arc};

use parking_lot::Mutex;
pub(crate) use records::{
    Hold, SWEEP_INTERVAL, claim_due, forget_all, forget_released, forget_store, keep_unnamed, kept_for, released,
    stop_sweeps, sweep_within,
};
use tenantry_catalog::Catalog;
use tenantry_jobs::Stop;
use tenantry_ops::{Listed, Reader, Store, StoreUrl};
use tenantry_protocol::FilePlaces;
use tenantry_settings::Settings;
use tenantry_tenant_schema::TenantId;
use tokio::sync::OnceCell;
use uuid::Uuid;

use crate::stores::KnownStore;

const MARKER: &str = "files.txt";
const MARKER_TEXT: &[u8] = b"tenantry keeps tenants' files here.\n";
/// How many contents are copied or deleted at once.
pub(crate) const AT_ONCE: usize = 8;

pub(crate) fn folder(tenant: TenantId) -> String {
    format!("files/{tenant}/")
}

pub(crate) fn key(tenant: TenantId, version: Uuid) -> String {
    format!("files/{tenant}/{version}")
}

/// A store is known by its address: its URL with all that it takes to open it.
pub struct FileStores {
    catalog: Arc<Catalog>,
    main: Option<String>,
    by_region: HashMap<String, String>,
    /// Those of this server's settings, by address.
    named: HashMap<String, StoreUrl>,
    clients: Mutex<HashMap<String, Arc<OnceCell<Arc<Store>>>>>,
}

impl FileStores {
    pub(crate) fn new(catalog: Arc<Catalog>, settings: &Settings) -> Self {
        let mut named = HashMap::new();
        let mut name = |url: &StoreUrl| {
            let address = KnownStore::new(url).address;
            named.insert(address.clone(), url.clone());
            address
        };
        let main = settings.files_url.as_ref().map(&mut name);
        let by_region = settings.region_files_urls.iter().map(|(region, url)| (region.clone(), name(url))).collect();
        Self { catalog, main, by_region, named, clients: Mutex::default() }
    }

    /// The addresses in this server's settings.
    pub(crate) fn named(&self) -> impl Iterator<Item = &String> {
        self.named.keys()
    }

    /// The address of the store for a tenant in this region. The error names the setting that is missing.
    pub(crate) fn home(&self, region: Option<&str>, is_bound: bool) -> Result<&str, String> {
        match (region, region.and_then(|region| self.by_region.get(region))) {
            (_, Some(address)) => Ok(address),
            // Nothing says where the main store is.
            (Some(region), None) if is_bound => Err(format!(
                "the tenant's files must stay in the region {region}, which has no store for files: add {region}=URL \
                 to TENANTRY_REGION_FILES_URLS"
            )),
            _ => self.main.as_deref().ok_or_else(|| {
                "there is no store for files: set TENANTRY_FILES_URL to file:///folder or s3://bucket/prefix".into()
            }),
        }
    }

    pub(crate) fn home_of(&self, places: &FilePlaces) -> Result<&str, String> {
        self.home(places.region.as_deref(), places.is_bound)
    }

    pub(crate) async fn open(&self, address: &str) -> Result<Arc<Store>, Stop> {
        let url = match self.named.get(address) {
            Some(url) => url.clone(),
            None => address.parse().map_err(Stop::Failed)?,
        };
        let cell = self.clients.lock().entry(address.to_owned()).or_default().clone();
        Ok(cell.get_or_init(|| async { Arc::new(Store::open(url).await) }).await.clone())
    }

    /// Opens a store to write this tenant's contents to.
    pub(crate) async fn open_for_writing(&self, tenant: TenantId, address: &str) -> Result<Arc<Store>, Stop> {
        let store = self.open(address).await?;
        if !is_marked(&store).await? {
            store.put(MARKER, MARKER_TEXT).await?;
        }
        self.note(tenant, address).await?;
        Ok(store)
    }

    pub(crate) async fn note(&self, tenant: TenantId, address: &str) -> Result<(), Stop> {
        Ok(records::note(self.catalog.db(), tenant, address).await?)
    }

    /// As the catalog has them now. A tenant that is gone has no region.
    pub(crate) async fn places(&self, tenant: TenantId) -> Result<FilePlaces, Stop> {
        Ok(records::places(self.catalog.db(), tenant).await?)
    }

    /// Reads a content from whichever store has it. `places` may be out of date.
    pub(crate) async fn find(
        &self,
        tenant: TenantId,
        places: &FilePlaces,
        version: Uuid,
        range: Option<Range<u64>>,
    ) -> Result<Option<Reader>, Stop> {
        let read = async |address: &str| {
            Ok::<_, Stop>(self.open(address).await?.read_range(&key(tenant, version), range.clone()).await?)
        };
        if let Ok(home) = self.home_of(places) {
            match read(home).await {
                Ok(None) => {}
                Err(_) if places.stores.iter().any(|address| address != home) => {}
                found => return found,
            }
        }
        // A content leaves a store only once its home has it, so the home comes last.
        let places = self.places(tenant).await?;
        let home = self.home_of(&places).ok();
        let mut addresses: Vec<&str> = places.stores.iter().map(String::as_str).collect();
        addresses.retain(|address| Some(*address) != home);
        addresses.extend(home);
        let mut result = Ok(None);
        for address in addresses {
            match read(address).await {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(stop) => result = Err(stop),
            }
        }
        result
    }

    /// Takes a store off the tenant's list if it has nothing of the tenant's. Returns whether it has nothing.
    pub(crate) async fn forget_if_empty(&self, tenant: TenantId, address: &str) -> Result<bool, Stop> {
        let store = self.open(address).await?;
        let is_empty = is_marked(&store).await? && store.list(&folder(tenant)).await?.is_empty();
        if is_empty {
            self.forget(tenant, address).await?;
        }
        Ok(is_empty)
    }

    pub(crate) async fn forget(&self, tenant: TenantId, address: &str) -> Result<(), Stop> {
        Ok(records::forget(self.catalog.db(), tenant, address).await?)
    }
}

pub(crate) async fn is_marked(store: &Store) -> Result<bool, Stop> {
    Ok(store.get(MARKER).await?.is_some())
}

/// The tenant's contents in a store, by version.
pub(crate) async fn contents(store: &Store, tenant: TenantId) -> Result<HashMap<Uuid, Listed>, Stop> {
    let listed = store.describe(&folder(tenant)).await?;
    Ok(listed.into_iter().filter_map(|found| Some((found.key.rsplit('/').next()?.parse().ok()?, found))).collect())
}

/// Whether two addresses lead to one place, as through a link or another name of an endpoint. To move a content
/// between such stores would delete it.
pub(crate) async fn are_one(from: &Store, to: &Store) -> Result<bool, Stop> {
    let key = format!("probes/{}", Uuid::new_v4());
    to.put(&key, b"\n").await?;
    let seen = from.get(&key).await;
    to.delete(&key).await?;
    Ok(seen?.is_some())
}

/// Moves a content between two stores that are not [one](are_one), unless it has gone already.
pub(crate) async fn carry(from: &Store, to: &Store, key: &str) -> Result<(), Stop> {
    let Some(content) = from.read(key).await? else { return Ok(()) };
    to.upload(key, content).await?;
    Ok(from.delete(key).await?)
}
