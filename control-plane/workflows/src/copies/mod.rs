//! Every place that holds a tenant's rows: its storage, files, backups, tenants copied from it, and storage no longer managed.

mod archives;
mod leftovers;

use std::time::Duration;

pub use archives::in_archives;
pub(crate) use leftovers::forget_gone;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{
    jobs,
    tenants::{CopyKind, TenantCopy},
    words::counted,
};
use tenantry_catalog::{Catalog, Code, Result};
use tenantry_fleet::{
    leftovers::{Leftover, place},
    origins::descendants,
    placements::StoredPlacement,
    select_placements, tenants,
};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{files, run::Run, storage};

/// Formats the copies as a list for an error message.
pub(crate) fn lines(copies: &[TenantCopy]) -> String {
    copies.iter().map(|copy| format!("\n- {}: {}", copy.place, copy.remedy)).collect()
}

/// The id and slug of a tenant, which may have been purged or erased, if anything of it is left.
///
/// A slug finds the existing tenant first. An earlier tenant that had the same slug can still be found by id.
pub async fn owner(catalog: &Catalog, name: &str) -> Result<(TenantId, String)> {
    let error = match tenants::find(catalog.db(), name).await {
        Ok(tenant) => return Ok((tenant.id, tenant.slug)),
        Err(error) if error.is(Code::NotFound) => error,
        Err(error) => return Err(error),
    };
    let sql = "SELECT tenant_id, slug FROM (
                   SELECT tenant_id, slug, 'infinity' AS at FROM erasures
                   UNION ALL SELECT tenant_id, slug, created_at FROM backups
                   UNION ALL SELECT subject, label, created_at FROM jobs WHERE kind = 'purge-tenant'
                       AND (subject IN (SELECT origin_id FROM tenant_origins) OR subject IN (SELECT tenant_id FROM placements)
                            OR subject IN (SELECT tenant_id FROM file_stores))
                   UNION ALL SELECT tenant_id, coalesce(slug, tenant_id::text), '-infinity' FROM file_stores
                   UNION ALL SELECT tenant_id, slug, '-infinity' FROM leftovers
                   UNION ALL SELECT tenant_id, slug, since FROM placement_history WHERE placement_id IS NULL
                   UNION ALL SELECT tenant_id, slug, dropped_at FROM dropped_storage JOIN archive_chains c USING (cluster_id)
                       WHERE slug IS NOT NULL AND dropped_at >= c.created_at
                   UNION ALL SELECT origin_id, origin_id::text, '-infinity' FROM tenant_origins WHERE origin_id = $1) AS traces
               WHERE (tenant_id = $1 OR slug = lower($2)) AND tenant_id NOT IN (SELECT id FROM tenants)
               ORDER BY at DESC, slug = tenant_id::text LIMIT 1";
    let found = sqlx::query_as(sql).bind(name.parse::<Uuid>().ok()).bind(name).fetch_optional(catalog.db()).await?;
    found.ok_or(error)
}

/// Lists every place that holds the tenant's rows, each with how to remove it. [`in_archives`] has the others.
pub async fn of_tenant(db: &mut PgConnection, tenant: TenantId) -> Result<Vec<TenantCopy>> {
    let mut copies = storage(&mut *db, tenant).await?;
    let sql = "SELECT coalesce(store_url, url, store), count(*) FROM backups LEFT JOIN stores ON store = ANY(regions)
               WHERE tenant_id = $1 GROUP BY 1 ORDER BY 1";
    let backups: Vec<(String, i64)> = sqlx::query_as(sql).bind(tenant).fetch_all(&mut *db).await?;
    copies.extend(backups.into_iter().map(|(store, count)| TenantCopy {
        kind: CopyKind::Backups,
        place: format!("{} in {store}", counted(count, "backup")),
        remedy: format!("run `tenantry tenant erase {tenant}` while a server reaches that store"),
    }));
    copies.extend(descendants(&mut *db, tenant).await?.into_iter().map(|copy| TenantCopy {
        kind: CopyKind::Tenant,
        place: format!(
            "the {}tenant {}, which was {} from it",
            if copy.exists { "" } else { "purged " },
            copy.slug,
            if copy.is_masked { "masked and copied" } else { "made" }
        ),
        remedy: format!("run `tenantry tenant erase {}`", copy.id),
    }));
    copies.extend(Leftover::of_tenant(&mut *db, tenant).await?.iter().map(Leftover::describe));
    copies.extend(files::describe(db, tenant).await?);
    Ok(copies)
}

/// The tenant's placements: in use, kept after a move, or owned by a job.
pub(crate) async fn storage(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<TenantCopy>> {
    #[derive(sqlx::FromRow)]
    struct Row {
        cluster: String,
        remedy: String,
        #[sqlx(flatten)]
        stored: StoredPlacement,
    }
    let sql = select_placements!(
        "c.name AS cluster,
         CASE WHEN purpose = 'tenant' THEN 'it is in use, and goes when the tenant is purged'
              WHEN j.id IS NULL THEN 'a move has left it, and it goes after its grace period or with the tenant'
              ELSE format('the job %s drops it%s', j.id, ', but: ' || coalesce(trouble, error)) END AS remedy,",
        "JOIN clusters c ON c.id = cluster_id LEFT JOIN jobs j ON j.id = job_id WHERE tenant_id = $1 ORDER BY purpose <> 'tenant', c.name"
    );
    let rows: Vec<Row> = sqlx::query_as(sql).bind(tenant).fetch_all(db).await?;
    let describe = |Row { cluster, remedy, stored }| {
        let placement = stored.placement();
        let schema = placement.host.map(|_| placement.schema.as_str());
        TenantCopy { kind: CopyKind::Storage, place: place(placement.database().as_str(), schema, &cluster), remedy }
    };
    Ok(rows.into_iter().map(describe).collect())
}

/// Queues the drop of a purged tenant's remaining storage, and waits for those jobs unless they are paused or stuck.
pub(crate) async fn await_storage(run: &Run, tenant: TenantId) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    storage::discard_unattended(&mut tx, tenant).await?;
    let sql = "SELECT FROM placements JOIN jobs j ON j.id = job_id WHERE tenant_id = $1 AND j.id <> $2 AND status <> 'paused' AND attempts < $3";
    let busy = sqlx::query(sql).bind(tenant).bind(run.id).bind(jobs::MAX_ATTEMPTS).fetch_optional(&mut *tx).await?;
    tx.commit().await?;
    busy.map_or(Ok(()), |_| Err(Stop::Later(Duration::from_millis(100))))
}
