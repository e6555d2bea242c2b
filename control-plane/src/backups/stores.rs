//! Which stores the fleet has and has had, and which of them this server reaches.
//!
//! The present stores are those of the last server to start that names any. A server that names none changes nothing, so
//! a forgotten setting cannot stop the backups.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::{PgPool, types::Json};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::servers;
use tenantry_jobs::Stop;
use tenantry_ops::{Store, StoreUrl};
use tenantry_settings::Settings;
use tokio::{
    sync::{Notify, OnceCell},
    time::timeout,
};

use super::vault::{MAIN, OWNER, backups_in};
use crate::app::App;

const LOOK_INTERVAL: Duration = Duration::from_secs(30);
const LOOK_PATIENCE: Duration = Duration::from_secs(10);

/// A row of `stores`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownStore {
    pub url: String,
    address: String,
    pub regions: Vec<String>,
}

impl KnownStore {
    fn new(store: &StoreUrl) -> Self {
        let (url, address) = match store {
            StoreUrl::Folder(path) => {
                let url = url::Url::from_file_path(path.components().as_path());
                let url = url.map_or_else(|()| store.to_string(), String::from);
                (url.clone(), url)
            }
            StoreUrl::S3 { region, endpoint, .. } => {
                // Without any credentials that someone has put in it.
                let endpoint = endpoint.as_ref().and_then(|endpoint| url::Url::parse(endpoint).ok());
                let endpoint = endpoint.map(|url| {
                    format!("endpoint={}{}", url.origin().ascii_serialization(), url.path().trim_end_matches('/'))
                });
                let options: Vec<_> =
                    endpoint.iter().cloned().chain(region.iter().map(|region| format!("region={region}"))).collect();
                let with =
                    |options: &[String]| format!("{store}?{}", options.join("&")).trim_end_matches('?').to_owned();
                (with(endpoint.as_slice()), with(&options))
            }
        };
        Self { url, address, regions: Vec::new() }
    }

    /// New backups go there.
    pub fn is_present(&self) -> bool {
        !self.regions.is_empty()
    }
}

pub struct Stores {
    /// Those of this server's settings, by URL.
    named: BTreeMap<String, (KnownStore, StoreUrl)>,
    /// The catalog's, in the order of their URLs.
    known: Mutex<Vec<KnownStore>>,
    changed: Notify,
    /// By address. Each is opened when it is first needed.
    clients: Mutex<HashMap<String, Arc<OnceCell<Arc<Store>>>>>,
    reached: Mutex<BTreeSet<String>>,
}

impl Stores {
    pub fn new(settings: &Settings) -> Self {
        let main = settings.backup_url.iter().map(|url| (MAIN.to_owned(), url.clone()));
        let mut named = BTreeMap::new();
        for (region, url) in main.chain(settings.region_backup_urls.clone()).collect::<BTreeMap<_, _>>() {
            let store = KnownStore::new(&url);
            named.entry(store.url.clone()).or_insert((store, url)).0.regions.push(region);
        }
        Self {
            named,
            known: Mutex::default(),
            changed: Notify::new(),
            clients: Mutex::default(),
            reached: Mutex::default(),
        }
    }

    pub fn named(&self) -> Vec<&KnownStore> {
        self.named.values().map(|(store, _)| store).collect()
    }

    pub fn reached(&self) -> Vec<String> {
        self.reached.lock().iter().cloned().collect()
    }

    /// Former ones too.
    pub fn known(&self) -> Vec<KnownStore> {
        self.known.lock().clone()
    }

    /// The URLs of those that new backups go to.
    pub(super) fn present(&self) -> Vec<String> {
        self.known().into_iter().filter(KnownStore::is_present).map(|store| store.url).collect()
    }

    /// By its URL, or by a region whose present store it is.
    pub fn find(&self, name: &str) -> Option<KnownStore> {
        let is_meant = |store: &&KnownStore| store.url == name || store.regions.iter().any(|region| region == name);
        self.known.lock().iter().find(is_meant).cloned()
    }

    pub fn are_set(&self) -> bool {
        self.find(MAIN).is_some()
    }

    pub fn require(&self) -> Result<()> {
        if self.are_set() {
            return Ok(());
        }
        Err(Error::conflict("no_store", "there is no backup store")
            .help("set TENANTRY_BACKUP_URL to file:///folder or s3://bucket/prefix"))
    }

    /// The region, if it has a store of its own, or else [`MAIN`].
    pub(super) fn name_for(&self, region: Option<&str>) -> String {
        region.filter(|region| self.find(region).is_some()).unwrap_or(MAIN).to_owned()
    }

    /// Reads the catalog's list, after bringing it up to date with the servers' settings.
    pub async fn follow_servers(&self, db: &PgPool) -> Result<()> {
        macro_rules! wanted {
            () => {
                "(SELECT stores FROM servers WHERE stores <> '[]' ORDER BY started_at DESC LIMIT 1)"
            };
        }
        const READ: &str = concat!(
            "SELECT (SELECT coalesce(jsonb_agg(s ORDER BY url COLLATE \"C\"), '[]') FROM stores s), ",
            wanted!()
        );
        const CHANGE: &str = concat!(
            "LOCK stores IN EXCLUSIVE MODE;
             UPDATE backups b SET store_url = url FROM stores s WHERE store_url IS NULL AND b.store = ANY(regions);
             UPDATE stores SET regions = '{}' WHERE ",
            wanted!(),
            " IS NOT NULL;
             INSERT INTO stores SELECT * FROM jsonb_populate_recordset(NULL::stores, ",
            wanted!(),
            ")
             ON CONFLICT (url) DO UPDATE SET address = excluded.address, regions = excluded.regions;
             UPDATE schedules SET last_run_at = '-infinity' WHERE name = 'catalog-backup'"
        );
        let read = || sqlx::query_as::<_, (Json<Vec<KnownStore>>, Option<Json<Vec<KnownStore>>>)>(READ).fetch_one(db);
        let (Json(mut known), wanted) = read().await?;
        if wanted.is_some_and(|wanted| !known.iter().filter(|store| store.is_present()).eq(wanted.iter())) {
            sqlx::raw_sql(CHANGE).execute(db).await?;
            known = read().await?.0.0;
        }
        if std::mem::replace(&mut *self.known.lock(), known.clone()) != known {
            self.changed.notify_one();
        }
        Ok(())
    }

    async fn client(&self, store: &KnownStore) -> Result<Arc<Store>, Stop> {
        let url = match self.named.get(&store.url) {
            Some((_, url)) => url.clone(),
            None => store.address.parse().map_err(Stop::Failed)?,
        };
        let cell = self.clients.lock().entry(store.address.clone()).or_default().clone();
        Ok(cell.get_or_init(|| async { Arc::new(Store::open(url).await) }).await.clone())
    }
}

/// The text of its `owner.json`, which tells that the store is there as seen from this server. The others are told.
pub(super) async fn look_at(app: &App, store: &KnownStore) -> Result<Option<Vec<u8>>, Stop> {
    let found = app.stores.client(store).await?.get(OWNER).await;
    note(app, store, matches!(found, Ok(Some(_)))).await?;
    Ok(found?)
}

async fn note(app: &App, store: &KnownStore, is_reached: bool) -> Result<()> {
    let has_changed = match (&mut *app.stores.reached.lock(), is_reached) {
        (reached, true) => reached.insert(store.url.clone()),
        (reached, false) => reached.remove(&store.url),
    };
    if has_changed { report(app).await } else { Ok(()) }
}

/// A store that this server has just looked at.
pub(super) struct Reached {
    pub known: KnownStore,
    pub store: Arc<Store>,
    /// The text of its `owner.json`.
    pub owner: Option<Vec<u8>>,
}

/// A store by its URL or region. Where another server reaches it and this one does not, the job is left to that one.
pub(super) async fn reach(app: &App, name: &str) -> Result<Reached, Stop> {
    app.stores.follow_servers(app.db()).await?;
    let Some(store) = app.stores.find(name) else {
        app.stores.require()?;
        return Err(Stop::Failed(format!("the store of the region {name} is not in TENANTRY_REGION_BACKUP_URLS")));
    };
    let found = look_at(app, &store).await;
    if !matches!(found, Ok(Some(_))) && has_better_server(app, &store).await? {
        return Err(Stop::Elsewhere(store.url));
    }
    let owner = found?;
    // An empty folder at that path is a new store only where the settings say so.
    if owner.is_none() && !app.stores.named.contains_key(&store.url) {
        return Err(Stop::Failed(format!("no running server finds the store {}", store.url)));
    }
    Ok(Reached { store: app.stores.client(&store).await?, known: store, owner })
}

async fn has_better_server(app: &App, store: &KnownStore) -> Result<bool> {
    let ask = sqlx::query_scalar("SELECT has_better_server($1, $2)").bind(&store.url).bind(app.fleet.server.id);
    Ok(ask.fetch_one(app.db()).await?)
}

/// Keeps the other servers told which stores this one reaches. Runs for as long as the process does.
pub async fn watch_stores(app: Arc<App>) {
    loop {
        let has_changed = timeout(LOOK_INTERVAL, app.stores.changed.notified()).await.is_ok();
        let (app, known) = (&app, app.stores.known());
        let looks = known.iter().map(|store| async move {
            match timeout(LOOK_PATIENCE, look_at(app, store)).await {
                Ok(Ok(None)) if has_changed && !store.is_present() => follow_move(app, store).await,
                Ok(found) => found.map(drop),
                Err(_) => Ok(note(app, store, false).await?),
            }
        });
        for cause in join_all(looks).await.into_iter().filter_map(Result::err) {
            tracing::debug!(?cause, "cannot look at a store");
        }
    }
}

/// A former store that is empty, and whose backups are all in the present ones, has been moved there.
async fn follow_move(app: &App, former: &KnownStore) -> Result<(), Stop> {
    if has_better_server(app, former).await? {
        return Ok(());
    }
    let mut moved = 0;
    for url in app.stores.present() {
        let found = backups_in(&reach(app, &url).await?.store).await?;
        let sql = "UPDATE backups SET store_url = $2 WHERE store_url = $1 AND id = ANY($3)";
        moved += sqlx::query(sql).bind(&former.url).bind(url).bind(found).execute(app.db()).await?.rows_affected();
    }
    let sql = "DELETE FROM stores WHERE url = $1 AND regions = '{}' AND NOT EXISTS (SELECT FROM backups WHERE store_url = $1)";
    if moved > 0 {
        sqlx::query(sql).bind(&former.url).execute(app.db()).await?;
    }
    Ok(())
}

/// Writes this server's row.
pub async fn report(app: &App) -> Result<()> {
    servers::report(&app.catalog, &app.fleet.server, &app.settings, json!(app.stores.named()), app.stores.reached())
        .await
}
