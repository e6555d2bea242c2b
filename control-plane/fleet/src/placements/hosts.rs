//! Host databases, each of which holds many schema tenants.

use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_api_types::ids::{ClusterId, HostId, JobId};
use tenantry_catalog::{Catalog, Error, Lock, Result, Statement};
use tenantry_tenant_schema::{Ident, Locale, Secret};
use uuid::Uuid;

use crate::context::Fleet;

/// The password of a host's migrator, and whether the host has been created.
pub async fn password_of(catalog: &Catalog, host: HostId) -> Result<(Secret, bool)> {
    let row = sqlx::query_as("SELECT sealed_password, ready FROM hosts WHERE id = $1")
        .bind(host)
        .fetch_optional(catalog.db());
    let (sealed, ready): (Vec<u8>, bool) =
        row.await?.ok_or_else(|| Error::conflict("storage_gone", "the host database has been dropped"))?;
    Ok((catalog.keyring.unseal(host, &sealed)?, ready))
}

/// The fullest host that has room, this locale, and no schema of this name. Filling one at a time keeps their number
/// low.
pub(super) async fn with_room(
    fleet: &Fleet,
    tx: &mut PgConnection,
    cluster: ClusterId,
    schema: Option<&Ident>,
    locale: Option<&Locale>,
) -> Result<HostId> {
    Lock::Hosts(cluster).take(tx).await?;
    let sql = "SELECT h.id FROM hosts h JOIN placements ON host_id = h.id WHERE h.cluster_id = $1 AND h.job_id IS NULL AND h.adopted_database IS NULL
                 AND h.locale IS NOT DISTINCT FROM $4
               GROUP BY h.id HAVING count(*) < $2 AND every(schema_name IS DISTINCT FROM $3) ORDER BY count(*) DESC LIMIT 1";
    let found = sqlx::query_scalar(sql)
        .bind(cluster)
        .bind(fleet.server.fleet_settings().schemas_per_host)
        .bind(schema.map(Ident::as_str));
    if let Some(id) = found.bind(locale.map(Json)).fetch_optional(&mut *tx).await? {
        return Ok(id);
    }
    let id = HostId::from(Uuid::new_v4());
    let insert = sqlx::query("INSERT INTO hosts (id, cluster_id, sealed_password, locale) VALUES ($1, $2, $3, $4)")
        .bind(id)
        .bind(cluster);
    insert.bind(fleet.catalog.keyring.seal(id, &Secret::generate())).bind(locale.map(Json)).execute(tx).await?;
    Ok(id)
}

/// Records that the host database has been created.
pub fn mark_ready(host: HostId) -> Statement {
    sqlx::query("UPDATE hosts SET ready = true WHERE id = $1").bind(host)
}

pub fn delete(host: HostId) -> Statement {
    sqlx::query("DELETE FROM hosts WHERE id = $1").bind(host)
}

/// Gives a host that has become empty to a job that drops it.
pub async fn retire_if_empty(db: impl PgExecutor<'_>, host: Option<HostId>, job: JobId) -> Result<()> {
    let sql = "UPDATE hosts SET job_id = $2 WHERE id = $1 AND NOT EXISTS (SELECT FROM placements WHERE host_id = $1)";
    sqlx::query(sql).bind(host).bind(job).execute(db).await?;
    Ok(())
}

/// Registers an existing database as a host, unless it is one already.
pub async fn add_adopted(
    db: impl PgExecutor<'_>,
    host: HostId,
    cluster: ClusterId,
    sealed_password: Vec<u8>,
    database: &str,
) -> Result<()> {
    let sql =
        "INSERT INTO hosts (id, cluster_id, sealed_password, ready, adopted_database) VALUES ($1, $2, $3, true, $4)
               ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(host).bind(cluster).bind(sealed_password).bind(database).execute(db).await?;
    Ok(())
}
