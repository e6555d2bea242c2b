//! Which tenants should go where, to empty a cluster or to even out a region. Making a plan changes nothing.

use std::collections::{HashMap, hash_map::Entry};

use tenantry_api_types::{
    ids::ClusterId,
    moves::{Plan, PlannedMove, Stranded},
};
use tenantry_catalog::{Catalog, Error, Result};
use tenantry_fleet::{
    Fleet,
    clusters::{self, Load},
    placements::StoredPlacement,
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::TenantId;

use super::{
    batch::MAX_MOVES,
    request::{cluster_obstacles, tenant_obstacles},
};

#[derive(sqlx::FromRow)]
struct Resident {
    tenant_id: TenantId,
    slug: String,
    region: Option<String>,
    #[sqlx(flatten)]
    stored: StoredPlacement,
}

/// The cluster's tenants, including deleted ones, oldest first.
async fn residents(catalog: &Catalog, cluster: ClusterId) -> Result<Vec<Resident>> {
    let sql = select_placements!(
        "t.id AS tenant_id, t.slug, t.region,",
        "JOIN tenants t ON t.placement_id = p.id WHERE p.cluster_id = $1 AND t.state IN ('ready', 'deleted') ORDER BY t.created_at"
    );
    Ok(sqlx::query_as(sql).bind(cluster).fetch_all(catalog.db()).await?)
}

pub async fn plan_drain(fleet: &Fleet, name: &str) -> Result<Plan> {
    let cluster = clusters::find(fleet.db(), name).await?;
    let mut loads = Load::of_all(fleet.db()).await?;
    let from = loads.iter().position(|load| load.id == cluster.id).ok_or_else(|| Error::not_found("cluster", name))?;
    let mut moves = Vec::new();
    let mut stranded = Vec::new();
    for resident in residents(&fleet.catalog, cluster.id).await? {
        let open = (0..loads.len()).filter(|at| *at != from && loads[*at].is_open() && loads[*at].reachable);
        let allowed = open.filter(|at| resident.region.is_none() || loads[*at].region == resident.region);
        // Even a tenant that is not bound to its region leaves it only if it must.
        match allowed.min_by_key(|at| (loads[*at].region != cluster.region, loads[*at].rank())) {
            Some(to) => {
                loads[to].tenants += 1;
                moves.push((resident, from, to));
            }
            None => stranded.push(Stranded { slug: resident.slug, reason: "no cluster can take it".into() }),
        }
    }
    examine(fleet, &loads, moves, stranded).await
}

pub async fn plan_rebalance(fleet: &Fleet) -> Result<Plan> {
    let mut loads = Load::of_all(fleet.db()).await?;
    let mut homes = HashMap::new();
    let mut moves = Vec::new();
    for (from, to) in even_out(&mut loads) {
        if let Entry::Vacant(entry) = homes.entry(from) {
            entry.insert(residents(&fleet.catalog, loads[from].id).await?);
        }
        // The newest, which is likely to be the smallest.
        moves.extend(homes.get_mut(&from).and_then(Vec::pop).map(|resident| (resident, from, to)));
    }
    examine(fleet, &loads, moves, Vec::new()).await
}

/// Moves of one tenant each, from and to positions in `loads`, until none would make a region more even.
fn even_out(loads: &mut [Load]) -> Vec<(usize, usize)> {
    let mut moves = Vec::new();
    while moves.len() < MAX_MOVES {
        let pooled = || (0..loads.len()).filter(|at| loads[*at].is_pooled() && loads[*at].reachable);
        let best = pooled()
            .flat_map(|from| pooled().map(move |to| (from, to)))
            .filter(|&(from, to)| {
                let from = &loads[from];
                let to = &loads[to];
                from.region == to.region && to.is_open() && to.fullness(1) < from.fullness(0)
            })
            .min_by_key(|&(from, to)| (-loads[from].fullness(0), loads[to].fullness(1)));
        let Some((from, to)) = best else { break };
        loads[from].tenants -= 1;
        loads[to].tenants += 1;
        moves.push((from, to));
    }
    moves
}

/// Builds the plan, checking on the clusters which moves can be online.
async fn examine(
    fleet: &Fleet,
    loads: &[Load],
    moves: Vec<(Resident, usize, usize)>,
    mut stranded: Vec<Stranded>,
) -> Result<Plan> {
    let mut known = HashMap::new();
    let mut planned = Vec::new();
    for (resident, from, to) in moves.into_iter().take(MAX_MOVES) {
        let from = &loads[from];
        let to = &loads[to];
        let mut reasons = match known.entry((from.id, to.id)) {
            Entry::Occupied(entry) => Vec::clone(entry.get()),
            Entry::Vacant(entry) => {
                entry.insert(cluster_obstacles(fleet, from.id, to.id).await.map_err(Stop::into_refusal)?).clone()
            }
        };
        match Stop::tolerate_failure(tenant_obstacles(fleet, &resident.stored).await).map_err(Stop::into_refusal)? {
            Ok(own) => reasons.extend(own),
            Err(reason) => {
                stranded.push(Stranded { slug: resident.slug, reason });
                continue;
            }
        }
        let from = from.name.clone();
        let to = to.name.clone();
        let online = reasons.is_empty();
        planned.push(PlannedMove { id: resident.tenant_id, slug: resident.slug, from, to, online, reasons });
    }
    Ok(Plan { moves: planned, stranded })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(region: &str, tenants: i64, size: i32) -> Load {
        Load { region: Some(region.into()), tenants, capacity: Some(size), size, reachable: true, ..Load::default() }
    }

    #[test]
    fn a_region_is_evened_out_by_capacity_with_no_tenant_moved_twice() {
        let dedicated = Load { dedicated: true, ..load("eu", 0, 100) };
        let mut loads = [load("eu", 40, 100), load("eu", 0, 200), load("eu", 0, 100), load("us", 0, 100), dedicated];
        assert_eq!(even_out(&mut loads).len(), 30);
        assert_eq!(loads.each_ref().map(|load| load.tenants), [10, 20, 10, 0, 0]);
        assert_eq!(even_out(&mut [load("eu", 3, 10), load("eu", 2, 10)]), []);
    }
}
