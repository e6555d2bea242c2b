//! The PostgreSQL servers that hold tenants.

mod add;
mod remove;

use std::sync::Arc;

pub use add::{NewCluster, add, change_login};
use axum::extract::State;
use chrono::{DateTime, Utc};
pub use remove::REMOVE;
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, PgExecutor, types::Json};
use tenantry_router::internal::Reservation;
use tenantry_tenant_schema::{Capabilities, Login, Warrant};
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    api::{Data, Routes},
    app::App,
    catalog::Keyring,
    error::{ApiError, Result},
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list_clusters, add::add_cluster)).routes(routes!(remove::remove_cluster))
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    pub id: Uuid,
    pub name: String,
    pub region: Option<String>,
    /// Host and port.
    pub address: String,
    pub server_version: String,
    /// Its budget: the most connections that all of tenantry's processes hold together.
    pub max_connections: i32,
    pub superuser: bool,
    pub tenants: i64,
    /// Spares that are ready to be claimed.
    pub spares: i64,
    /// What will not work here, and why.
    pub warnings: Vec<String>,
    pub created_at: DateTime<Utc>,
}

#[derive(sqlx::FromRow)]
struct Row {
    id: Uuid,
    name: String,
    region: Option<String>,
    address: String,
    budget: i32,
    capabilities: Json<Capabilities>,
    tenants: i64,
    spares: i64,
    created_at: DateTime<Utc>,
}

impl Cluster {
    /// All, or the one of this name.
    pub async fn list(db: impl PgExecutor<'_>, name: Option<&str>) -> Result<Vec<Self>> {
        let sql = "SELECT c.*, count(*) FILTER (WHERE purpose = 'tenant') AS tenants,
                          count(*) FILTER (WHERE purpose = 'spare' AND job_id IS NULL) AS spares
                   FROM clusters c LEFT JOIN placements ON cluster_id = c.id
                   WHERE $1::text IS NULL OR name = lower($1) GROUP BY c.id ORDER BY name";
        let rows: Vec<Row> = sqlx::query_as(sql).bind(name).fetch_all(db).await?;
        let view = |Row { id, name, region, address, budget, capabilities, tenants, spares, created_at }| Self {
            server_version: format!("{}.{}", capabilities.major_version(), capabilities.version % 100),
            max_connections: budget,
            superuser: capabilities.superuser,
            warnings: capabilities.limitations().into_iter().map(str::to_owned).collect(),
            id,
            name,
            region,
            address,
            tenants,
            spares,
            created_at,
        };
        Ok(rows.into_iter().map(view).collect())
    }

    pub async fn find(db: impl PgExecutor<'_>, name: &str) -> Result<Self> {
        Self::list(db, Some(name)).await?.pop().ok_or_else(|| ApiError::not_found("cluster", name))
    }
}

/// List clusters
#[utoipa::path(get, path = "/v1/clusters", tag = "clusters", responses((status = OK, body = Data<Vec<Cluster>>)))]
async fn list_clusters(State(app): State<Arc<App>>) -> Result<Data<Vec<Cluster>>> {
    Ok(Cluster::list(app.db(), None).await?.into())
}

pub fn unseal_login(keyring: &Keyring, id: Uuid, sealed: &[u8]) -> Result<Login> {
    keyring.unseal(id, sealed)
}

/// The admin's login, for work that needs this many connections at once.
pub async fn login_for(app: &App, id: Uuid, connections: usize) -> Result<Login> {
    let row = sqlx::query_as("SELECT name, budget, sealed_login FROM clusters WHERE id = $1")
        .bind(id)
        .fetch_optional(app.db());
    let (name, budget, sealed): (String, i32, Vec<u8>) =
        row.await?.ok_or_else(|| ApiError::not_found("cluster", id))?;
    if (budget as usize) < connections {
        let message =
            format!("this needs {connections} connections at once, and the budget of the cluster {name} is {budget}");
        return Err(ApiError::conflict("budget_too_small", message));
    }
    unseal_login(&app.catalog.keyring, id, &sealed)
}

/// The cluster with the fewest tenants, among those that fit. It cannot be removed until the transaction ends.
pub async fn choose(tx: &mut PgConnection, name: Option<&str>, region: Option<&str>) -> Result<Uuid> {
    // Counting is the slow part, and with one cluster there is no choice to make.
    let sql = "SELECT id FROM clusters c
               WHERE NOT removing AND ($1::text IS NULL OR name = lower($1)) AND ($2::text IS NULL OR region = lower($2))
               ORDER BY CASE WHEN (SELECT count(*) FROM clusters) > 1
                             THEN (SELECT count(*) FROM placements WHERE cluster_id = c.id AND purpose = 'tenant') END, name
               LIMIT 1 FOR SHARE";
    let chosen = sqlx::query_scalar(sql).bind(name).bind(region).fetch_optional(tx).await?;
    chosen.ok_or_else(|| {
        let named = name.map(|name| format!(" {name:?}")).unwrap_or_default();
        let placed = region.map(|region| format!(" in the region {region:?}")).unwrap_or_default();
        ApiError::invalid("no_cluster", format!("there is no cluster{named}{placed}"))
            .help("`tenantry cluster list` shows what there is, and `tenantry cluster add NAME URL` adds one")
    })
}

/// The cluster of this name if it fits, and otherwise any that does.
pub async fn prefer(tx: &mut PgConnection, name: &str, region: Option<&str>) -> Result<Uuid> {
    match choose(tx, Some(name), region).await {
        Err(error) if error.is("no_cluster") => choose(tx, None, region).await,
        chosen => chosen,
    }
}

struct Room {
    _reservation: Reservation,
}

impl Warrant for Room {
    fn is_valid(&self) -> bool {
        true
    }
}

/// One connection of a cluster's budget, for a request that only reads and so is no job.
pub async fn open(app: &App, id: Uuid, session_name: &str) -> Result<tenantry_tenant_schema::Cluster> {
    let login = login_for(app, id, 1).await?;
    let room = Room { _reservation: app.router.reserve(id, 1).await };
    Ok(tenantry_tenant_schema::Cluster::new(login, session_name.to_owned(), 1, Arc::new(room)))
}
