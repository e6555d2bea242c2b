//! Divides each cluster's budget among the processes that use it.
//!
//! Each is due an equal share, but gets only what the others have let go of. One that has too much learns so at its
//! next renewal, closes connections, and then reports that it holds less.

use std::time::Duration;

use tenantry_router::internal::LeaseRequest;

use crate::{
    catalog::{Catalog, Lock},
    error::Result,
};

pub(super) async fn renew(catalog: &Catalog, request: LeaseRequest, lease: Duration) -> Result<u32> {
    let mut tx = catalog.urgent.begin().await?;
    Lock::Budget(request.cluster).take(&mut tx).await?;
    // After the catalog's own restart every lease looks expired, though its connections are still open.
    let expire = "DELETE FROM budget_leases WHERE cluster_id = $1
                  AND (holder = $2 OR (expires_at < now() AND pg_postmaster_start_time() < now() - $3))";
    sqlx::query(expire).bind(request.cluster).bind(request.holder).bind(lease).execute(&mut *tx).await?;
    let others = "SELECT budget::bigint, count(holder), count(*) FILTER (WHERE holder < $2), coalesce(sum(held), 0)
                  FROM clusters LEFT JOIN budget_leases ON cluster_id = id WHERE id = $1 GROUP BY id";
    let others: Option<(i64, i64, i64, i64)> =
        sqlx::query_as(others).bind(request.cluster).bind(request.holder).fetch_optional(&mut *tx).await?;
    let mut granted = 0;
    if let Some((budget, others, rank, held_by_others)) = others.filter(|_| !request.leaving) {
        let share = budget / (others + 1) + i64::from(rank < budget % (others + 1));
        granted = share.min(budget - held_by_others).max(0);
        let record = sqlx::query("INSERT INTO budget_leases VALUES ($1, $2, $3, now() + $4)")
            .bind(request.cluster)
            .bind(request.holder);
        record.bind(granted.max(request.held.min(1 << 20).into())).bind(lease).execute(&mut *tx).await?;
    }
    tx.commit().await?;
    Ok(granted as u32)
}
