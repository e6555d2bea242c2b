//! How far a tenant was migrated in a copy of its cluster.

use chrono::{DateTime, Utc};
use tenantry_fleet::{history::Period, placements::Position, releases};
use tenantry_jobs::Stop;
use tenantry_migrations::lines;
use tenantry_ops::copy::Digests;

use crate::run::Run;

/// Of the positions that the storage of `found` has had, the one that fits its history tables.
///
/// The tables count for more than the time, since the catalog has another clock. Among equals it is the last before
/// `at`, or else the first that is certain: what that one lacks, such as a repeatable migration, is run again.
pub(super) async fn fitting(
    run: &Run,
    periods: &[Period],
    found: &Period,
    at: Option<DateTime<Utc>>,
    tables: &Digests,
) -> Result<Position, Stop> {
    let mut db = run.db().acquire().await?;
    let mut best = (None, found);
    for period in periods.iter().filter(|period| period.stored.id == found.stored.id) {
        let position = &period.stored.position;
        let entries = releases::entries(&mut db, position.release_id).await?;
        let recorded = lines::recorded(&entries, |table| tables.get(table).map_or(0, |history| history.rows as usize));
        let is_possible = (position.applied..=position.maybe_applied).contains(&(recorded.len() as i32));
        let had_begun = at.is_some_and(|at| period.since <= at).then_some(period.since);
        let fit =
            Some((recorded.len(), is_possible && entries.starts_with(&recorded), had_begun, position.is_certain()));
        if fit > best.0 {
            best = (fit, period);
        }
    }
    Ok(best.1.stored.position.clone())
}
