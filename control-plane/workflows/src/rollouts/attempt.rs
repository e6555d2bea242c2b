//! One try at bringing one tenant up in the rollout's line.

use tenantry_fleet::placements::{Course, PlacedTenant, Position, StoredPlacement};
use tenantry_jobs::Stop;
use tenantry_migrations::Failure;
use tenantry_tenant_schema::Cluster;

use super::RolloutRun;
use crate::storage::Migrator;

/// What a course depends on.
pub(super) type CourseKey = (i64, i32, Option<i64>);

fn key(position: &Position) -> CourseKey {
    (position.release_id, position.applied, position.base_release_id)
}

impl RolloutRun<'_> {
    pub(super) async fn course(&self, from: &Position) -> Result<Course, Stop> {
        if let Some(known) = self.courses.lock().get(&key(from)) {
            return Ok(known.clone());
        }
        let mut db = self.run.db().acquire().await?;
        let course =
            Course::find(&self.run.cx.fleet.releases, &mut db, from, (&self.release, Some(&self.line))).await?;
        self.courses.lock().insert(key(from), course.clone());
        Ok(course)
    }

    /// The course, if it has been found already and no migration of another line is in doubt.
    pub(super) fn known_course(&self, from: &Position) -> Option<Course> {
        self.courses.lock().get(&key(from)).filter(|_| !self.has_doubt(from)).cloned()
    }

    fn has_doubt(&self, position: &Position) -> bool {
        let is_other = position.unfinished_lines.keys().any(|line| *line != self.line);
        position.applied < position.maybe_applied && (is_other || position.unfinished_lines.is_empty())
    }

    /// Reads from the tenant how far it got, if an interrupted rollout of another line may have taken it further.
    pub(super) async fn settle_doubt(
        &self,
        migrator: &mut Migrator<'_>,
        stored: &mut StoredPlacement,
    ) -> Result<Result<(), Failure>, Stop> {
        if !self.has_doubt(&stored.position) {
            return Ok(Ok(()));
        }
        let release = self.run.release(stored.position.release_id).await?;
        let seen = async {
            tenantry_migrations::observe(&*migrator.own_session(stored).await?, &stored.placement(), &release).await
        };
        Ok(seen.await.map(|applied| {
            if let Some(applied) = applied {
                stored.position = stored.position.seen_at(&release, applied);
            }
        }))
    }

    /// Runs the tenant's files, and the command wherever its turn comes. Also tells whether that has run.
    pub(super) async fn migrate_one(
        &self,
        (cluster, migrator): (&Cluster, &mut Migrator<'_>),
        tenant: &PlacedTenant,
        course: &Course,
    ) -> Result<(Result<(), Failure>, bool), Stop> {
        let mut stored = tenant.stored.clone();
        if course.applied < std::mem::replace(&mut stored.position.applied, course.applied) && !self.is_rehearsal {
            let slug = &tenant.slug;
            let warning = format!(
                "{slug} has run a command whose release never became current, and keeps what that did: \
                 check it with `tenantry drift --tenant {slug}`"
            );
            self.run.warn(vec![warning]).await?;
        }
        let release = course.release.to_run_in(&self.line);
        // A connection costs a noticeable part of a run, so none is opened just to learn that the command is next.
        let next = release.versioned().get(course.applied as usize);
        let is_next = self.is_command
            && tenant.stored.position.is_certain()
            && next.is_some_and(|next| next.entry.command.is_some())
            && release.database_only().is_none()
            && release.extensions(course.applied as usize).is_empty();
        let mut known = is_next.then_some(course.applied as usize);
        let mut ran_command = false;
        loop {
            let applied = match known.take() {
                Some(applied) => applied,
                None => match migrator.migrate(&stored, &release).await {
                    Err(Failure { needs_command: true, applied: Some(applied), .. }) if self.is_command => applied,
                    result => return Ok((result, ran_command)),
                },
            };
            migrator.close_session();
            ran_command = true;
            stored.owner_disclosed = true;
            let record = async |migrator: &mut Migrator<'_>| {
                let session = migrator.own_session(&stored).await?;
                tenantry_migrations::record_command(&session, &stored.placement(), &release).await
            };
            let result = match self.run_command(cluster, tenant).await? {
                Ok(()) => record(migrator).await,
                Err(failure) => Err(failure),
            };
            match result {
                Ok(applied) if applied == release.migrations().len() => return Ok((Ok(()), true)),
                Ok(_) => {}
                Err(failure) => return Ok((Err(Failure { applied: Some(applied), ..failure }), true)),
            }
        }
    }
}
