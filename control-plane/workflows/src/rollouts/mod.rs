//! Rolling a release out to the fleet, and rehearsing that on copies.

mod job;
mod rehearsal;
mod steer;
mod submit;
mod tenants;
mod trial;
mod view;
mod wave;

pub(crate) use job::ROLL_OUT;
pub(crate) use rehearsal::REHEARSE;
use sqlx::{PgConnection, types::Json};
pub use steer::{abort, pause, resume};
pub use submit::submit;
use tenantry_api_types::rollouts::RolloutOptions;
use tenantry_catalog::Result;
use tenantry_fleet::{placements::PlacedTenant, releases::StoredRelease, select_placements};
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
    options: RolloutOptions,
}

/// What became of one tenant.
struct Attempt {
    tenant_id: TenantId,
    result: Result<(), Failure>,
    took: std::time::Duration,
}

impl<'a> RolloutRun<'a> {
    async fn load(run: &'a Run) -> Result<Self, Stop> {
        let release_id = sqlx::query_scalar("SELECT release_id FROM rollouts WHERE id = $1")
            .bind(run.id)
            .fetch_one(run.db())
            .await?;
        Ok(Self { run, release: run.release(release_id).await?, options: job::ROLL_OUT.input(run)? })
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
             WHERE t.state = 'ready' AND NOT t.pinned AND NOT (p.complete AND p.release_id = $1) AND ($3::text IS NULL OR lower($3) = ANY(t.labels))
               AND NOT EXISTS (SELECT FROM rollout_results WHERE rollout_id = $2 AND tenant_id = t.id)
             ORDER BY t.slug"
        );
        Ok(sqlx::query_as(sql).bind(self.release.id).bind(self.run.id).bind(label).fetch_all(self.run.db()).await?)
    }

    /// How many have been tried, and how many of those failed.
    async fn tally(&self, canaries: bool) -> Result<(i64, i64), Stop> {
        let sql = "SELECT count(*), count(failure) FROM rollout_results WHERE rollout_id = $1 AND canary = $2";
        Ok(sqlx::query_as(sql).bind(self.run.id).bind(canaries).fetch_one(self.run.db()).await?)
    }

    /// A tenant that has been deleted in the meantime is left out.
    async fn record(&self, tx: &mut PgConnection, attempts: &[&Attempt], canaries: bool) -> Result<(), Stop> {
        let sql = "INSERT INTO rollout_results
                   SELECT $1, t.id, $2, failure, milliseconds
                   FROM unnest($3::uuid[], $4::jsonb[], $5::integer[]) AS attempt (id, failure, milliseconds) JOIN tenants t USING (id)
                   WHERE t.state = 'ready' FOR KEY SHARE OF t ON CONFLICT DO NOTHING";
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
            .execute(tx)
            .await?;
        Ok(())
    }
}
