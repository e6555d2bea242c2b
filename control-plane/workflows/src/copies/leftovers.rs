//! Checks whether leftovers (tenant data in storage that tenantry no longer manages) still exist.

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_fleet::leftovers::{self, Leftover};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Ident, TenantId};
use tokio_postgres::types::Type;

use crate::run::Run;

/// Forgets the tenant's leftovers that someone has dropped. One whose server does not answer stays.
pub(crate) async fn forget_gone(run: &Run, tenant: TenantId) -> Result<(), Stop> {
    for leftover in Leftover::of_tenant(run.db(), tenant).await? {
        if let Some(cluster) = leftover.through
            && let Ok(false) = exists(&leftover, run, cluster).await
        {
            run.write(leftovers::forget(leftover.id)).await?;
        }
    }
    Ok(())
}

async fn exists(leftover: &Leftover, run: &Run, cluster: ClusterId) -> Result<bool, Stop> {
    let cluster = run.cluster(cluster).await?;
    let sql = "SELECT FROM pg_database WHERE datname = $1";
    let has_database = !cluster.admin().await?.query_typed(sql, &[(&leftover.database, Type::TEXT)]).await?.is_empty();
    let Some(schema) = leftover.schema.as_ref().filter(|_| has_database) else { return Ok(has_database) };
    let admin = cluster.admin_in(Ident::new(&leftover.database)?).await?;
    Ok(!admin.query_typed("SELECT FROM pg_namespace WHERE nspname = $1", &[(schema, Type::TEXT)]).await?.is_empty())
}
