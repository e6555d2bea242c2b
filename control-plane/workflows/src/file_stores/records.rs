//! What the catalog knows of files: each tenant's stores, the copies that are being made, and deletions that wait.

use std::time::Duration;

use sqlx::{PgConnection, PgExecutor, PgPool};
use tenantry_catalog::Result;
use tenantry_protocol::FilePlaces;
use tenantry_tenant_schema::TenantId;
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

/// How long the hold of a process that has died lasts.
const HOLD_LEASE: Duration = Duration::from_secs(120);
const HOLD_RENEWAL: Duration = Duration::from_secs(15);
pub(crate) const SWEEP_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// When a sweep that has failed is tried again.
const SWEEP_RETRY: Duration = Duration::from_secs(600);

pub(super) async fn places(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<FilePlaces> {
    let sql =
        "SELECT c.region, t.region IS NOT NULL, ARRAY(SELECT address FROM file_stores WHERE tenant_id = $1 ORDER BY 1)
               FROM (SELECT) AS one LEFT JOIN tenants t ON t.id = $1
               LEFT JOIN placements p ON p.id = t.placement_id LEFT JOIN clusters c ON c.id = p.cluster_id";
    let (region, is_bound, stores) = sqlx::query_as(sql).bind(tenant).fetch_one(db).await?;
    Ok(FilePlaces { region, is_bound, stores })
}

pub(super) async fn note(db: impl PgExecutor<'_>, tenant: TenantId, address: &str) -> Result<()> {
    let sql = "INSERT INTO file_stores (tenant_id, address, slug)
               VALUES ($1, $2, (SELECT slug FROM tenants WHERE id = $1)) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(tenant).bind(address).execute(db).await?;
    Ok(())
}

pub(super) async fn forget(db: impl PgExecutor<'_>, tenant: TenantId, address: &str) -> Result<()> {
    let sql = "DELETE FROM file_stores WHERE tenant_id = $1 AND address = $2";
    sqlx::query(sql).bind(tenant).bind(address).execute(db).await?;
    Ok(())
}

/// Takes a store off every tenant's list. Returns whether any had it.
pub(crate) async fn forget_store(db: impl PgExecutor<'_>, address: &str) -> Result<bool> {
    Ok(sqlx::query("DELETE FROM file_stores WHERE address = $1").bind(address).execute(db).await?.rows_affected() > 0)
}

/// For a tenant that is gone, once its contents are too, or may stay.
pub(crate) async fn forget_all(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<()> {
    let sql = "WITH released AS (DELETE FROM released_files WHERE tenant_id = $1) DELETE FROM file_stores WHERE tenant_id = $1";
    sqlx::query(sql).bind(tenant).execute(db).await?;
    Ok(())
}

/// While it lives, none of the tenant's contents is deleted. Take it before the snapshot whose rows name them.
pub(crate) struct Hold {
    _end: DropGuard,
}

impl Hold {
    pub(crate) async fn take(db: &PgPool, tenant: TenantId) -> Result<Self> {
        let id = Uuid::new_v4();
        renew(db, id, tenant).await?;
        let end = CancellationToken::new();
        let (db, ended) = (db.clone(), end.clone());
        tokio::spawn(async move {
            while tokio::time::timeout(HOLD_RENEWAL, ended.cancelled()).await.is_err() {
                // While the catalog is unavailable, nothing is deleted either.
                let _ = renew(&db, id, tenant).await;
            }
            let _ =
                sqlx::query("DELETE FROM file_holds WHERE id = $1 OR expires_at < now()").bind(id).execute(&db).await;
        });
        Ok(Self { _end: end.drop_guard() })
    }
}

async fn renew(db: &PgPool, hold: Uuid, tenant: TenantId) -> Result<()> {
    let sql = "INSERT INTO file_holds VALUES ($1, $2, now() + $3) ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at";
    sqlx::query(sql).bind(hold).bind(tenant).bind(HOLD_LEASE).execute(db).await?;
    Ok(())
}

/// Whether rows other than the tenant's live ones may name its contents.
pub(super) async fn is_held(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<bool> {
    Ok(sqlx::query_scalar("SELECT files_are_held($1)").bind(tenant).fetch_one(db).await?)
}

/// How long a content outlives its row: for as long as an archive can bring that row back.
pub(crate) async fn kept_for(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Duration> {
    let sql = "SELECT coalesce(extract(epoch FROM max(keep)), 0)::bigint FROM archive_chains
               WHERE cluster_id IN (SELECT cluster_id FROM placement_history WHERE tenant_id = $1)";
    let seconds: i64 = sqlx::query_scalar(sql).bind(tenant).fetch_one(db).await?;
    Ok(Duration::from_secs(seconds.cast_unsigned()))
}

/// Starts the time of [`kept_for`] anew for these.
pub(super) async fn keep(db: impl PgExecutor<'_>, tenant: TenantId, versions: &[Uuid]) -> Result<()> {
    let sql = "INSERT INTO released_files SELECT DISTINCT $1::uuid, unnest($2::uuid[])
               ON CONFLICT (tenant_id, version) DO UPDATE SET released_at = now()";
    sqlx::query(sql).bind(tenant).bind(versions).execute(db).await?;
    Ok(())
}

/// Starts that time for contents whose rows went unnoticed, and ends it for those whose rows are back.
pub(crate) async fn keep_unnamed(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    unnamed: &[Uuid],
    named: &[Uuid],
) -> Result<()> {
    let sql = "WITH back AS (DELETE FROM released_files WHERE tenant_id = $1 AND version = ANY($3))
               INSERT INTO released_files SELECT $1, unnest($2::uuid[]) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(tenant).bind(unnamed).bind(named).execute(db).await?;
    Ok(())
}

/// Leaves these to a sweep, which starts once the tenant's contents are no longer held.
pub(super) async fn release_later(db: impl PgExecutor<'_>, tenant: TenantId, versions: &[Uuid]) -> Result<()> {
    let sql = "WITH due AS (UPDATE file_stores SET sweep_at = now() WHERE tenant_id = $1 AND sweep_at > now())
               INSERT INTO released_files SELECT $1, unnest($2::uuid[]) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(tenant).bind(versions).execute(db).await?;
    Ok(())
}

/// The contents whose rows went at least `age` ago.
pub(crate) async fn released(db: impl PgExecutor<'_>, tenant: TenantId, age: Duration) -> Result<Vec<Uuid>> {
    let sql = "SELECT version FROM released_files WHERE tenant_id = $1 AND released_at <= now() - $2";
    Ok(sqlx::query_scalar(sql).bind(tenant).bind(age).fetch_all(db).await?)
}

/// Ends a sweep that has dealt with these. The next is in a day, unless one has been asked for meanwhile.
pub(crate) async fn forget_released(db: impl PgExecutor<'_>, tenant: TenantId, versions: &[Uuid]) -> Result<()> {
    let sql = "WITH done AS (DELETE FROM released_files WHERE tenant_id = $1 AND version = ANY($2))
               UPDATE file_stores SET sweep_at = now() + $3 WHERE tenant_id = $1 AND sweep_at > now()";
    sqlx::query(sql).bind(tenant).bind(versions).bind(SWEEP_INTERVAL).execute(db).await?;
    Ok(())
}

/// Until [`sweep_within`] is called.
pub(crate) async fn stop_sweeps(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<()> {
    sqlx::query("UPDATE file_stores SET sweep_at = 'infinity' WHERE tenant_id = $1").bind(tenant).execute(db).await?;
    Ok(())
}

pub(crate) async fn sweep_within(db: impl PgExecutor<'_>, tenant: TenantId, time: Duration) -> Result<()> {
    let sql = "UPDATE file_stores SET sweep_at = least(sweep_at, now() + $2) WHERE tenant_id = $1";
    sqlx::query(sql).bind(tenant).bind(time).execute(db).await?;
    Ok(())
}

/// The tenants whose files are to be swept now, with their slugs. Two sweeps run at once.
pub(crate) async fn claim_due(tx: &mut PgConnection) -> Result<Vec<(TenantId, String)>> {
    let sql = "WITH due AS (
                   SELECT f.tenant_id, coalesce(t.slug::text COLLATE \"default\", f.slug, f.tenant_id::text) AS slug
                   FROM file_stores f LEFT JOIN tenants t ON t.id = f.tenant_id
                   LEFT JOIN placements p ON p.id = t.placement_id LEFT JOIN clusters c ON c.id = p.cluster_id
                   WHERE sweep_at <= now() AND (t.id IS NULL OR c.reachable) AND NOT files_are_held(f.tenant_id)
                     AND NOT EXISTS (SELECT FROM jobs WHERE subject = f.tenant_id AND finished_at IS NULL)
                   ORDER BY sweep_at
                   LIMIT greatest(0, 2 - (SELECT count(*) FROM jobs WHERE finished_at IS NULL AND kind = 'sweep-files'))),
               claimed AS (UPDATE file_stores SET sweep_at = now() + $1 WHERE tenant_id IN (SELECT tenant_id FROM due))
               SELECT tenant_id, min(slug) FROM due GROUP BY 1";
    Ok(sqlx::query_as(sql).bind(SWEEP_RETRY).fetch_all(tx).await?)
}
