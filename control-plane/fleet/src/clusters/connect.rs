//! Connections to a cluster outside any job, within its budget.

use std::sync::Arc;

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Catalog, Result};
use tenantry_router_core::Reservation;
use tenantry_tenant_schema::LeaseGuard;
use uuid::Uuid;

use super::login_for;
use crate::context::Fleet;

struct Reserved {
    _reservation: Reservation,
}

impl LeaseGuard for Reserved {
    fn is_valid(&self) -> bool {
        true
    }
}

/// Reserves one connection of a cluster's budget, for a read-only request that needs no job.
pub async fn open(fleet: &Fleet, id: ClusterId, session_name: &str) -> Result<tenantry_tenant_schema::Cluster> {
    open_several(fleet, id, session_name, 1).await
}

/// As [`open`], with this many connections.
pub async fn open_several(
    fleet: &Fleet,
    id: ClusterId,
    session_name: &str,
    count: usize,
) -> Result<tenantry_tenant_schema::Cluster> {
    open_in(&fleet.catalog, id, session_name, count, fleet.budgets.of(id.into()).reserve(count)).await
}

/// As [`open`], for work that must not queue behind jobs, such as a request of a tenant's own people. Those with one
/// `subject` take turns.
pub async fn open_for(
    fleet: &Fleet,
    id: ClusterId,
    subject: impl Into<Uuid>,
    session_name: &str,
) -> Result<tenantry_tenant_schema::Cluster> {
    open_in(&fleet.catalog, id, session_name, 1, fleet.budgets.of(id.into()).reserve_interactive(subject.into())).await
}

/// As [`open`], for health checks and diagnosis. It does not queue behind jobs, which may be hanging.
pub async fn open_to_examine(
    fleet: &Fleet,
    id: ClusterId,
    session_name: &str,
) -> Result<tenantry_tenant_schema::Cluster> {
    open_for(fleet, id, id, session_name).await
}

async fn open_in(
    catalog: &Catalog,
    id: ClusterId,
    session_name: &str,
    count: usize,
    room: impl Future<Output = Reservation>,
) -> Result<tenantry_tenant_schema::Cluster> {
    let login = login_for(catalog, id, count).await?;
    let room = Reserved { _reservation: room.await };
    Ok(tenantry_tenant_schema::Cluster::new(login, session_name.to_owned(), count, Arc::new(room)))
}
