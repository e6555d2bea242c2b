//! Tries a release on an empty tenant, which then becomes its cluster's template.

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_fleet::{
    placements::{self, Position, StoredPlacement, make_template},
    releases::StoredRelease,
    select_placements,
};
use tenantry_jobs::Stop;
use tenantry_migrations::lines;

use super::RolloutRun;
use crate::{
    run::Run,
    storage::{self, Migrator},
};

pub(super) async fn run(run: &Run) -> Result<(), Stop> {
    let context = RolloutRun::load(run).await?;
    let releases = &run.cx.fleet.releases;
    let current = releases.current(&mut *run.db().acquire().await?).await?;
    let mut release = context.release.clone();
    let is_overtaken = context.based_on.is_some_and(|based_on| based_on != current.id);
    if is_overtaken && !context.is_command {
        let entries = lines::with_line(&current.entries(), &context.line, &release.entries());
        release = releases.of_entries(&mut *run.db().acquire().await?, &entries).await?;
    }
    if context.is_command || current.id != release.id {
        let tried = on_some_cluster(&context, (&current, &mut release)).await;
        let changed = if context.tally(true).await?.0 > 0 { "only canaries were" } else { "no tenant was" };
        tried.map_err(|stop| match stop {
            Stop::Failed(cause) => {
                Stop::Failed(format!("{cause} (in the trial on an empty tenant; {changed} changed)"))
            }
            other => other,
        })?;
    }
    if context.is_command || is_overtaken { context.set_release(&release, &current).await } else { Ok(()) }
}

/// For a command, this replaces `release` with the one that it makes.
async fn on_some_cluster(
    context: &RolloutRun<'_>,
    (current, release): (&StoredRelease, &mut StoredRelease),
) -> Result<(), Stop> {
    let run = context.run;
    // A command's dump must load on every cluster, so it is made on the oldest version.
    let sql = "SELECT id FROM clusters c WHERE NOT removing
               ORDER BY CASE WHEN $1 THEN (capabilities->>'version')::integer / 10000 END,
                        EXISTS (SELECT FROM placements WHERE cluster_id = c.id AND purpose = 'template') DESC, name";
    let clusters: Vec<ClusterId> = sqlx::query_scalar(sql).bind(context.is_command).fetch_all(run.db()).await?;
    // With no cluster there is no tenant either, so the files can still be corrected.
    let mut result = Ok(());
    for cluster in clusters {
        result = async {
            if context.is_command {
                *release = context.capture(cluster, current).await?;
            }
            if release.id == current.id || context.is_rehearsal { Ok(()) } else { try_on(run, cluster, release).await }
        }
        .await;
        // Neither a cluster that is down nor dropping the empty tenants, a crashed worker's too, holds up the rollout.
        if matches!(result, Ok(()) | Err(Stop::Trouble(_) | Stop::Pause)) {
            let mut tx = run.tx().await?;
            storage::abandon(&mut tx, run.id).await?;
            tx.commit().await?;
        }
        if !matches!(result, Err(Stop::Trouble(_))) {
            break;
        }
    }
    result
}

async fn try_on(run: &Run, cluster: ClusterId, release: &StoredRelease) -> Result<(), Stop> {
    let stored = match take_template(run, cluster, release).await? {
        Some(template) => template,
        None => storage::empty_tenant(run, cluster, release).await?,
    };
    storage::catch_up(run, &stored, release).await??;
    refuse_misnamed(run, &stored, release).await?;
    storage::store_shape(run, &stored, &Position::reached(release)).await?;
    run.write(make_template(stored.id)).await
}

/// Grants and revokes are not run verbatim, so a wrong name in one is caught only here. Only new files are checked.
async fn refuse_misnamed(run: &Run, stored: &StoredPlacement, release: &StoredRelease) -> Result<(), Stop> {
    if release.narrowing().is_empty() {
        return Ok(());
    }
    let accepted = run.cx.fleet.releases.current(&mut *run.db().acquire().await?).await?.entries();
    let mut new = release.entries();
    new.retain(|entry| accepted.iter().all(|other| other.checksum != entry.checksum));
    let cluster = run.cluster(stored.cluster_id).await?;
    let session = Migrator::new(&run.cx.fleet, &cluster).own_session(stored).await?;
    let misnamed = release.narrowing().misnamed(&session, &stored.placement()).await?;
    match misnamed.iter().find(|finding| new.iter().any(|entry| entry.path == finding.file)) {
        Some(finding) => Err(Stop::Failed(finding.to_string())),
        None => Ok(()),
    }
}

/// The last template is an empty tenant too, and needs only the new files.
async fn take_template(
    run: &Run,
    cluster: ClusterId,
    release: &StoredRelease,
) -> Result<Option<StoredPlacement>, Stop> {
    let mut tx = run.tx().await?;
    let sql = select_placements!(
        "",
        "WHERE purpose = 'template' AND cluster_id = $1 AND job_id IS NULL ORDER BY applied DESC LIMIT 1 FOR UPDATE"
    );
    let Some(template): Option<StoredPlacement> = sqlx::query_as(sql).bind(cluster).fetch_optional(&mut *tx).await?
    else {
        return Ok(None);
    };
    let earlier = run.cx.fleet.releases.get(&mut tx, template.position.release_id).await?;
    // Extensions lie in another schema for a release that names `public`.
    if !release.continues(&earlier) || release.names_schema() != earlier.names_schema() {
        return Ok(None);
    }
    let taken = placements::take_template(&mut *tx, template.id, run.id).await? > 0;
    tx.commit().await?;
    Ok(taken.then_some(template))
}
