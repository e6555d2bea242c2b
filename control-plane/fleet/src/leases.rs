//! Divides each cluster's budget among the processes that use it.
//!
//! Each process's share follows its demand, but it is granted only what the others have released. One that holds too
//! much learns so at its next renewal, closes connections, and then reports the lower number.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use async_trait::async_trait;
use tenantry_catalog::{Catalog, Lock, Result};
use tenantry_protocol::{Demand, LeaseRequest, Leases, Unavailable};
use uuid::Uuid;

/// When a budget is too small for all processes, they rotate this often.
const TURN_SECONDS: i64 = 2;

#[derive(sqlx::FromRow)]
struct Row {
    holder: Uuid,
    held: i32,
    wanted: Option<i32>,
    at_once: Option<i32>,
}

/// Renews or releases a process's lease on a cluster's budget. Returns how many connections it is granted.
pub async fn renew(catalog: &Catalog, request: LeaseRequest, lease: Duration) -> Result<u32> {
    let _turn = catalog.budget_turn.lock().await;
    // A renewal that a crash loses is made again before it is missed, so it need not wait for the disk.
    let mut tx = catalog.urgent.begin_with("BEGIN; SET LOCAL synchronous_commit = off").await?;
    Lock::Budget(request.cluster.into()).take(&mut tx).await?;
    // After the catalog's own restart or failover every lease looks expired, though its connections are still open.
    let expire = "WITH expired AS (
                      DELETE FROM budget_leases WHERE cluster_id = $1
                      AND (holder = $2 OR ($4 AND expires_at < now() AND pg_postmaster_start_time() < now() - $3)))
                  SELECT budget, extract(epoch FROM now())::bigint FROM clusters WHERE id = $1";
    let cluster = sqlx::query_as(expire).bind(request.cluster).bind(request.holder).bind(lease);
    let cluster = cluster.bind(catalog.health.is_steady_for(lease));
    let cluster: Option<(i32, i64)> = cluster.fetch_optional(&mut *tx).await?;
    let mut granted = 0;
    if let Some((budget, now)) = cluster.filter(|_| !request.leaving) {
        let others = sqlx::query_as("SELECT * FROM budget_leases WHERE cluster_id = $1").bind(request.cluster);
        let mut rows: Vec<Row> = others.fetch_all(&mut *tx).await?;
        let free = budget - rows.iter().map(|row| row.held).fold(0, i32::saturating_add);
        let small = |number: u32| number.min(1 << 20).cast_signed();
        let (wanted, at_once) = request.demand.map(|demand| (small(demand.wanted), small(demand.at_once))).unzip();
        rows.push(Row { holder: request.holder, held: 0, wanted, at_once });
        rows.sort_by_key(|row| row.holder);
        let demand = |row: &Row| Demand {
            wanted: row.wanted.unwrap_or(budget / rows.len() as i32).cast_unsigned(),
            at_once: row.at_once.unwrap_or(1).cast_unsigned(),
        };
        let demands: Vec<_> = rows.iter().map(demand).collect();
        let shares = divide(budget.cast_unsigned(), &demands, (now / TURN_SECONDS) as usize);
        let share = rows.iter().zip(shares).find(|(row, _)| row.holder == request.holder).map_or(0, |(_, share)| share);
        granted = share.cast_signed().min(free).max(0);
        let record = "INSERT INTO budget_leases (cluster_id, holder, held, expires_at, wanted, at_once, open)
                      VALUES ($1, $2, $3, now() + $4, $5, $6, $7)";
        let record =
            sqlx::query(record).bind(request.cluster).bind(request.holder).bind(granted.max(small(request.held)));
        record.bind(lease).bind(wanted).bind(at_once).bind(small(request.open)).execute(&mut *tx).await?;
    }
    tx.commit().await?;
    Ok(granted.cast_unsigned())
}

/// Each one's share, in the same order.
fn divide(budget: u32, demands: &[Demand], turn: usize) -> Vec<u32> {
    let mut shares = vec![0; demands.len()];
    let mut left = budget;
    // First the all-or-nothing minimums: one connection, or all that a job needs at once.
    let mut order: Vec<_> = (0..demands.len()).filter(|at| demands[*at].at_once > 0).collect();
    if order.iter().map(|at| demands[*at].at_once).sum::<u32>() > budget {
        let first = turn % order.len();
        order.rotate_left(first);
        order.sort_by_key(|at| Reverse(demands[*at].at_once));
    }
    for at in order {
        if let Some(rest) = left.checked_sub(demands[at].at_once) {
            (shares[at], left) = (demands[at].at_once, rest);
        }
    }
    // Then three rounds, smallest share first: a minimum for all, so that an idle process can serve during a catalog
    // outage; each one's demand; and the rest, less a reserve for new processes.
    let little = (budget / demands.len() as u32 / 4).max(1);
    let rounds: [(&dyn Fn(usize) -> u32, u32); 3] =
        [(&|_| little, 0), (&|at| demands[at].wanted, 0), (&|_| budget, budget / 8)];
    for (ceiling, kept_back) in rounds {
        while left > kept_back
            && let Some(at) = (0..shares.len()).filter(|at| shares[*at] < ceiling(*at)).min_by_key(|at| shares[*at])
        {
            shares[at] += 1;
            left -= 1;
        }
    }
    shares
}

pub struct CatalogLeases {
    pub catalog: Arc<Catalog>,
    pub duration: Duration,
}

#[async_trait]
impl Leases for CatalogLeases {
    async fn lease(&self, request: LeaseRequest) -> Result<u32, Unavailable> {
        renew(&self.catalog, request, self.duration).await.map_err(|error| Unavailable(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(budget: u32, demands: &[(u32, u32)], turn: usize) -> Vec<u32> {
        let demands: Vec<_> = demands.iter().map(|&(wanted, at_once)| Demand { wanted, at_once }).collect();
        divide(budget, &demands, turn)
    }

    #[test]
    fn shares_follow_demand_and_starve_nobody() {
        assert_eq!(shares(40, &[(0, 0); 3], 0), [12, 12, 11]);
        assert_eq!(shares(40, &[(100, 1), (0, 0), (7, 1)], 0), [30, 3, 7]);
        assert_eq!(shares(40, &[(100, 1), (500, 1)], 0), [20, 20]);
        assert_eq!(shares(4, &[(9, 1), (3, 3), (0, 0)], 0), [1, 3, 0]);
        assert_eq!([0, 1].map(|turn| shares(1, &[(1, 1), (0, 0), (1, 1)], turn)), [[1, 0, 0], [0, 0, 1]]);
    }
}
