//! Where each tenant has lived, and how far it was migrated at the time. Triggers add the rows.

use std::{collections::BTreeSet, time::Duration};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::words::time;
use tenantry_catalog::{Error, Result, Table, table};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{placements::StoredPlacement, tenants::TenantRecord};

/// As far back as providers keep their own point-in-time copies.
const KEEP: Duration = Duration::from_secs(35 * 24 * 3600);

/// A time in which neither a tenant's storage nor its position changed.
#[derive(Clone, Debug, sqlx::FromRow)]
pub struct Period {
    pub since: DateTime<Utc>,
    pub until: Option<DateTime<Utc>>,
    /// The name that its cluster had.
    pub cluster: String,
    /// It may have been dropped since, and has no passwords, limits or version.
    #[sqlx(flatten)]
    pub stored: StoredPlacement,
}

/// A tenant's periods, oldest first. An erased tenant has none.
pub async fn periods(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Period>> {
    let sql = "SELECT since, until, cluster, placement_id AS id, cluster_id, host_id, schema_name, adopted_database, borrowed_schemas,
                      release_id, applied, maybe_applied, complete, base_release_id, unfinished_lines,
                      NULL::uuid AS template_id, ''::bytea AS sealed_passwords, NULL::jsonb AS limits, true AS owner_disclosed,
                      NULL::text AS version, NULL::jsonb AS failure, '{}'::jsonb AS line_versions
               FROM (SELECT *, lead(since) OVER (ORDER BY id) AS until FROM placement_history WHERE tenant_id = $1) h
               WHERE placement_id IS NOT NULL ORDER BY h.id";
    Ok(sqlx::query_as(sql).bind(tenant).fetch_all(db).await?)
}

/// The period that holds this moment. The error says why there is none.
pub fn period_at(periods: &[Period], at: DateTime<Utc>) -> Result<&Period> {
    let cause = match (periods.iter().rfind(|period| period.since <= at), periods.first()) {
        (Some(period), _) if period.until.is_none_or(|until| at < until) => return Ok(period),
        (Some(period), _) => format!("its purge began at {}", time(period.until)),
        (None, Some(first)) => format!("the catalog knows of it since {}", time(first.since)),
        (None, None) => "it has been erased, or has never had storage".to_owned(),
    };
    Err(Error::conflict("no_tenant_then", format!("the tenant had no storage at {}: {cause}", time(at))))
}

/// All that is known without a backup of the purged tenant that has this id, or last had this slug.
pub async fn purged_tenant(db: impl PgExecutor<'_>, name: &str) -> Result<Option<TenantRecord>> {
    let sql = "SELECT tenant_id AS id, slug, slug AS name, false AS suspended, false AS deleted, region, NULL::text AS cluster_region,
                      to_jsonb(CASE WHEN last.host_id IS NULL THEN 'database' ELSE 'schema' END) AS isolation, last.cluster,
                      '{}'::text[] AS labels, '{}'::text[] AS domains, false AS pinned, NULL::jsonb AS limits,
                      NULL::jsonb AS backup_policy, 'null'::jsonb AS access, now() AS as_of, NULL::timestamptz AS expires_at,
                      EXISTS (SELECT FROM masked_copies WHERE tenant_id = h.tenant_id) AS masked_copy,
                      (SELECT min(since) FROM placement_history WHERE tenant_id = h.tenant_id) AS created_at,
                      ARRAY(SELECT origin_id FROM tenant_origins WHERE copy_id = h.tenant_id) AS origins
               FROM placement_history h, LATERAL (
                   SELECT host_id, cluster FROM placement_history WHERE tenant_id = h.tenant_id AND placement_id IS NOT NULL
                   ORDER BY id DESC LIMIT 1) last
               WHERE h.placement_id IS NULL AND (tenant_id = $1 OR slug = lower($2))
                 AND NOT EXISTS (SELECT FROM tenants WHERE id = h.tenant_id)
               ORDER BY h.id DESC LIMIT 1";
    Ok(sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name).fetch_optional(db).await?)
}

/// After this, only a backup can bring the tenant back. The same goes for its copies of which nothing else is left,
/// since no erasure would name those.
pub async fn erase(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<()> {
    let sql = "DELETE FROM placement_history WHERE tenant_id = ANY($1::uuid || ARRAY(
                   SELECT copy_id FROM tenant_origins WHERE origin_id = $1
                     AND NOT EXISTS (SELECT FROM tenants WHERE id = copy_id)
                     AND NOT EXISTS (SELECT FROM backups WHERE tenant_id = copy_id)))";
    sqlx::query(sql).bind(tenant).execute(db).await?;
    Ok(())
}

/// Forgets what no restore can reach any more.
pub async fn forget_old(tx: &mut PgConnection) -> Result<()> {
    let sql = "WITH cutoff AS (SELECT least(now() - $1, min(starts_at)) FROM archive_spans),
                    drops AS (DELETE FROM dropped_storage WHERE dropped_at < (TABLE cutoff))
               DELETE FROM placement_history h WHERE since < (TABLE cutoff) AND (placement_id IS NULL OR EXISTS (
                   SELECT FROM placement_history WHERE tenant_id = h.tenant_id AND id > h.id AND since < (TABLE cutoff)))";
    sqlx::query(sql).bind(KEEP).execute(tx).await?;
    Ok(())
}

/// The part of the catalog's backup that a restore from an archive needs. Releases are named by their checksums, since
/// a recovery gives them new ids.
#[derive(Default, Serialize, Deserialize)]
pub struct HistoryCopy {
    periods: Vec<Value>,
    dropped: Vec<Value>,
}

const DROPPED: Table = table!("dropped_storage");

impl HistoryCopy {
    pub async fn take(tx: &mut PgConnection) -> Result<Self> {
        let sql = "SELECT to_jsonb(h) || jsonb_build_object('release', (SELECT checksum FROM releases WHERE id = release_id),
                                                            'base_release', (SELECT checksum FROM releases WHERE id = base_release_id))
                   FROM (SELECT *, lead(since, 1, 'infinity') OVER (PARTITION BY tenant_id ORDER BY id) AS until
                         FROM placement_history WHERE EXISTS (TABLE archive_spans)) AS h
                   WHERE until >= (SELECT min(starts_at) FROM archive_spans)";
        let periods: Vec<Value> = sqlx::query_scalar(sql).fetch_all(&mut *tx).await?;
        let dropped = if periods.is_empty() { Vec::new() } else { DROPPED.rows(tx).await? };
        Ok(Self { periods, dropped })
    }

    /// The checksums of the releases that it names.
    pub fn releases(&self) -> BTreeSet<&str> {
        self.periods.iter().flat_map(|row| [&row["release"], &row["base_release"]]).filter_map(Value::as_str).collect()
    }

    /// Call it once the archives and the releases are back, and before any tenant is. It leaves out the tenants of
    /// `without`, and those whose release is missing: a history with a hole would lead to the wrong storage.
    pub async fn restore(&self, tx: &mut PgConnection, without: &[TenantId]) -> Result<()> {
        let sql = "WITH copied AS (
                       SELECT h.*, r.id AS new_release, b.id AS new_base,
                              (h.release_id IS NULL) = (r.id IS NULL) AND (h.base_release_id IS NULL) = (b.id IS NULL) AS is_whole
                       FROM jsonb_array_elements($1) AS j CROSS JOIN jsonb_populate_record(NULL::placement_history, j) AS h
                       LEFT JOIN releases r ON r.checksum = j->>'release' LEFT JOIN releases b ON b.checksum = j->>'base_release')
                   INSERT INTO placement_history (tenant_id, since, slug, region, placement_id, cluster_id, cluster, host_id, schema_name,
                       adopted_database, borrowed_schemas, release_id, applied, maybe_applied, complete, base_release_id, unfinished_lines)
                   SELECT tenant_id, since, slug, region, placement_id, cluster_id, cluster, host_id, schema_name,
                       adopted_database, borrowed_schemas, new_release, applied, maybe_applied, complete, new_base, unfinished_lines
                   FROM copied WHERE tenant_id NOT IN (SELECT unnest($2::uuid[]) UNION SELECT tenant_id FROM erasures
                                                       UNION SELECT tenant_id FROM copied WHERE NOT is_whole)
                   ORDER BY id";
        sqlx::query(sql).bind(Json(&self.periods)).bind(without).execute(&mut *tx).await?;
        // An erasure then names the lost clusters' archives among the places that still hold a tenant's rows.
        let sql = "INSERT INTO dropped_storage SELECT tenant_id, cluster_id, slug
                   FROM jsonb_to_recordset($1) AS h (tenant_id uuid, cluster_id uuid, slug text, until timestamptz)
                   WHERE cluster_id IS NOT NULL AND until = 'infinity' ON CONFLICT DO NOTHING";
        sqlx::query(sql).bind(Json(&self.periods)).execute(&mut *tx).await?;
        DROPPED.restore(tx, &self.dropped).await
    }
}
