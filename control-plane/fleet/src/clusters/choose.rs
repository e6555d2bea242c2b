//! Which cluster a tenant goes to.

use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::{Code, Error, Lock, Result};

/// What decides whether a cluster gets the next tenant.
#[derive(Default, sqlx::FromRow)]
pub struct Load {
    pub id: ClusterId,
    pub name: String,
    pub region: Option<String>,
    /// Counting those that are moving in.
    pub tenants: i64,
    pub capacity: Option<i32>,
    /// Its capacity, or else the largest that any cluster has.
    pub size: i32,
    pub dedicated: bool,
    pub cordoned: bool,
    pub reachable: bool,
    /// Its processes want all of its connections.
    pub busy: bool,
}

impl Load {
    pub async fn of_all(db: impl PgExecutor<'_>) -> Result<Vec<Self>> {
        // Counting is the slow part, and one cluster with no capacity needs none.
        let sql = "SELECT id, name, region, capacity, coalesce(capacity, max(capacity) OVER (), 1) AS size, dedicated, cordoned, reachable,
                          CASE WHEN capacity IS NULL AND count(*) OVER () = 1 THEN 0
                               ELSE (SELECT count(*) FROM placements WHERE cluster_id = c.id AND purpose = 'tenant')
                                  + (SELECT count(*) FROM moves WHERE cluster_id = c.id AND NOT switched) END AS tenants,
                          (SELECT coalesce(sum(wanted), 0) > budget FROM budget_leases WHERE cluster_id = c.id AND expires_at > now()) AS busy
                   FROM clusters c WHERE NOT removing ORDER BY name";
        Ok(sqlx::query_as(sql).fetch_all(db).await?)
    }

    fn is_full(&self) -> bool {
        self.capacity.is_some_and(|capacity| self.tenants >= capacity.into())
    }

    /// Whether it takes part in automatic placement.
    pub fn is_pooled(&self) -> bool {
        !self.dedicated && !self.cordoned
    }

    /// Whether it takes a tenant that has not asked for it.
    pub fn is_open(&self) -> bool {
        self.is_pooled() && !self.is_full()
    }

    /// How full it would be with `more` further tenants, as a fraction of 2³².
    pub fn fullness(&self, more: i64) -> i64 {
        ((self.tenants + more) << 32) / i64::from(self.size)
    }

    /// The sort key for placement. The lowest is best.
    pub fn rank(&self) -> (bool, bool, i64) {
        (!self.reachable, self.busy, self.fullness(0))
    }

    fn fits(&self, name: Option<&str>, region: Option<&str>) -> bool {
        name.is_none_or(|name| self.name.eq_ignore_ascii_case(name))
            && region.is_none_or(|region| self.region.as_ref().is_some_and(|ours| ours.eq_ignore_ascii_case(region)))
    }
}

/// Picks a cluster with room for one more tenant. It cannot be removed or overfilled until the transaction ends.
pub async fn choose(tx: &mut PgConnection, name: Option<&str>, region: Option<&str>) -> Result<ClusterId> {
    let mut locked = None;
    loop {
        let mut loads = Load::of_all(&mut *tx).await?;
        loads.retain(|load| load.fits(name, region));
        let has_room = |load: &&Load| load.is_open() || (name.is_some() && !load.cordoned && !load.is_full());
        let best = loads.iter().filter(has_room).min_by_key(|load| (Some(load.id) != locked, load.rank()));
        let best = best.ok_or_else(|| refusal(&loads, name, region))?;
        if best.capacity.is_some() && locked != Some(best.id) {
            // Concurrent transactions may fill it, so take the lock and count again.
            Lock::Hosts(best.id).take(tx).await?;
            locked = Some(best.id);
        } else if lock_unless_removing(tx, best.id).await? {
            return Ok(best.id);
        }
    }
}

/// As [`choose`], but tries the named cluster first and falls back to any other.
pub async fn choose_near(tx: &mut PgConnection, name: &str, region: Option<&str>) -> Result<ClusterId> {
    match choose(tx, Some(name), region).await {
        Err(error) if error.is(Code::NoCluster) => choose(tx, None, region).await,
        chosen => chosen,
    }
}

/// For a copy that adds no tenant: the cluster of this name if it is in the region, even if it is full or cordoned.
pub async fn prefer(tx: &mut PgConnection, name: &str, region: Option<&str>) -> Result<ClusterId> {
    match Load::of_all(&mut *tx).await?.iter().find(|load| load.fits(Some(name), region)) {
        Some(home) if lock_unless_removing(tx, home.id).await? => Ok(home.id),
        _ => choose(tx, None, region).await,
    }
}

/// Locks the cluster against removal. False if it is being removed already.
async fn lock_unless_removing(tx: &mut PgConnection, id: ClusterId) -> Result<bool> {
    let lock = sqlx::query("SELECT FROM clusters WHERE id = $1 AND NOT removing FOR SHARE").bind(id);
    Ok(lock.fetch_optional(tx).await?.is_some())
}

fn refusal(fitting: &[Load], name: Option<&str>, region: Option<&str>) -> Error {
    let named = name.map(|name| format!(" {name:?}")).unwrap_or_default();
    let placed = region.map(|region| format!(" in the region {region:?}")).unwrap_or_default();
    if fitting.is_empty() {
        return Error::invalid(Code::NoCluster, format!("there is no cluster{named}{placed}"))
            .help("`tenantry cluster list` shows what there is, and `tenantry cluster add NAME URL` adds one");
    }
    let why = |load: &Load| match load {
        Load { cordoned: true, .. } => format!("{} is cordoned", load.name),
        _ if load.is_full() => format!("{} is full", load.name),
        _ => format!("{} is dedicated", load.name),
    };
    let reasons: Vec<_> = fitting.iter().take(10).map(why).collect();
    Error::invalid(Code::NoCluster, format!("no cluster{placed} can take the tenant: {}", reasons.join(", ")))
        .help("add a cluster, or make room with `tenantry cluster uncordon` or `tenantry cluster set --capacity`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_that_is_down_or_busy_comes_after_a_fuller_one() {
        let load = |tenants, reachable, busy| Load { tenants, size: 100, reachable, busy, ..Load::default() }.rank();
        assert!([load(1, true, false), load(90, true, false), load(0, true, true), load(0, false, false)].is_sorted());
    }

    #[test]
    fn a_refusal_says_why_each_cluster_takes_no_tenant() {
        let named = |name: &str| Load { name: name.into(), ..Load::default() };
        let loads = [
            Load { cordoned: true, ..named("a") },
            Load { tenants: 5, capacity: Some(5), ..named("b") },
            Load { dedicated: true, ..named("c") },
        ];
        assert!(loads.iter().all(|load| !load.is_open()));
        assert_eq!(
            refusal(&loads, None, None).body.message,
            "no cluster can take the tenant: a is cordoned, b is full, c is dedicated"
        );
    }
}
