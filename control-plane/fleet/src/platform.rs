//! The one row of `platform`: the current release, the default backup policy, and whether the catalog was recovered.

use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::backups::Policy;
use tenantry_catalog::Result;
use tenantry_migrations::Release;

use crate::releases::store;

/// Gives a new catalog its first release, which is empty.
pub async fn initialise(tx: &mut PgConnection) -> Result<()> {
    let empty = store(tx, &Release::default()).await?;
    let sql = "INSERT INTO platform (id, release_id) VALUES (gen_random_uuid(), $1) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(empty).execute(tx).await?;
    Ok(())
}

/// From here on, new tenants get this release. It waits for those that are being made ready on the old one.
pub async fn set_release(db: impl PgExecutor<'_>, release: i64) -> Result<()> {
    sqlx::query("UPDATE platform SET release_id = $1").bind(release).execute(db).await?;
    Ok(())
}

/// As [`set_release`], unless the current release is no longer `expected`. Returns whether it is now `release`.
pub async fn replace_release(db: impl PgExecutor<'_>, expected: Option<i64>, release: i64) -> Result<bool> {
    let sql = "UPDATE platform SET release_id = $2 WHERE release_id IN ($1, $2)";
    Ok(sqlx::query(sql).bind(expected).bind(release).execute(db).await?.rows_affected() > 0)
}

/// Marks the catalog as recovered from a backup. Returns 0 if it was marked already.
pub async fn mark_recovered(db: impl PgExecutor<'_>) -> Result<u64> {
    Ok(sqlx::query("UPDATE platform SET recovered = true WHERE NOT recovered").execute(db).await?.rows_affected())
}

/// `None` is the default.
pub async fn set_backup_policy(db: impl PgExecutor<'_>, policy: Option<&Policy>) -> Result<()> {
    sqlx::query("UPDATE platform SET backup_policy = $1").bind(policy.map(Json)).execute(db).await?;
    Ok(())
}
