//! Gives the copy of a tenant's past the migrations that the tenant has run since.

use tenantry_fleet::{
    placements::{Position, StoredPlacement},
    releases,
};
use tenantry_jobs::Stop;
use tenantry_migrations::Entry;
use tenantry_ops::missing_rows::{Side, note_keys};

use crate::{
    run::Run,
    storage::{self, Migrator},
};

/// Returns the job's copy, once it has run just what `live` has.
pub(super) async fn align(run: &Run, live: &Position) -> Result<StoredPlacement, Stop> {
    let copy = storage::reserved(run).await?;
    let wanted = applied(run, live).await?;
    let held = applied(run, &copy.position).await?;
    if let Some(ahead) = first_lacking(&held, &wanted) {
        return Err(refusal(format!("they are from after {}, which the tenant has not run", ahead.path)));
    }
    if first_lacking(&wanted, &held).is_none() {
        return Ok(copy);
    }

    let session = Migrator::new(&run.cx.fleet, &run.cluster(copy.cluster_id).await?).own_session(&copy).await?;
    note_keys(Side { session: &session, placement: &copy.placement() }).await?;
    drop(session);
    let goal = match live.complete {
        true => run.release(live.release_id).await?,
        false => run.cx.fleet.releases.of_entries(&mut *run.db().acquire().await?, &wanted).await?,
    };
    match storage::catch_up(run, &copy, &goal).await? {
        Err(failure) if failure.is_transient() => return Err(failure.into()),
        Err(mut failure) if !failure.needs_command => {
            // It has a row's values, and every operator can read a job's error.
            failure.cause.detail = None;
            return Err(refusal(format!("a migration that has run since fails on them: {failure}")));
        }
        _ => {}
    }
    let copy = storage::reserved(run).await?;
    match first_lacking(&wanted, &applied(run, &copy.position).await?) {
        Some(entry) => Err(refusal(format!(
            "they are from before {}, a framework's command, which the server cannot run on them",
            entry.version()
        ))),
        None => Ok(copy),
    }
}

async fn applied(run: &Run, position: &Position) -> Result<Vec<Entry>, Stop> {
    let mut entries = releases::entries(&mut *run.db().acquire().await?, position.release_id).await?;
    entries.truncate(position.applied as usize);
    Ok(entries)
}

fn first_lacking<'a>(entries: &'a [Entry], from: &[Entry]) -> Option<&'a Entry> {
    entries.iter().find(|entry| from.iter().all(|other| other.identity() != entry.identity()))
}

fn refusal(cause: String) -> Stop {
    Stop::Failed(format!(
        "the earlier rows cannot be brought to the tenant's version, because {cause}; choose another backup or moment, or \
         take them from a copy that `tenantry backup restore --as NEW_SLUG --no-migrate` makes"
    ))
}
