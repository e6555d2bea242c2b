//! The contents of a Supabase tenant's files in its backups.
//!
//! A backup has a list of them. It writes only those that the tenant's last backup in that store does not have, and
//! points to the others. Its contents' keys have its id, so that nothing is ever written twice under one key.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tenantry_api_types::{
    backups::Backup,
    ids::{BackupId, ClusterId},
};
use tenantry_jobs::Stop;
use tenantry_ops::{Fingerprint, Reader, Store, objects::Object};
use tenantry_tenant_schema::TenantId;
use tokio_util::io::InspectReader;
use uuid::Uuid;

use super::{
    manifest::{FileSummary, Manifest},
    vault::{MANIFEST, Vault, content_key, contents_folder, file_list_key},
};
use crate::{
    file_stores::{self, AT_ONCE},
    files,
    run::Run,
};

/// This is a stored format.
#[derive(Serialize, Deserialize)]
struct FileList {
    backup: BackupId,
    contents: Vec<Content>,
    /// About the rows whose contents it lacks.
    warning: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Content {
    version: Uuid,
    size: u64,
    written_by: BackupId,
    sealed: Fingerprint,
}

impl Content {
    fn key(&self, tenant: TenantId) -> String {
        content_key(tenant, self.written_by, self.version)
    }

    /// The stream fails unless the object is the one that was written.
    async fn open(&self, vault: &Vault, tenant: TenantId) -> Result<Reader, Stop> {
        let key = self.key(tenant);
        Ok(vault.keys.open(&key, vault.read(&key).await?, Some(self.sealed.clone())))
    }
}

impl FileList {
    async fn read(vault: &Vault, tenant: TenantId, backup: BackupId) -> Result<Self, Stop> {
        let key = file_list_key(tenant, backup);
        let list: Self = vault.get_json(&key).await?;
        // Objects are authenticated, but their names are not.
        if list.backup == backup { Ok(list) } else { Err(Stop::Failed(format!("{key} is the list of another backup"))) }
    }
}

/// Stores the contents that these rows name. The caller has a hold on them, and the backup has its row.
pub(super) async fn store(
    run: &Run,
    vault: &Vault,
    (tenant, backup): (TenantId, BackupId),
    objects: &[Object],
) -> Result<FileSummary, Stop> {
    let live = &run.cx.files;
    let places = live.places(tenant).await?;
    let earlier = if objects.is_empty() { HashMap::new() } else { reusable(run, vault, tenant).await? };
    let store_one = async |version: Uuid| {
        if let Some(content) = earlier.get(&version) {
            return Ok(Some(content.clone()));
        }
        let Some(plain) = live.find(tenant, &places, version, None).await? else { return Ok(None) };
        let size = Arc::new(AtomicU64::new(0));
        let (sealed, fingerprint) = vault.keys.seal(counting(plain, size.clone()));
        vault.store.upload(&content_key(tenant, backup, version), sealed).await?;
        let sealed = fingerprint.await.map_err(|_| Stop::Failed("a file did not end".into()))?;
        Ok::<_, Stop>(Some(Content { version, size: size.load(Ordering::SeqCst), written_by: backup, sealed }))
    };
    let mut contents = Vec::new();
    for batch in files::versions(objects).chunks(AT_ONCE) {
        let stored = try_join_all(batch.iter().map(|version| store_one(*version)));
        contents.extend(run.while_leased(stored).await?.into_iter().flatten());
    }
    let found = contents.iter().map(|content| content.version).collect();
    let (missing, warning) = files::missing(&run.cx, tenant, objects, &found).await?;
    run.warn(Vec::from_iter(warning.clone())).await?;
    let bytes = contents.iter().map(|content| content.size).sum::<u64>().cast_signed();
    run.while_leased(vault.put_json(&file_list_key(tenant, backup), &FileList { backup, contents, warning })).await?;
    Ok(FileSummary { bytes, missing: missing as i64 })
}

fn counting(plain: Reader, size: Arc<AtomicU64>) -> Reader {
    Box::pin(InspectReader::new(plain, move |bytes: &[u8]| {
        size.fetch_add(bytes.len() as u64, Ordering::SeqCst);
    }))
}

/// The contents of the tenant's newest backup in this store, without those that have gone or may be damaged.
async fn reusable(run: &Run, vault: &Vault, tenant: TenantId) -> Result<HashMap<Uuid, Content>, Stop> {
    let mut backups = super::of_tenant(run.db(), tenant).await?;
    backups.retain(|backup| backup.file_bytes.is_some() && backup.store_url.as_ref() == Some(&vault.url));
    let read = async |id| Stop::tolerate_failure(FileList::read(vault, tenant, id).await);
    let Some(newest) = backups.first() else { return Ok(HashMap::new()) };
    let Ok(FileList { mut contents, .. }) = read(newest.id).await? else { return Ok(HashMap::new()) };
    let listed = vault.store.describe(&contents_folder(tenant)).await?;
    let mut sizes: HashMap<_, _> = listed.into_iter().map(|listed| (listed.key, listed.size)).collect();
    for backup in &backups {
        if backup.verify_error.is_some()
            && let Ok(suspect) = read(backup.id).await?
        {
            for content in suspect.contents {
                sizes.remove(&content.key(tenant));
            }
        }
    }
    contents.retain(|content| sizes.get(&content.key(tenant)) == Some(&content.sealed.size));
    Ok(contents.into_iter().map(|content| (content.version, content)).collect())
}

/// The backup's contents, after passing its warning on to the job.
async fn contents_of(run: &Run, vault: &Vault, manifest: &Manifest) -> Result<Vec<Content>, Stop> {
    if manifest.files.is_none() {
        return Ok(Vec::new());
    }
    let list = FileList::read(vault, manifest.tenant.id, manifest.id).await?;
    run.warn(Vec::from_iter(list.warning.map(|warning| format!("when the backup was made, {warning}")))).await?;
    Ok(list.contents)
}

/// Gives the job's tenant those of the backup's contents that it lacks, in the store for this cluster.
pub(super) async fn restore(run: &Run, vault: &Vault, manifest: &Manifest, cluster: ClusterId) -> Result<(), Stop> {
    put_back(run, vault, manifest.tenant.id, contents_of(run, vault, manifest).await?, cluster).await
}

/// Looks for the `wanted` contents in the backups of `source`, newest first. Those that it finds are no longer wanted.
///
/// With a `cluster` they are restored as by [`restore`], and without one only looked for.
pub(super) async fn find_in_backups(
    run: &Run,
    source: TenantId,
    wanted: &mut HashSet<Uuid>,
    cluster: Option<ClusterId>,
) -> Result<(), Stop> {
    for backup in super::of_tenant(run.db(), source).await?.iter().filter(|backup| backup.file_bytes.is_some()) {
        if wanted.is_empty() {
            break;
        }
        if let Err(cause) = Stop::tolerate_failure(find_in(run, backup, wanted, cluster).await)? {
            run.warn(vec![format!("the files of the backup {} could not be read: {cause}", backup.id)]).await?;
        }
    }
    Ok(())
}

async fn find_in(
    run: &Run,
    backup: &Backup,
    wanted: &mut HashSet<Uuid>,
    cluster: Option<ClusterId>,
) -> Result<(), Stop> {
    let vault = super::vault_of(backup, &run.cx).await?;
    let mut contents = FileList::read(&vault, backup.tenant_id, backup.id).await?.contents;
    contents.retain(|content| wanted.contains(&content.version));
    if let Some(cluster) = cluster {
        put_back(run, &vault, backup.tenant_id, contents.clone(), cluster).await?;
    }
    for content in contents {
        wanted.remove(&content.version);
    }
    Ok(())
}

async fn put_back(
    run: &Run,
    vault: &Vault,
    source: TenantId,
    mut contents: Vec<Content>,
    cluster: ClusterId,
) -> Result<(), Stop> {
    if contents.is_empty() {
        return Ok(());
    }
    let store = files::destination(run, cluster).await?;
    let present = file_stores::contents(&store, run.tenant()).await?;
    contents.retain(|content| present.get(&content.version).is_none_or(|listed| listed.size != content.size));
    let restore_one = async |content: Content| {
        let plain = content.open(vault, source).await?;
        Ok::<_, Stop>(store.upload(&file_stores::key(run.tenant(), content.version), plain).await?)
    };
    for batch in contents.chunks(AT_ONCE) {
        let restored = try_join_all(batch.iter().map(|content| restore_one(content.clone())));
        run.while_leased(restored).await?;
    }
    Ok(())
}

/// Reads every content to its end.
pub(super) async fn verify(run: &Run, vault: &Vault, manifest: &Manifest) -> Result<(), Stop> {
    let verify_one = async |content: Content| {
        let mut plain = content.open(vault, manifest.tenant.id).await?;
        let read = tokio::io::copy(&mut plain, &mut tokio::io::sink()).await;
        read.map_err(|error| {
            error.downcast::<tenantry_ops::Error>().map_or_else(|error| Stop::Failed(error.to_string()), Stop::from)
        })
    };
    for batch in contents_of(run, vault, manifest).await?.chunks(AT_ONCE) {
        let verified = try_join_all(batch.iter().map(|content| verify_one(content.clone())));
        verified.await?;
    }
    Ok(())
}

/// Deletes the tenant's contents that no backup lists any more. What it cannot do is left to the next time.
pub(super) async fn prune(run: &Run, tenant: TenantId) -> Result<(), Stop> {
    let sql = "SELECT FROM backups WHERE tenant_id = $1 AND file_bytes IS NOT NULL LIMIT 1";
    if sqlx::query(sql).bind(tenant).fetch_optional(run.db()).await?.is_none() {
        return Ok(());
    }
    for store in run.cx.stores.known() {
        match prune_in(run, &store.url, tenant).await {
            Err(Stop::Failed(cause) | Stop::Trouble(cause)) => {
                tracing::warn!(cause, store = store.url, "old backups' files could not be removed");
            }
            Err(Stop::Elsewhere(_)) => {}
            result => result?,
        }
    }
    Ok(())
}

/// The order matters. A backup that starts after the check writes none of the keys that were listed before it, and
/// takes over only contents of a backup whose manifest is listed after it.
async fn prune_in(run: &Run, url: &str, tenant: TenantId) -> Result<(), Stop> {
    let Some(vault) = Vault::if_ours(&run.cx, url).await? else { return Ok(()) };
    let mut unlisted: HashSet<_> = vault.store.list(&contents_folder(tenant)).await?.into_iter().collect();
    let sql = "SELECT FROM backups b JOIN jobs j ON j.id = job_id WHERE tenant_id = $1 AND size IS NULL AND j.finished_at IS NULL";
    if unlisted.is_empty() || sqlx::query(sql).bind(tenant).fetch_optional(run.db()).await?.is_some() {
        return Ok(());
    }
    for key in vault.store.list(&format!("tenants/{tenant}/")).await? {
        if key.ends_with(MANIFEST)
            && let Manifest { id, files: Some(_), .. } = Manifest::read(&vault, &key).await?
        {
            for content in FileList::read(&vault, tenant, id).await?.contents {
                unlisted.remove(&content.key(tenant));
            }
        }
    }
    run.while_leased(delete(&vault.store, Vec::from_iter(unlisted))).await
}

/// Removes all that is under a folder of contents, whole or not.
pub(super) async fn clear(store: &Store, folder: &str) -> Result<(), Stop> {
    store.abandon(folder, None).await?;
    delete(store, store.list(folder).await?).await
}

async fn delete(store: &Store, keys: Vec<String>) -> Result<(), Stop> {
    for batch in keys.chunks(AT_ONCE) {
        let deleted = try_join_all(batch.iter().map(|key| store.delete(key)));
        deleted.await?;
    }
    Ok(())
}
