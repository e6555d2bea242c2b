//! The PostgreSQL servers that hold tenants.

mod add;
mod choose;
mod connect;
mod health;
mod removal;
mod twins;
mod update;

pub use add::add;
pub use choose::{Load, choose, choose_near, prefer};
use chrono::{DateTime, Utc};
pub use connect::{open, open_for, open_several, open_to_examine};
pub use health::watch;
pub use removal::{delete, mark_removing};
use sqlx::{PgExecutor, types::Json};
use tenantry_api_types::{clusters::Cluster, ids::ClusterId};
use tenantry_catalog::{Catalog, Error, Result};
use tenantry_tenant_schema::{Capabilities, Login};
pub use twins::require_outside_fleet;
pub use update::{change_login, update};

#[derive(sqlx::FromRow)]
struct Row {
    id: ClusterId,
    name: String,
    region: Option<String>,
    address: String,
    budget: i32,
    open: i64,
    capabilities: Json<Capabilities>,
    tenants: i64,
    spares: i64,
    capacity: Option<i32>,
    dedicated: bool,
    cordoned: bool,
    reachable: bool,
    created_at: DateTime<Utc>,
}

/// Whether the cluster's last health check failed.
pub async fn is_down(db: impl PgExecutor<'_>, id: ClusterId) -> Result<bool> {
    Ok(sqlx::query("SELECT FROM clusters WHERE id = $1 AND NOT reachable").bind(id).fetch_optional(db).await?.is_some())
}

/// The cluster's admin login. Fails if its budget is below `connections`.
pub async fn login_for(catalog: &Catalog, id: ClusterId, connections: usize) -> Result<Login> {
    let row = sqlx::query_as("SELECT name, budget, sealed_login FROM clusters WHERE id = $1")
        .bind(id)
        .fetch_optional(catalog.db());
    let (name, budget, sealed): (String, i32, Vec<u8>) = row.await?.ok_or_else(|| Error::not_found("cluster", id))?;
    if (budget as usize) < connections {
        let message =
            format!("this needs {connections} connections at once, and the budget of the cluster {name} is {budget}");
        return Err(Error::conflict("budget_too_small", message));
    }
    catalog.keyring.unseal(id, &sealed)
}

/// All, or the one of this name.
pub async fn list(db: impl PgExecutor<'_>, name: Option<&str>) -> Result<Vec<Cluster>> {
    let sql = "SELECT c.*, count(*) FILTER (WHERE purpose = 'tenant') AS tenants,
                      count(*) FILTER (WHERE purpose = 'spare' AND job_id IS NULL) AS spares,
                      (SELECT coalesce(sum(l.open), 0) FROM budget_leases l WHERE l.cluster_id = c.id AND expires_at > now()) AS open
               FROM clusters c LEFT JOIN placements ON cluster_id = c.id
               WHERE $1::text IS NULL OR name = lower($1) GROUP BY c.id ORDER BY name";
    let rows: Vec<Row> = sqlx::query_as(sql).bind(name).fetch_all(db).await?;
    let view = |row: Row| Cluster {
        id: row.id,
        name: row.name,
        region: row.region,
        address: row.address,
        server_version: format!("{}.{}", row.capabilities.major_version(), row.capabilities.version % 100),
        max_connections: row.budget,
        open_connections: row.open,
        superuser: row.capabilities.superuser,
        tenants: row.tenants,
        capacity: row.capacity,
        dedicated: row.dedicated,
        cordoned: row.cordoned,
        down: !row.reachable,
        spares: row.spares,
        warnings: row.capabilities.limitations().into_iter().map(str::to_owned).collect(),
        created_at: row.created_at,
    };
    Ok(rows.into_iter().map(view).collect())
}

pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Cluster> {
    list(db, Some(name)).await?.pop().ok_or_else(|| Error::not_found("cluster", name))
}
