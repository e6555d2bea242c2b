//! A backup's manifest: enough to verify the backup, and to restore its tenant without a catalog.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::{BackupId, PlacementId};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{
    Fleet, origins,
    placements::{Position, StoredPlacement},
    tenants::{self, TenantRecord},
};
use tenantry_jobs::Stop;
use tenantry_migrations::{Entry, Migration, Release, lines};
use tenantry_ops::{
    Fingerprint,
    copy::{Digests, Origin, Snapshot},
};
use tenantry_tenant_schema::{Shape, TenantId};

use super::{
    access_copy::{self, tenant_access_json},
    vault::{self, FORMAT, Vault, release_key},
};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Manifest {
    pub format: u32,
    pub id: BackupId,
    pub created_at: DateTime<Utc>,
    pub reason: String,
    /// For storage that a restore replaced: the backup that took its place.
    pub replaced_by: Option<BackupId>,
    pub tenant: TenantRecord,
    /// The checksum of the release that new tenants got at the time.
    pub current_release: String,
    /// The size and checksum of the archive.
    pub data: Fingerprint,
    pub contents: Contents,
    /// Only a Supabase tenant's backup has this, and a list of files beside it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub files: Option<FileSummary>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct FileSummary {
    pub bytes: i64,
    /// How many rows name a content that the backup lacks.
    pub missing: i64,
}

impl Manifest {
    pub(super) async fn read(vault: &Vault, key: &str) -> Result<Self, Stop> {
        let manifest: Self = vault.get_json(key).await?;
        if manifest.format > FORMAT {
            return Err(Stop::Failed(format!("a newer tenantry has written {key}")));
        }
        // Objects are authenticated, but their names are not.
        if key != vault::manifest_key(manifest.tenant.id, manifest.id) {
            return Err(Stop::Failed(format!("{key} is the manifest of another backup")));
        }
        Ok(manifest)
    }
}

/// What an archive holds.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Contents {
    pub origin: Origin,
    /// The tenant had run the first `applied` migrations of the release with this checksum.
    pub release: String,
    pub applied: usize,
    pub complete: bool,
    /// The last release that it had run to the end.
    pub base_release: String,
    pub version: Option<String>,
    /// As in the tenant's position.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub unfinished_lines: BTreeMap<String, bool>,
    pub shape: Shape,
    pub tables: Digests,
}

impl Contents {
    /// The catalog is read after the snapshot was taken, so its release has every migration that the snapshot has.
    pub(super) async fn describe(
        fleet: &Fleet,
        placement: PlacementId,
        origin: Origin,
        snapshot: &Snapshot,
        tables: Digests,
    ) -> Result<Self> {
        let position = StoredPlacement::get(fleet.db(), placement).await?.position;
        Self::describe_at(fleet, position, origin, snapshot, tables).await
    }

    /// The release of `position` must have every migration that the snapshot has.
    pub(super) async fn describe_at(
        fleet: &Fleet,
        position: Position,
        origin: Origin,
        snapshot: &Snapshot,
        tables: Digests,
    ) -> Result<Self> {
        let mut db = fleet.db().acquire().await?;
        let mut release = fleet.releases.get(&mut db, position.release_id).await?;
        let entries = release.entries();
        let mut run = lines::recorded(&entries, |table| tables.get(table).map_or(0, |history| history.rows as usize));
        let applied = run.len();
        let mut unfinished_lines = position.unfinished_lines;
        if !entries.starts_with(&run) || position.applied as usize > applied {
            // A rollout has gone on since the snapshot, which may have caught its command halfway.
            let later: Vec<_> = entries.iter().filter(|entry| !run.contains(entry)).cloned().collect();
            let commands = later.iter().filter(|entry| entry.command.is_some());
            unfinished_lines.extend(commands.map(|entry| (entry.line().to_owned(), true)));
            run.extend(later);
            release = fleet.releases.of_entries(&mut db, &run).await?;
        }
        Ok(Self {
            release: checksum_of(&mut db, release.id).await?,
            base_release: checksum_of(&mut db, position.base_release_id.unwrap_or(release.id)).await?,
            complete: position.complete && applied == release.versioned().len(),
            version: release.version_at(applied).map(str::to_owned),
            unfinished_lines,
            shape: snapshot.shape.clone(),
            origin: origin.at(snapshot),
            applied,
            tables,
        })
    }
}

async fn checksum_of(db: &mut PgConnection, release: i64) -> Result<String> {
    Ok(sqlx::query_scalar("SELECT checksum FROM releases WHERE id = $1").bind(release).fetch_one(db).await?)
}

pub(super) async fn release_id(db: impl PgExecutor<'_>, checksum: &str) -> Result<i64> {
    let id =
        sqlx::query_scalar("SELECT id FROM releases WHERE checksum = $1").bind(checksum).fetch_optional(db).await?;
    id.ok_or_else(|| {
        Error::conflict("no_release", format!("the release {checksum} is in neither the catalog nor the store"))
    })
}

/// A release as a store has it.
#[derive(Serialize, Deserialize)]
pub(super) struct ReleaseCopy(Vec<(Entry, String)>);

impl ReleaseCopy {
    pub(super) async fn ensure_stored(fleet: &Fleet, vault: &Vault, checksum: &str) -> Result<(), Stop> {
        let key = release_key(checksum);
        if vault.store.read(&key).await?.is_some() {
            return Ok(());
        }
        let id = release_id(fleet.db(), checksum).await?;
        let release = fleet.releases.get(&mut *fleet.db().acquire().await?, id).await?;
        vault
            .put_json(
                &key,
                &Self(
                    release
                        .migrations()
                        .iter()
                        .map(|migration| (migration.entry.clone(), migration.sql.clone()))
                        .collect(),
                ),
            )
            .await
    }

    pub(super) fn parse(self) -> Result<Release> {
        self.0.into_iter().map(|(entry, sql)| Migration::new(entry, sql).map_err(Error::internal)).collect()
    }
}

/// Reads the record of one tenant, or with `None` of all ready and deleted tenants.
pub(super) async fn read_records(db: impl PgExecutor<'_>, id: Option<TenantId>) -> Result<Vec<TenantRecord>> {
    let sql = concat!("SELECT ", tenant_access_json!(), " AS access,
                      t.id, slug, t.name, suspended, state <> 'ready' AS deleted, c.name AS cluster, t.region, c.region AS cluster_region,
                      to_jsonb(CASE WHEN host_id IS NULL THEN 'database' ELSE 'schema' END) AS isolation, labels, pinned, limits,
                      ARRAY(SELECT name FROM domains WHERE tenant_id = t.id) AS domains, backup_policy, t.created_at, now() AS as_of,
                      ARRAY(SELECT origin_id FROM tenant_origins WHERE copy_id = t.id) AS origins, lives_until AS expires_at,
                      EXISTS (SELECT FROM masked_copies WHERE tenant_id = t.id) AS masked_copy
               FROM tenants t JOIN placements p ON p.id = placement_id JOIN clusters c ON c.id = cluster_id
               WHERE t.id = $1 OR ($1 IS NULL AND state IN ('ready', 'deleted'))");
    Ok(sqlx::query_as(sql).bind(id).fetch_all(db).await?)
}

pub(super) async fn record_of(db: impl PgExecutor<'_>, id: TenantId) -> Result<TenantRecord> {
    read_records(db, Some(id)).await?.pop().ok_or_else(|| Error::conflict("storage_gone", "the tenant has been purged"))
}

/// Puts the tenant back in the catalog, with its members and sites but no storage yet.
pub(super) async fn put_back(tenant: &TenantRecord, tx: &mut PgConnection) -> Result<()> {
    if tenant.masked_copy {
        origins::note_masked(tx, tenant.id).await?;
    }
    if tenants::insert_restored(tx, tenant).await? {
        access_copy::restore_tenant(tx, tenant.id, &tenant.access).await
    } else {
        Ok(())
    }
}
