//! The lobby: an empty database, in which the gateway runs the statements of connections that have chosen no tenant.
//!
//! It is made when it is first needed. While its cluster is out of reach, another cluster gets one.

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Lock, Result};
use tenantry_fleet::{
    Fleet,
    placements::{Order, Purpose, StoredPlacement},
    releases, select_placements,
};
use tenantry_jobs::{Kind, step};
use tenantry_migrations::Release;
use tenantry_tenant_schema::{Isolation, Limits};

use super::{
    clean_up, create_storage,
    stock::{AUTOMATIC, shelve},
};
use crate::run::Workflow;

pub(crate) static BUILD_LOBBY: Workflow = Kind::cancellable("build-lobby")
    .steps(&[step!("create-storage", create_storage, undo: clean_up), step!("shelve", shelve)])
    .instead_of_retry(AUTOMATIC);

/// The gateways of all servers share its login.
const LIMITS: Limits = Limits { connections: 100, statement_timeout_ms: 30_000, idle_transaction_timeout_ms: 60_000 };

/// A lobby on a cluster that is reachable. If there is none, it has one built, and returns `None`.
pub(crate) async fn find_or_order_lobby(fleet: &Fleet) -> Result<Option<StoredPlacement>> {
    let ready = select_placements!(
        "",
        "JOIN clusters c ON c.id = cluster_id WHERE purpose = 'lobby' AND job_id IS NULL AND reachable AND NOT removing
         ORDER BY c.name LIMIT 1"
    );
    if let Some(lobby) = sqlx::query_as(ready).fetch_optional(fleet.db()).await? {
        return Ok(Some(lobby));
    }
    let mut tx = fleet.db().begin().await?;
    Lock::Lobby.take(&mut tx).await?;
    let cluster = "SELECT id, name FROM clusters WHERE reachable AND NOT removing AND NOT EXISTS (
                       SELECT FROM placements JOIN clusters c ON c.id = cluster_id WHERE purpose = 'lobby' AND reachable AND NOT removing)
                   ORDER BY name IN (SELECT label FROM jobs WHERE kind = 'build-lobby' AND status = 'failed'), dedicated, cordoned, name
                   LIMIT 1 FOR SHARE";
    if let Some((cluster, name)) = sqlx::query_as::<_, (ClusterId, String)>(cluster).fetch_optional(&mut *tx).await? {
        let empty = releases::store(&mut tx, &Release::default()).await?;
        let release = &fleet.releases.get(&mut tx, empty).await?;
        let job = BUILD_LOBBY.job(&name).at(cluster).enqueue(&mut tx).await?;
        let isolation = Isolation::Database;
        let order = Order { purpose: Purpose::Lobby, cluster, isolation, release, limits: Some(LIMITS), copy_of: None };
        order.reserve(fleet, &mut tx, job).await?;
    }
    tx.commit().await?;
    Ok(None)
}
