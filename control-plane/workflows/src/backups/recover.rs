//! Rebuilding a catalog and its tenants from the stores and the master key.
//!
//! The catalog's last backup may be old or missing, so newer data in the manifests overrides it.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use chrono::{DateTime, Utc};
use futures_util::{StreamExt, stream};
use tenantry_api_types::{backups::Recovery, ids::BackupId, words::some_of};
use tenantry_catalog::{Code, Error, Result};
use tenantry_fleet::{clusters, origins, platform, releases, tenants::TenantRecord};
use tenantry_jobs::{Kind, Outcome, Stop, step};
use tenantry_ops::Keys;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use super::{
    BACK_UP_CATALOG, RESTORE, archives, audit_copy,
    catalog_copy::{self, CatalogCopy},
    manifest::{self, Manifest, ReleaseCopy, release_id},
    past::Past,
    restore::{Input, Migration},
    stores::{Reached, reach},
    vault::{self, KEYS, MANIFEST, Vault},
};
use crate::{
    context::Context,
    run::{Run, Workflow},
    stores::MAIN,
};

pub(crate) static RECOVER: Workflow = Kind::cancellable("recover")
    .steps(&[
        step!("unlock-stores", unlock),
        step!("read-releases", read_releases),
        step!("start-restores", start_restores),
        step!("await-restores", finish),
    ])
    .instead_of_retry("run `tenantry recover` again");

pub async fn recover(cx: &Context) -> Result<Outcome<serde_json::Value>> {
    cx.stores.require()?;
    clusters::choose(&mut *cx.db().acquire().await?, None, None).await?;
    // A recovery that has brought back only some tenants may be run again.
    if sqlx::query_scalar("SELECT NOT recovered AND EXISTS (TABLE tenants) FROM platform").fetch_one(cx.db()).await? {
        return Err(Error::conflict(
            "catalog_not_empty",
            "this catalog has tenants, and a recovery needs one that has none",
        )
        .help("start a server on an empty catalog database; to bring back one tenant, use `tenantry backup restore`"));
    }
    tenantry_jobs::run_for_output(&cx.jobs, RECOVER.job("the fleet").on(Uuid::max())).await
}

/// Imports the stores' encryption keys, and then takes ownership of the stores. A wrong master key changes nothing.
async fn unlock(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let mut identities = Vec::new();
    let master_key = cx
        .catalog
        .current_master_key()
        .await?
        .ok_or_else(|| Stop::Trouble("this process has an old master key".into()))?;
    for url in cx.stores.present() {
        let (Reached { known, store, .. }, master_key) = (reach(cx, &url).await?, master_key.clone());
        match store.get(KEYS).await? {
            None if known.regions.iter().any(|region| region == MAIN) => {
                return Err(Stop::Failed(format!("there are no backups in {}", store.url)));
            }
            None => {}
            Some(file) => {
                let unlocked =
                    tokio::task::spawn_blocking(move || Keys::unlock(&file, &master_key)).await.map_err(Error::from)?;
                identities.extend(unlocked.ok_or_else(|| {
                    Stop::Failed(format!("TENANTRY_MASTER_KEY is not the master key of the backups in {}", store.url))
                })?);
            }
        }
    }
    let known = tenantry_catalog::backup_keys(&cx.catalog).await?.identities;
    let mut tx = run.tx().await?;
    for (index, identity) in identities.iter().enumerate() {
        if !known.contains(identity) && !identities[..index].contains(identity) {
            tenantry_catalog::add_backup_key(&mut tx, &cx.catalog.keyring, identity).await?;
        }
    }
    tx.commit().await?;
    for url in cx.stores.present() {
        Vault::take_over(cx, &url).await?;
    }
    Ok(())
}

async fn read_releases(run: &Run) -> Result<(), Stop> {
    for url in run.cx.stores.present() {
        let vault = Vault::open(&run.cx, &url).await?;
        for key in vault.store.list("releases/").await? {
            // A damaged release is skipped. The restores that need it fail with their own error.
            let Ok(copy) = Stop::tolerate_failure(vault.get_json::<ReleaseCopy>(&key).await)? else { continue };
            let release = tokio::task::spawn_blocking(|| copy.parse()).await.map_err(Error::from)??;
            let mut tx = run.tx().await?;
            releases::store(&mut tx, &release).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}

/// The newest data found in the stores.
#[derive(Default)]
struct Findings {
    catalog: Option<CatalogCopy>,
    current_release: Option<(DateTime<Utc>, String)>,
    tenants: HashMap<TenantId, TenantRecord>,
    /// Each tenant's backup to restore.
    backups: HashMap<TenantId, (DateTime<Utc>, BackupId)>,
    /// Tenants with a manifest that cannot be read.
    damaged: HashSet<String>,
    warnings: Vec<String>,
}

impl Findings {
    fn note(&mut self, record: TenantRecord) {
        if self.tenants.get(&record.id).is_none_or(|known| known.as_of < record.as_of) {
            self.tenants.insert(record.id, record);
        }
    }

    async fn read_catalog(&mut self, vault: &Vault) -> Result<(), Stop> {
        for key in vault.store.list(catalog_copy::FOLDER).await?.iter().rev() {
            match Stop::tolerate_failure(vault.get_json::<CatalogCopy>(key).await)? {
                Ok(mut copy) => {
                    std::mem::take(&mut copy.tenants).into_iter().for_each(|record| self.note(record));
                    self.current_release = Some((copy.as_of, copy.current_release.clone()));
                    self.catalog = Some(copy);
                    return Ok(());
                }
                Err(cause) => self.warnings.push(cause),
            }
        }
        self.warnings.push("the store has no backup of the catalog, so tokens must be issued again".into());
        Ok(())
    }

    /// Also lists each backup in the catalog.
    async fn read_manifests(&mut self, run: &Run, url: &str, region: &str) -> Result<(), Stop> {
        let vault = Arc::new(Vault::open(&run.cx, url).await?);
        let keys = vault.store.list("tenants/").await?.into_iter().filter(|key| key.ends_with(MANIFEST));
        let reads: Vec<_> = keys.map(|key| read_manifest(vault.clone(), key)).collect();
        let mut manifests = stream::iter(reads).buffer_unordered(16);
        while let Some((key, manifest)) = manifests.next().await {
            let Manifest {
                id, created_at, reason, replaced_by, tenant, current_release, data, contents, files, ..
            } = match Stop::tolerate_failure(manifest)? {
                Ok(manifest) => manifest,
                Err(cause) => {
                    self.damaged.extend(key.split('/').nth(1).map(str::to_owned));
                    self.warnings.push(cause);
                    continue;
                }
            };
            let sql = "INSERT INTO backups (id, tenant_id, slug, store, reason, finished, created_at, version, size, store_url, file_bytes, missing_files)
                       VALUES ($1, $2, $3, $4, $5, true, $6, $7, $8, $9, $10, $11) ON CONFLICT DO NOTHING";
            let insert = sqlx::query(sql)
                .bind(id)
                .bind(tenant.id)
                .bind(&tenant.slug)
                .bind(region)
                .bind(&reason)
                .bind(created_at);
            let insert = insert.bind(contents.version).bind(data.size.cast_signed()).bind(url);
            run.write(insert.bind(files.map(|files| files.bytes)).bind(files.map(|files| files.missing))).await?;
            self.current_release = self.current_release.take().max(Some((created_at, current_release)));
            // From the moment of a restore, the tenant held the backup that was restored.
            let candidate = (created_at, replaced_by.unwrap_or(id));
            let newest = self.backups.entry(tenant.id).or_insert(candidate);
            *newest = candidate.max(*newest);
            self.note(tenant);
        }
        Ok(())
    }
}

async fn read_manifest(vault: Arc<Vault>, key: String) -> (String, Result<Manifest, Stop>) {
    let manifest = Manifest::read(&vault, &key).await;
    (key, manifest)
}

async fn start_restores(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let mut findings = Findings::default();
    let main = Vault::open(cx, MAIN).await?;
    findings.read_catalog(&main).await?;
    for store in cx.stores.known() {
        if let Some(region) = store.regions.first() {
            findings.read_manifests(run, &store.url, region).await?;
        }
    }
    let purged: HashSet<_> = main.store.list("purged/").await?.into_iter().collect();
    let Findings { mut catalog, current_release, tenants, backups, damaged, mut warnings } = findings;
    let listed = catalog.as_mut().map(|copy| std::mem::take(&mut copy.archives));
    let mut found_archives = listed.unwrap_or_default().find(cx).await?;
    warnings.append(&mut found_archives.warnings);
    // An erasure since the catalog's backup has left a tombstone and no backup. So has a purge that took none.
    let maybe_erased = purged.iter().filter_map(|key| key.strip_prefix("purged/")?.parse::<Uuid>().ok());
    let maybe_erased: Vec<_> = maybe_erased.map(TenantId::from).filter(|id| !backups.contains_key(id)).collect();

    let mut tx = run.tx().await?;
    if platform::mark_recovered(&mut *tx).await? > 0 {
        if let Some((_, checksum)) = current_release {
            let id = release_id(&mut *tx, &checksum).await?;
            platform::set_release(&mut *tx, id).await?;
        }
        found_archives.restore(&mut tx).await?;
        if let Some(catalog) = catalog {
            catalog.restore(cx, &mut tx).await?;
            catalog.history.restore(&mut tx, &maybe_erased).await?;
        }
    }
    // Including purged tenants, whose backups still hold rows of the tenants that they were copied from.
    for tenant in tenants.values().filter(|tenant| !tenant.origins.is_empty()) {
        origins::note_origins(&mut tx, tenant.id, &tenant.origins).await?;
        if tenant.masked_copy {
            origins::note_masked(&mut tx, tenant.id).await?;
        }
    }
    tx.commit().await?;
    warnings.extend(archives::recovery_warnings(cx.db()).await?);

    let mut tenants: Vec<_> =
        tenants.into_values().filter(|tenant| !purged.contains(&vault::purged_key(tenant.id))).collect();
    // Where two have one slug, the one that had it last keeps it.
    tenants.sort_by_key(|tenant| std::cmp::Reverse(tenant.as_of));
    let mut report = Recovery { warnings, ..Recovery::default() };
    for tenant in tenants {
        let backup = backups.get(&tenant.id).map(|(_, id)| *id);
        if backup.is_none() && damaged.contains(&tenant.id.to_string()) {
            report.failed.push(format!("{}: none of its manifests can be read", tenant.slug));
        } else {
            start_restore(run, tenant, backup, &mut report).await?;
        }
    }
    // After the restores have started, so that a long log does not hold them up.
    report.warnings.extend(audit_copy::recover_log(run, &main.store, &main.keys).await?);
    run.set_output(report).await
}

async fn start_restore(
    run: &Run,
    mut tenant: TenantRecord,
    backup_id: Option<BackupId>,
    report: &mut Recovery,
) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    let taken = sqlx::query_scalar("SELECT bool_or(id = $1) FROM tenants WHERE id = $1 OR slug = $2")
        .bind(tenant.id)
        .bind(&tenant.slug);
    match taken.fetch_one(&mut *tx).await? {
        Some(true) => return Ok(()),
        Some(false) => {
            let free = format!("{:.50}-{:.8}", tenant.slug, tenant.id.to_string());
            report.warnings.push(format!(
                "another tenant has had the slug {} since, so the earlier one is now {free}",
                tenant.slug
            ));
            tenant.slug = free;
        }
        None => {}
    }
    let cluster = match clusters::prefer(&mut tx, &tenant.cluster, tenant.region.as_deref()).await {
        Err(error) if error.is(Code::NoCluster) => {
            report.failed.push(format!("{}: {error}", tenant.slug));
            return Ok(());
        }
        cluster => cluster?,
    };
    report.warnings.extend(backup_id.is_none().then(|| format!("{} had no backup, and is empty", tenant.slug)));
    manifest::put_back(&tenant, &mut tx).await?;
    let job = RESTORE.job(&tenant.slug).on(tenant.id).at(cluster).in_background();
    let past = backup_id.map(|backup_id| Past::Backup { backup_id });
    job.with(Input {
        past,
        source_id: None,
        tenant,
        cluster,
        migration: Migration::Tried,
        wishes: None,
        mask: false,
        ttl: None,
    })
    .enqueue(&mut tx)
    .await?;
    Ok(tx.commit().await?)
}

async fn finish(run: &Run) -> Result<(), Stop> {
    let sql = "SELECT r.label, r.finished_at IS NOT NULL OR r.undoing, CASE r.status WHEN 'cancelled' THEN 'it was cancelled' ELSE r.error END, r.warnings
               FROM jobs r, jobs j WHERE j.id = $1 AND r.kind = 'restore-tenant' AND r.background AND (r.position > j.position OR r.finished_at IS NULL)
               ORDER BY r.label";
    let restores: Vec<(String, bool, Option<String>, Vec<String>)> =
        sqlx::query_as(sql).bind(run.id).fetch_all(run.db()).await?;
    if restores.iter().any(|(_, ended, ..)| !ended) {
        return Err(Stop::Later(Duration::from_millis(250)));
    }
    let mut tx = run.tx().await?;
    let output = sqlx::query_scalar("SELECT output FROM jobs WHERE id = $1").bind(run.id);
    let sqlx::types::Json::<Recovery>(mut report) = output.fetch_one(&mut *tx).await?;
    report.recovered.clear();
    let mut omissions = BTreeMap::<_, Vec<_>>::new();
    for (slug, _, error, warnings) in &restores {
        match error {
            Some(error) => report.failed.push(format!("{slug}: {error}")),
            None => report.recovered.push(slug.clone()),
        }
        warnings.iter().for_each(|warning| omissions.entry(warning).or_default().push(slug.as_str()));
    }
    for (warning, slugs) in omissions {
        let warning = format!("{}: {warning}", some_of(slugs.iter().copied(), slugs.len()));
        report.warnings.extend((!report.warnings.contains(&warning)).then_some(warning));
    }
    report.failed.sort();
    report.failed.dedup();
    BACK_UP_CATALOG.job("catalog").on(run.subject).enqueue(&mut tx).await?;
    tx.commit().await?;
    run.set_output(report).await
}
