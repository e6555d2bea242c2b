//! Builds empty tenants and records their schemas after migration, as the reference for drift checks.
//!
//! Each is built alone in a database, where no neighbour's objects can mislead a migration.

use sqlx::types::Json;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{Order, Position, Purpose, StoredPlacement},
    releases::StoredRelease,
};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Isolation, Shape};

use super::{Migrator, build_for_job, drop_one};
use crate::run::Run;

/// A database with no migrations run and no application login. It belongs to the job.
pub(crate) async fn empty_tenant(
    run: &Run,
    cluster: ClusterId,
    release: &StoredRelease,
) -> Result<StoredPlacement, Stop> {
    let order = Order {
        purpose: Purpose::Scratch,
        cluster,
        isolation: Isolation::Database,
        release,
        limits: None,
        copy_of: None,
    };
    build_for_job(run, order).await
}

/// Keeps what an empty tenant looks like at `position`, to compare real ones with.
pub(crate) async fn store_shape(run: &Run, stored: &StoredPlacement, position: &Position) -> Result<(), Stop> {
    let cluster = run.cluster(stored.cluster_id).await?;
    let session = Migrator::new(&run.cx.fleet, &cluster).own_session(stored).await?;
    let shape = Shape::read(&session, &[&stored.placement()]).await?.pop();
    let sql =
        "INSERT INTO shapes SELECT $1, (capabilities->>'version')::integer / 10000, $3 FROM clusters WHERE id = $2
               ON CONFLICT (path, major_version) DO UPDATE SET shape = excluded.shape";
    run.write(sqlx::query(sql).bind(position.path()).bind(stored.cluster_id).bind(Json(shape))).await
}

/// The expected schema at `position`. If it is not cached in the catalog, an empty tenant is migrated to find it.
pub(crate) async fn expected_shape(run: &Run, cluster: ClusterId, position: &Position) -> Result<Shape, Stop> {
    let sql = "SELECT shape FROM shapes, clusters WHERE path = $1 AND id = $2 AND major_version = (capabilities->>'version')::integer / 10000";
    let known = || sqlx::query_scalar::<_, Json<Shape>>(sql).bind(position.path()).bind(cluster);
    if let Some(shape) = known().fetch_optional(run.db()).await? {
        return Ok(shape.0);
    }
    let empty = reference_tenant(run, cluster, position).await?;
    store_shape(run, &empty, position).await?;
    drop_one(run, &empty).await?;
    Ok(known().fetch_one(run.db()).await?.0)
}

/// An empty tenant that has been migrated to `position`. It belongs to the job.
pub(crate) async fn reference_tenant(
    run: &Run,
    cluster: ClusterId,
    position: &Position,
) -> Result<StoredPlacement, Stop> {
    let base = run.release(position.base_release_id.unwrap_or(position.release_id)).await?;
    let partial = run.release(position.release_id).await?.prefix(position.applied as usize);
    let empty = empty_tenant(run, cluster, &base).await?;
    {
        let cluster = run.cluster(cluster).await?;
        let mut migrator = Migrator::new(&run.cx.fleet, &cluster);
        match position.complete {
            true => migrator.migrate(&empty, &base).await?,
            false => migrator.retrace(&empty, &base, &partial).await?,
        }
    }
    Ok(empty)
}
