//! Rolling a release out to the fleet, and rehearsing that on copies.

mod attempt;
mod capture;
mod empty_copy;
mod job;
mod rehearsal;
mod runner;
mod runs;
mod steer;
mod submit;
mod tenants;
mod trial;
mod view;
mod wave;

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

pub(crate) use job::ROLL_OUT;
use parking_lot::Mutex;
pub(crate) use rehearsal::REHEARSE;
pub use runner::{finish_run, list_runs, start_run};
use sqlx::{PgConnection, types::Json};
pub use steer::{abort, pause, resume};
pub use submit::{submit, submit_command};
use tenantry_api_types::{ids::PlacementId, rollouts::RolloutOptions};
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{Course, PlacedTenant},
    releases::StoredRelease,
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_migrations::Failure;
use tenantry_tenant_schema::{Cluster, TenantId};
pub use tenants::{RolloutTenant, TenantMigrations, list_tenants, migrations_of};
pub(crate) use view::group_failures;
pub use view::{get, list};

use crate::{run::Run, storage::Migrator};

/// A rollout or a rehearsal, as one of its steps sees it.
struct RolloutRun<'a> {
    run: &'a Run,
    release: StoredRelease,
    /// The release that was current when this one was put together. A command's has none until its trial.
    based_on: Option<i64>,
    line: String,
    is_command: bool,
    is_rehearsal: bool,
    options: RolloutOptions,
    courses: Mutex<HashMap<attempt::CourseKey, Course>>,
    turns: runs::Turns,
    started: Instant,
}

/// What became of one tenant.
struct Attempt {
    tenant_id: TenantId,
    placement_id: PlacementId,
    result: Result<(), Failure>,
    took: Duration,
}

impl<'a> RolloutRun<'a> {
    async fn load(run: &'a Run) -> Result<Self, Stop> {
        // Version 0.1.0 did not note the base, so such a rollout is put together again.
        let sql = "SELECT release_id, coalesce(based_on, CASE WHEN command IS NULL THEN 0 END), line, command IS NOT NULL, kind <> 'rollout' FROM rollouts JOIN jobs USING (id) WHERE id = $1";
        let (release, based_on, line, is_command, is_rehearsal) =
            sqlx::query_as(sql).bind(run.id).fetch_one(run.db()).await?;
        Ok(Self {
            run,
            release: run.release(release).await?,
            based_on,
            line,
            is_command,
            is_rehearsal,
            options: job::ROLL_OUT.input(run)?,
            courses: Mutex::default(),
            turns: runs::Turns::default(),
            started: Instant::now(),
        })
    }

    /// Makes it the rollout's release, and counts the tenants that lack it.
    async fn set_release(&self, release: &StoredRelease, based_on: &StoredRelease) -> Result<(), Stop> {
        let sql = "UPDATE rollouts o SET release_id = $2, based_on = $3, (total, pinned) = (
                       SELECT least(count(*) FILTER (WHERE NOT t.pinned AND r.tenant_id IS NULL), nullif($4, 0)) + count(r.tenant_id), count(*) FILTER (WHERE t.pinned AND r.tenant_id IS NULL)
                       FROM tenants t JOIN placements p ON p.id = placement_id
                       LEFT JOIN rollout_results r ON (r.rollout_id, r.tenant_id) = (o.id, t.id)
                       WHERE state = 'ready' AND (r.tenant_id IS NOT NULL OR is_due(p, $2, o.line)))
                   WHERE id = $1";
        let sample = self.options.sample.filter(|_| self.is_rehearsal).map(i64::from);
        self.run.write(sqlx::query(sql).bind(self.run.id).bind(release.id).bind(based_on.id).bind(sample)).await
    }

    fn migrator<'c>(&'c self, cluster: &'c Cluster) -> Migrator<'c> {
        let cx = &self.run.cx;
        let options = &self.options;
        let lock_timeout = options.lock_timeout_ms.unwrap_or(cx.settings.lock_timeout);
        Migrator::new(&cx.fleet, cluster).waiting(lock_timeout, options.lock_retry_ms.unwrap_or(cx.settings.lock_retry))
    }

    /// The tenants that lack the release and have not been tried, by slug.
    async fn remaining(&self, label: Option<&str>) -> Result<Vec<PlacedTenant>, Stop> {
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug,",
            "JOIN tenants t ON t.placement_id = p.id
             WHERE t.state = 'ready' AND NOT t.pinned AND is_due(p, $1, $4) AND ($3::text IS NULL OR lower($3) = ANY(t.labels))
               AND NOT EXISTS (SELECT FROM rollout_results r WHERE r.rollout_id = $2 AND r.tenant_id = t.id)
             ORDER BY t.slug"
        );
        let query = sqlx::query_as(sql).bind(self.release.id).bind(self.run.id).bind(label).bind(&self.line);
        Ok(query.fetch_all(self.run.db()).await?)
    }

    /// How many have been tried, and how many of those failed.
    async fn tally(&self, canaries: bool) -> Result<(i64, i64), Stop> {
        let sql = "SELECT count(*), count(failure) FROM rollout_results WHERE rollout_id = $1 AND canary = $2";
        Ok(sqlx::query_as(sql).bind(self.run.id).bind(canaries).fetch_one(self.run.db()).await?)
    }

    /// A tenant that has been deleted in the meantime is left out. So is one that has other storage now, if that is behind.
    async fn record(&self, tx: &mut PgConnection, attempts: &[&Attempt], canaries: bool) -> Result<(), Stop> {
        let sql = "INSERT INTO rollout_results
                   SELECT $1, t.id, $2, failure, milliseconds
                   FROM unnest($3::uuid[], $4::jsonb[], $5::integer[], $6::uuid[]) AS attempt (id, failure, milliseconds, tried)
                   JOIN tenants t USING (id)
                   WHERE t.state = 'ready'
                     AND (t.placement_id = tried OR $7 OR NOT (SELECT is_due(p, $8, $9) FROM placements p WHERE p.id = t.placement_id))
                   FOR KEY SHARE OF t ON CONFLICT DO NOTHING";
        sqlx::query(sql)
            .bind(self.run.id)
            .bind(canaries)
            .bind(attempts.iter().map(|attempt| attempt.tenant_id).collect::<Vec<_>>())
            .bind(
                attempts
                    .iter()
                    .map(|attempt| attempt.result.as_ref().err().map(|failure| Json(&failure.cause)))
                    .collect::<Vec<_>>(),
            )
            .bind(
                attempts
                    .iter()
                    .map(|attempt| attempt.took.as_millis().try_into().unwrap_or(i32::MAX))
                    .collect::<Vec<i32>>(),
            )
            .bind(attempts.iter().map(|attempt| attempt.placement_id).collect::<Vec<_>>())
            .bind(self.is_rehearsal)
            .bind(self.release.id)
            .bind(&self.line)
            .execute(tx)
            .await?;
        Ok(())
    }
}
