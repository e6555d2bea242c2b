//! An empty tenant of the current release, and what a command does to it.

use std::collections::BTreeSet;

use tenantry_api_types::ids::ClusterId;
use tenantry_fleet::{
    placements::{Order, PlacedTenant, Purpose, StoredPlacement},
    releases::StoredRelease,
};
use tenantry_jobs::Stop;
use tenantry_migrations::{Dump, Failure, MAX_FILE_BYTES, Marks, Privileges, observe};
use tenantry_ops::copy::Source;
use tenantry_tenant_schema::{Extension, HISTORY_TABLE, Isolation};
use tokio::io::AsyncReadExt;
use uuid::Uuid;

use super::RolloutRun;
use crate::storage::{self, Migrator};

/// It belongs to the job.
pub(super) struct EmptyCopy<'a> {
    context: &'a RolloutRun<'a>,
    release: &'a StoredRelease,
    stored: StoredPlacement,
    marks: Marks,
    privileges: Privileges,
}

pub(super) struct Outcome {
    pub dump: Dump,
    /// The marks and the changes to privileges that the command has added.
    pub marks: Vec<String>,
    pub privileges: Vec<String>,
    pub other_roles: BTreeSet<String>,
}

impl<'a> EmptyCopy<'a> {
    pub(super) async fn build(
        context: &'a RolloutRun<'a>,
        cluster: ClusterId,
        isolation: Isolation,
        release: &'a StoredRelease,
    ) -> Result<Self, Stop> {
        let run = context.run;
        // With the application's login, it can be a clone of the template.
        let limits = Some(run.cx.fleet.server.fleet_settings().limits);
        let order = Order { purpose: Purpose::Scratch, cluster, isolation, release, limits, copy_of: None };
        let stored = storage::build_for_job(run, order).await?;
        storage::migrate_new(run, &stored).await?;
        let (cluster, placement) = (run.cluster(cluster).await?, stored.placement());
        let session = Migrator::new(&run.cx.fleet, &cluster).own_session(&stored).await?;
        Privileges::prepare(&session, &placement).await?;
        let marks = Marks::read(&session, &placement.schema).await?;
        Ok(Self { context, release, stored, marks, privileges: Privileges::read(&session, &placement).await? })
    }

    pub(super) async fn run(self) -> Result<Outcome, Stop> {
        let (run, stored) = (self.context.run, &self.stored);
        // Each has a slug of its own, so that a value that is made from the slug shows as one that differs.
        let id = Uuid::from(stored.id);
        let slug = format!("trial-{:.8}", id.simple().to_string());
        let tenant = PlacedTenant { tenant_id: id.into(), slug, stored: stored.clone() };
        let ran = self.context.run_command(&run.cluster(stored.cluster_id).await?, &tenant).await?;
        if let Err(Failure { cause, unreachable, busy, .. }) = ran {
            // The output is kept apart from the cause, which is logged, since it may hold the application's secrets.
            run.set_output(cause.detail).await?;
            return Err(if unreachable || busy { Stop::Trouble(cause.message) } else { Stop::Failed(cause.message) });
        }
        let (dump, (marks, privileges)) = tokio::try_join!(self.dump(), self.inspect())?;
        let (marks, changes) = (marks.since(&self.marks), privileges.since(&self.privileges));
        Ok(Outcome { dump, marks, privileges: changes, other_roles: privileges.other_roles })
    }

    async fn inspect(&self) -> Result<(Marks, Privileges), Stop> {
        let (run, placement) = (self.context.run, self.stored.placement());
        let cluster = run.cluster(self.stored.cluster_id).await?;
        let session = Migrator::new(&run.cx.fleet, &cluster).own_session(&self.stored).await?;
        // A tool that compares the database with its models may take tenantry's tables for ones to drop.
        if observe(&session, &placement, self.release).await? != Some(self.release.versioned().len()) {
            return Err(Stop::Failed(format!(
                "the command has dropped or changed {HISTORY_TABLE} or a table tenantry_*: have its tool leave those alone"
            )));
        }
        Ok((Marks::read(&session, &placement.schema).await?, Privileges::read(&session, &placement).await?))
    }

    pub(super) async fn dump(&self) -> Result<Dump, Stop> {
        let (run, placement) = (self.context.run, self.stored.placement());
        let cluster = run.cluster(self.stored.cluster_id).await?;
        let mut text = String::new();
        let mut script = Source::open(&cluster, &placement).await?.script(None).await?.take(MAX_FILE_BYTES as u64 + 1);
        script.read_to_string(&mut text).await.map_err(|error| Stop::Trouble(error.to_string()))?;
        if text.len() > MAX_FILE_BYTES {
            let limit = MAX_FILE_BYTES >> 20;
            return Err(Stop::Failed(format!("an empty tenant's dump may have at most {limit} MB: seed fewer rows")));
        }
        let has_auth_uid = run.cx.settings.auth_uid
            && self.release.extensions(0).iter().any(|wanted| wanted.extension.name == Extension::auth_uid().name);
        Ok(Dump::new(&text, &placement, has_auth_uid))
    }
}
