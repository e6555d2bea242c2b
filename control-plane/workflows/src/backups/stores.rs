//! Keeps the catalog's list of stores in line with the servers' settings, and checks which ones this server reaches.
//!
//! The current stores are those of the most recently started server that configures any. A server that configures none
//! changes nothing, so a forgotten setting cannot stop the backups.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde_json::json;
use sqlx::types::Json;
use tenantry_catalog::{Result, schedules};
use tenantry_fleet::{Fleet, servers};
use tenantry_jobs::Stop;
use tenantry_ops::Store;
use tokio::time::timeout;

use super::{
    archives,
    vault::{OWNER, backups_in},
};
use crate::{context::Context, stores::KnownStore};

const LOOK_INTERVAL: Duration = Duration::from_secs(30);
const LOOK_TIMEOUT: Duration = Duration::from_secs(10);

/// Reads the store's `owner.json` as a reachability check, and records the result for the other servers.
pub(super) async fn read_owner_file(cx: &Context, store: &KnownStore) -> Result<Option<Vec<u8>>, Stop> {
    let found = cx.stores.client(store).await?.get(OWNER).await;
    note(cx, store, matches!(found, Ok(Some(_)))).await?;
    Ok(found?)
}

async fn note(cx: &Context, store: &KnownStore, is_reached: bool) -> Result<()> {
    let has_changed = match (&mut *cx.stores.reached.lock(), is_reached) {
        (reached, true) => reached.insert(store.url.clone()),
        (reached, false) => reached.remove(&store.url),
    };
    if has_changed { report(cx).await } else { Ok(()) }
}

/// A store that this server has just checked.
pub(super) struct Reached {
    pub known: KnownStore,
    pub store: Arc<Store>,
    /// The text of its `owner.json`.
    pub owner: Option<Vec<u8>>,
}

/// A store by its URL or region. Where another server reaches it and this one does not, the job is left to that one.
pub(super) async fn reach(cx: &Context, name: &str) -> Result<Reached, Stop> {
    sync_store_list(cx).await?;
    let Some(store) = cx.stores.find(name) else {
        cx.stores.require()?;
        return Err(Stop::Failed(format!("the store of the region {name} is not in TENANTRY_REGION_BACKUP_URLS")));
    };
    let found = read_owner_file(cx, &store).await;
    if !matches!(found, Ok(Some(_))) && has_better_server(&cx.fleet, &store).await? {
        return Err(Stop::Elsewhere(store.url));
    }
    let owner = found?;
    // An empty location counts as a new store only if this server's own settings name it.
    if owner.is_none() && !cx.stores.named.contains_key(&store.url) {
        return Err(Stop::Failed(format!("no running server finds the store {}", store.url)));
    }
    Ok(Reached { store: cx.stores.client(&store).await?, known: store, owner })
}

async fn has_better_server(fleet: &Fleet, store: &KnownStore) -> Result<bool> {
    let ask = sqlx::query_scalar("SELECT has_better_server($1, $2)").bind(&store.url).bind(fleet.server.id);
    Ok(ask.fetch_one(fleet.db()).await?)
}

/// Periodically records in the catalog which stores this server can reach. Runs until the process ends.
pub async fn watch_stores(cx: Arc<Context>) {
    loop {
        let has_changed = timeout(LOOK_INTERVAL, cx.stores.changed.notified()).await.is_ok();
        let (cx, known) = (&cx, cx.stores.known());
        let looks = known.iter().map(|store| async move {
            match timeout(LOOK_TIMEOUT, read_owner_file(cx, store)).await {
                Ok(Ok(None)) if has_changed && !store.is_present() => follow_move(cx, store).await,
                Ok(found) => found.map(drop),
                Err(_) => Ok(note(cx, store, false).await?),
            }
        });
        for cause in join_all(looks).await.into_iter().filter_map(Result::err) {
            tracing::debug!(?cause, "cannot look at a store");
        }
    }
}

/// Handles a store that an operator has moved: points its backups and archives at the current store that now has the files.
async fn follow_move(cx: &Context, former: &KnownStore) -> Result<(), Stop> {
    if has_better_server(&cx.fleet, former).await? {
        return Ok(());
    }
    let mut moved = 0;
    for url in cx.stores.present() {
        let found = backups_in(&reach(cx, &url).await?.store).await?;
        let sql = "UPDATE backups SET store_url = $2 WHERE store_url = $1 AND id = ANY($3)";
        moved += sqlx::query(sql).bind(&former.url).bind(&url).bind(found).execute(cx.db()).await?.rows_affected();
        moved += archives::follow_move(cx, &former.url, &url).await?;
    }
    let sql =
        "DELETE FROM stores WHERE url = $1 AND regions = '{}' AND NOT EXISTS (SELECT FROM backups WHERE store_url = $1)
               AND NOT EXISTS (SELECT FROM archive_chains WHERE store_url = $1)";
    if moved > 0 {
        sqlx::query(sql).bind(&former.url).execute(cx.db()).await?;
    }
    Ok(())
}

/// Writes this server's row in `servers`, with the stores that it configures and reaches.
pub(crate) async fn report(cx: &Context) -> Result<()> {
    servers::report(&cx.catalog, &cx.fleet.server, &cx.settings, json!(cx.stores.named()), cx.stores.reached()).await
}

/// Updates the catalog's list of stores from the servers' settings, and reloads this process's copy of it.
pub(crate) async fn sync_store_list(cx: &Context) -> Result<()> {
    let Context { stores, catalog, .. } = cx;
    macro_rules! wanted {
        () => {
            "(SELECT stores FROM servers WHERE stores <> '[]' ORDER BY started_at DESC LIMIT 1)"
        };
    }
    const READ: &str =
        concat!("SELECT (SELECT coalesce(jsonb_agg(s ORDER BY url COLLATE \"C\"), '[]') FROM stores s), ", wanted!());
    const CHANGE: &str = concat!(
        "LOCK stores IN EXCLUSIVE MODE;
         UPDATE backups b SET store_url = url FROM stores s WHERE store_url IS NULL AND b.store = ANY(regions);
         UPDATE stores SET regions = '{}' WHERE ",
        wanted!(),
        " IS NOT NULL;
         INSERT INTO stores SELECT * FROM jsonb_populate_recordset(NULL::stores, ",
        wanted!(),
        ")
         ON CONFLICT (url) DO UPDATE SET address = excluded.address, regions = excluded.regions"
    );
    let read =
        || sqlx::query_as::<_, (Json<Vec<KnownStore>>, Option<Json<Vec<KnownStore>>>)>(READ).fetch_one(catalog.db());
    let (Json(mut known), wanted) = read().await?;
    if wanted.is_some_and(|wanted| !known.iter().filter(|store| store.is_present()).eq(wanted.iter())) {
        let mut tx = catalog.db().begin().await?;
        sqlx::Executor::execute(&mut *tx, sqlx::raw_sql(CHANGE)).await?;
        schedules::make_due(&mut tx, schedules::CATALOG_BACKUP).await?;
        tx.commit().await?;
        known = read().await?.0.0;
    }
    if std::mem::replace(&mut *stores.known.lock(), known.clone()) != known {
        stores.changed.notify_one();
    }
    Ok(())
}
