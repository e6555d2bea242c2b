//! Listing the stores, and forgetting one.

use serde::Deserialize;
use sqlx::PgExecutor;
use tenantry_api_types::backups::StoreView;
use tenantry_catalog::{Error, Result};
use tenantry_fleet::servers;
use utoipa::ToSchema;

use super::stores;
use crate::{context::Context, file_stores};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UnwantedStore {
    /// As the list of stores has it.
    url: String,
}

/// Removes a store, its backups and its archives from the catalog, or a former store of tenants' files. Its files stay.
pub async fn forget_store(cx: &Context, UnwantedStore { url }: UnwantedStore) -> Result<StoreView> {
    let mut tx = cx.db().begin().await?;
    sqlx::query("LOCK stores IN EXCLUSIVE MODE").execute(&mut *tx).await?;
    let found = list_all(&mut *tx).await?.into_iter().find(|store| store.url == url);
    if found.is_none() && cx.files.named().any(|address| *address == url) {
        return Err(Error::conflict("store_in_use", "this server keeps files in this store")
            .help("take it out of TENANTRY_FILES_URL and TENANTRY_REGION_FILES_URLS, and restart the servers"));
    }
    if found.is_none() && file_stores::forget_store(&mut *tx, &url).await? {
        tx.commit().await?;
        return Ok(StoreView {
            url,
            main: false,
            regions: Vec::new(),
            backups: 0,
            archives: 0,
            named_by: Vec::new(),
            reached_by: Vec::new(),
        });
    }
    // The URL is not repeated, in case someone has put credentials in it.
    let store = found.ok_or_else(|| Error::not_found("store", "with that URL").help("see `tenantry store list`"))?;
    if let Some(server) = store.named_by.first() {
        return Err(Error::conflict("store_in_use", format!("the server {server} has this store in its settings"))
            .help("take it out of TENANTRY_BACKUP_URL and TENANTRY_REGION_BACKUP_URLS, and restart the servers"));
    }
    servers::delete_with_store(&mut tx, &url).await?;
    for sql in [
        "DELETE FROM backups USING stores WHERE url = $1 AND coalesce(store_url = url, store = ANY(regions))",
        "DELETE FROM abandoned_backups USING stores WHERE url = $1 AND (store = url OR store = ANY(regions))",
        "DELETE FROM stores WHERE url = $1",
    ] {
        sqlx::query(sql).bind(&url).execute(&mut *tx).await?;
    }
    tx.commit().await?;
    stores::sync_store_list(cx).await?;
    Ok(store)
}

/// Lists current and former stores, with the servers that configure and reach each.
pub async fn list_all(db: impl PgExecutor<'_>) -> Result<Vec<StoreView>> {
    let sql = "SELECT url, '' = ANY(regions) AS main, array_remove(regions, '') AS regions,
                      (SELECT count(*) FROM backups WHERE coalesce(store_url = url, store = ANY(regions))) AS backups,
                      (SELECT count(DISTINCT cluster_id) FROM archive_chains WHERE store_url = url AND NOT lost) AS archives,
                      ARRAY(SELECT name FROM servers WHERE expires_at > now()
                            AND servers.stores @> jsonb_build_array(jsonb_build_object('url', url)) ORDER BY name) AS named_by,
                      ARRAY(SELECT name FROM servers WHERE expires_at > now() AND url = ANY(reaches) ORDER BY name) AS reached_by
               FROM stores ORDER BY main DESC, cardinality(regions) = 0, url";
    Ok(sqlx::query_as(sql).fetch_all(db).await?)
}
