//! Creates the router's own tables in a tenant. It needs no job: it is one transaction, in storage that exists already.

use tenantry_catalog::{Error, Result};
use tenantry_fleet::{Fleet, clusters, placements::StoredPlacement};
use tenantry_tenant_schema::TenantId;

pub async fn equip(fleet: &Fleet, tenant: TenantId) -> Result<()> {
    let stored =
        StoredPlacement::of_tenant(fleet.db(), tenant).await?.ok_or_else(|| Error::not_found("tenant", tenant))?;
    let placement = stored.placement();
    let password = stored.passwords(&fleet.catalog.keyring)?.migrator;
    let cluster = clusters::open_for(fleet, stored.cluster_id, tenant, "tenantry equip").await?;
    let session = cluster.migrator(&placement, &password).await.map_err(Error::internal)?;
    let sql = placement.router_tables_sql();
    // If two callers race, one fails, and its retry finds the tables there.
    if session.batch_execute(&sql).await.is_err() {
        let again = session.batch_execute(&format!("ROLLBACK; {sql}")).await;
        again.map_err(|error| Error::internal(tenantry_tenant_schema::explain(&error)))?;
    }
    Ok(())
}
