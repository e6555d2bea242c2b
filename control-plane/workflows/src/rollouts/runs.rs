//! The rollout's side of a command: it offers one run at a time for each tenant, and waits for the result.
//!
//! The server never runs the command. A client takes each run, through [`super::runner`].

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use sqlx::types::Json;
use tenantry_api_types::{ids::RunId, rollouts::RunResult};
use tenantry_fleet::{
    placements::{PlacedTenant, StoredPlacement},
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_migrations::Failure;
use tenantry_tenant_schema::{Cluster, Extension, Ident, Secret};
use tokio::sync::RwLock;
use uuid::Uuid;

use super::RolloutRun;
use crate::run::Run;

/// PostgreSQL's messages for a statement that may work when it is tried again.
const BUSY: [&str; 3] = ["due to lock timeout", "deadlock detected", "could not serialize access"];
/// What Rails and Prisma say when a neighbour holds the lock that they take for the whole database.
const CROWDED: [&str; 2] = ["ConcurrentMigrationError", "acquire a postgres advisory lock"];
const DENIED_EXTENSION: &str = "permission denied to create extension \"";

/// Lets the schema tenants of one host take turns, once their tool has shown that it needs that.
#[derive(Default)]
pub(super) struct Turns {
    is_needed: AtomicBool,
    databases: Mutex<HashMap<Uuid, Arc<RwLock<()>>>>,
}

impl RolloutRun<'_> {
    /// Has the command run for one tenant. The inner error is the tenant's own.
    pub(super) async fn run_command(
        &self,
        cluster: &Cluster,
        tenant: &PlacedTenant,
    ) -> Result<Result<(), Failure>, Stop> {
        let database = self.turns.databases.lock().entry(tenant.stored.database_key()).or_default().clone();
        let mut installed = Vec::new();
        loop {
            let is_alone = self.turns.is_needed.load(SeqCst);
            let _turn =
                if is_alone { (Some(database.write().await), None) } else { (None, Some(database.read().await)) };
            let RunResult { error, output } = match self.run_once(cluster, tenant).await? {
                Ok(result) => result,
                Err(error) => return Ok(Err(error.into())),
            };
            let Some(error) = error else { return Ok(Ok(())) };
            let says = |messages: &[&str]| messages.iter().any(|message| output.contains(message));
            if says(&CROWDED) && !is_alone && tenant.stored.host_id.is_some() {
                self.turns.is_needed.store(true, SeqCst);
                continue;
            }
            // Only the admin can install most extensions.
            let denied =
                output.split_once(DENIED_EXTENSION).and_then(|(_, rest)| Ident::new(rest.split_once('"')?.0).ok());
            if let Some(name) = denied.filter(|name| !installed.contains(name)) {
                let wanted = [Extension { name: name.clone(), schema: Ident::new("public").ok() }];
                let allowed = &self.run.cx.settings.extensions;
                if let Err((_, error)) = cluster.install_extensions(&tenant.stored.placement(), &wanted, allowed).await
                {
                    return Ok(Err(error.into()));
                }
                installed.push(name);
                continue;
            }
            let mut failure = Failure::new(format!("the command failed ({error})"));
            failure.busy = says(&BUSY) || says(&CROWDED);
            failure.cause.detail = Some(output.trim().to_owned()).filter(|output| !output.is_empty());
            return Ok(Err(failure));
        }
    }

    /// The inner error is the cluster's.
    async fn run_once(
        &self,
        cluster: &Cluster,
        tenant: &PlacedTenant,
    ) -> Result<Result<RunResult, tenantry_tenant_schema::Error>, Stop> {
        let (run, stored) = (self.run, &tenant.stored);
        // A run that an earlier holder of this job offered goes on, if its client is still there.
        let sql = "SELECT (SELECT r.id FROM command_runs r WHERE rollout_id = o.id AND placement_id = $2 AND r.runner = o.runner)
                   FROM rollouts o WHERE id = $1 AND runner_until IS NOT NULL AND (runner_until > now() OR $3)";
        let found = sqlx::query_scalar(sql)
            .bind(run.id)
            .bind(stored.id)
            .bind(self.is_patient())
            .fetch_optional(run.db())
            .await?;
        let id = match found.ok_or_else(|| self.lacks_runner())? {
            Some(id) => id,
            None => {
                let (id, password) = (RunId::from(Uuid::new_v4()), Secret::generate());
                let sql = "INSERT INTO command_runs (id, rollout_id, placement_id, tenant_id, slug)
                           SELECT $1, $2, id, $4, $5 FROM placements WHERE id = $3 FOR KEY SHARE
                           ON CONFLICT (placement_id) DO UPDATE
                           SET id = $1, rollout_id = $2, sealed_password = NULL, runner = NULL, result = NULL";
                let insert = sqlx::query(sql).bind(id).bind(run.id).bind(stored.id).bind(tenant.tenant_id);
                let mut tx = run.tx().await?;
                let is_there = insert.bind(&tenant.slug).execute(&mut *tx).await?.rows_affected() > 0;
                tx.commit().await?;
                if !is_there {
                    return Ok(Ok(dropped()));
                }
                if let Err(error) = cluster
                    .open_command_login(&stored.placement(), &password, self.migrator(cluster).options().lock_timeout)
                    .await
                {
                    return Ok(Err(error));
                }
                let offer = sqlx::query("UPDATE command_runs SET sealed_password = $2 WHERE id = $1").bind(id);
                run.write(offer.bind(run.catalog.keyring.seal(id, &password))).await?;
                id
            }
        };
        let result = self.result_of(id).await;
        let closed = close(run, cluster, stored).await?;
        result.map(|result| closed.map(|()| result))
    }

    async fn result_of(&self, id: RunId) -> Result<RunResult, Stop> {
        let run = self.run;
        let mut announcements = run.catalog.notifications.jobs.subscribe();
        loop {
            let sql =
                "SELECT result, coalesce((runner_until > now() OR $2) AND coalesce(r.runner = o.runner, true), false)
                       FROM command_runs r JOIN rollouts o ON o.id = rollout_id WHERE r.id = $1";
            match sqlx::query_as(sql).bind(id).bind(self.is_patient()).fetch_optional(run.db()).await? {
                Some((Some(Json(result)), _)) => return Ok(result),
                Some((None, true)) => {}
                Some((None, false)) => return Err(self.lacks_runner()),
                None => return Ok(dropped()),
            }
            tenantry_jobs::wait_for_news(&mut announcements, run.id, Duration::MAX).await;
        }
    }

    /// After an outage the client's lease has lapsed through no fault of its own, so it gets time to renew it.
    fn is_patient(&self) -> bool {
        self.started.elapsed() < self.run.cx.settings.lease
    }

    /// A job that pauses with no request to do so shows as waiting, and the next client resumes it.
    fn lacks_runner(&self) -> Stop {
        if self.is_rehearsal { Stop::Failed("its command line has gone".into()) } else { Stop::Pause }
    }
}

fn dropped() -> RunResult {
    RunResult { error: Some("the tenant's storage was dropped".into()), output: String::new() }
}

async fn close(
    run: &Run,
    cluster: &Cluster,
    stored: &StoredPlacement,
) -> Result<Result<(), tenantry_tenant_schema::Error>, Stop> {
    let closed = cluster.close_command_login(&stored.placement()).await;
    if closed.is_ok() {
        let delete = sqlx::query("DELETE FROM command_runs WHERE rollout_id = $1 AND placement_id = $2");
        run.write(delete.bind(run.id).bind(stored.id)).await?;
    }
    Ok(closed)
}

/// Ends the runs that nobody waits for. On a cluster that is down the login stays, until that tenant's next run.
pub(super) async fn close_all(run: &Run) -> Result<(), Stop> {
    let sql = select_placements!("", "WHERE p.id IN (SELECT placement_id FROM command_runs WHERE rollout_id = $1)");
    let mut down = Vec::new();
    for stored in sqlx::query_as::<_, StoredPlacement>(sql).bind(run.id).fetch_all(run.db()).await? {
        let is_closed = !down.contains(&stored.cluster_id)
            && match run.cluster(stored.cluster_id).await {
                Ok(cluster) => close(run, &cluster, &stored).await?.is_ok(),
                Err(_) => false,
            };
        down.extend((!is_closed).then_some(stored.cluster_id));
    }
    Ok(())
}
