//! Finds tenants whose applied migrations would give another result if run today, as after an upgrade of tenantry.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures_util::future::join_all;
use tenantry_api_types::{
    ids::{ClusterId, PlacementId},
    words::{counted, some_of},
};
use tenantry_catalog::Result;
use tenantry_fleet::{Fleet, clusters, placements::PlacedTenant, releases::StoredRelease, select_placements};
use tenantry_migrations::{Failure, Finding, Narrowing, review};
use tenantry_tenant_schema::Cluster;
use tokio::time::{Instant, timeout_at};

use super::Part;
use crate::storage::Migrator;

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_LINES: usize = 20;

/// What there is to look for in the tenants of one isolation mode at one position.
struct Concern {
    release: StoredRelease,
    changed_meaning: Vec<(i64, Finding)>,
}

type Concerns = HashMap<(i64, i32, bool), Concern>;
type Outcome<'a> = (&'a str, Result<Vec<Finding>, String>);

pub(super) async fn check(fleet: &Fleet) -> Result<Part> {
    let sql = select_placements!(
        "t.id AS tenant_id, t.slug,",
        "JOIN tenants t ON t.placement_id = p.id WHERE t.state = 'ready' ORDER BY t.slug"
    );
    let tenants: Vec<PlacedTenant> = sqlx::query_as(sql).fetch_all(fleet.db()).await?;
    let mut concerns = Concerns::new();
    let mut by_cluster = HashMap::<ClusterId, Vec<_>>::new();
    for tenant in &tenants {
        let (id, release_id, applied) = reviewed_as(tenant);
        if let std::collections::hash_map::Entry::Vacant(unknown) = concerns.entry(concern_of(tenant)) {
            let release = fleet.releases.get(&mut *fleet.db().acquire().await?, release_id).await?;
            unknown.insert(Concern {
                changed_meaning: release.changed_meaning(applied as usize, tenant.stored.placement().isolation()),
                release,
            });
        }
        let Concern { release, changed_meaning } = &concerns[&concern_of(tenant)];
        let has_concern = !(release.narrowing().is_empty() && changed_meaning.is_empty());
        if has_concern && !fleet.releases.sound.contains_key(&(id, release_id, applied)) {
            by_cluster.entry(tenant.stored.cluster_id).or_default().push(tenant);
        }
    }
    let looks = by_cluster.iter().map(|(cluster, tenants)| look_at_cluster(fleet, *cluster, tenants, &concerns));
    Ok(report(join_all(looks).await.into_iter().flatten()))
}

fn concern_of(PlacedTenant { stored, .. }: &PlacedTenant) -> (i64, i32, bool) {
    (stored.position.release_id, stored.position.applied, stored.host_id.is_some())
}

fn reviewed_as(PlacedTenant { stored, .. }: &PlacedTenant) -> (PlacementId, i64, i32) {
    (stored.id, stored.position.release_id, stored.position.applied)
}

async fn look_at_cluster<'a>(
    fleet: &Fleet,
    id: ClusterId,
    tenants: &[&'a PlacedTenant],
    concerns: &Concerns,
) -> Vec<Outcome<'a>> {
    let mut outcomes = Vec::new();
    let look = async {
        let cluster = clusters::open_to_examine(fleet, id, "tenantry doctor").await?;
        for tenant in tenants {
            match look_at_tenant(fleet, &cluster, tenant, &concerns[&concern_of(tenant)]).await {
                Err(failure) if failure.unreachable && failure.cause.code.is_none() => return Err(failure),
                found => outcomes.push((tenant.slug.as_str(), found.map_err(|failure| failure.to_string()))),
            }
        }
        Ok(())
    };
    let cause = match timeout_at(Instant::now() + TIMEOUT, look).await {
        Ok(result) => result.err().map(|failure| failure.to_string()).unwrap_or_default(),
        Err(_) => format!("{} s were not enough", TIMEOUT.as_secs()),
    };
    let rest = &tenants[outcomes.len()..];
    outcomes.extend(rest.iter().map(|tenant| (tenant.slug.as_str(), Err(cause.clone()))));
    outcomes
}

async fn look_at_tenant(
    fleet: &Fleet,
    cluster: &Cluster,
    tenant: &PlacedTenant,
    concern: &Concern,
) -> Result<Vec<Finding>, Failure> {
    let stored = &tenant.stored;
    let nothing = Narrowing::default();
    // One that has stopped halfway is reported as failed, and lacks the later revokes for that reason.
    let narrowing = if stored.position.complete { concern.release.narrowing() } else { &nothing };
    let session = Migrator::new(fleet, cluster).own_session(stored).await?;
    let findings = review(&session, &stored.placement(), narrowing, &concern.changed_meaning).await?;
    if findings.is_empty() && stored.position.complete {
        fleet.releases.sound.insert(reviewed_as(tenant), ()).await;
    }
    Ok(findings)
}

fn report<'a>(outcomes: impl Iterator<Item = Outcome<'a>>) -> Part {
    let mut found = BTreeMap::new();
    let mut unchecked = BTreeMap::<_, Vec<_>>::new();
    for (slug, outcome) in outcomes {
        match outcome {
            Ok(findings) => findings.into_iter().for_each(|finding| {
                let line = (finding.file.clone(), finding.line);
                found.entry(line).or_insert_with(|| (finding, std::collections::BTreeSet::new())).1.insert(slug);
            }),
            Err(cause) => unchecked.entry(cause).or_default().push(slug),
        }
    }
    let mut part = Part::new("migrations");
    for (finding, slugs) in found.values().take(MAX_LINES) {
        let count = counted(slugs.len(), "tenant");
        let names = some_of(slugs.iter().copied(), slugs.len());
        part.warn(format!("{finding}, in {count}: {names}"), finding.help.clone().unwrap_or_default());
    }
    if found.len() > MAX_LINES {
        part.warn(format!("there are {} more such lines", found.len() - MAX_LINES), "deal with these, and ask again");
    }
    for (cause, slugs) in unchecked {
        let names = some_of(slugs.iter().copied(), slugs.len());
        part.warn(format!("not checked, because {cause}: {names}"), "ask again: it goes on with these");
    }
    part.or_ok("revokes are in effect, and no tenant has run a file that would now run otherwise")
}
