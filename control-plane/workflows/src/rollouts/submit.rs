//! Plans a submitted migration folder, and starts its rollout or rehearsal.

use std::{collections::HashMap, sync::Arc};

use sqlx::PgConnection;
use tenantry_api_types::{
    ids::JobId,
    rollouts::{Mode, PendingFile, Plan, RolloutOptions, Submission, Submitted},
};
use tenantry_catalog::{Error, Lock, Result};
use tenantry_fleet::releases::{self, StoredRelease};
use tenantry_migrations::{Applied, Entry, File, Finding, Folder, PlanOptions, Release};

use super::{REHEARSE, ROLL_OUT, view};
use crate::context::Context;

/// Tenants at the same migration position.
#[derive(sqlx::FromRow)]
struct Group {
    release_id: i64,
    applied: i32,
    maybe_applied: i32,
    complete: bool,
    tenants: i64,
    /// Those of them that a rollout would migrate, and those that it would but for a pin.
    due: i64,
    pinned: i64,
}

/// The fleet's migration state, which a plan is computed from.
struct Positions {
    current_id: i64,
    last_rollout: Option<JobId>,
    groups: Vec<Group>,
    entries: HashMap<i64, Vec<Entry>>,
}

pub async fn submit(cx: &Context, submission: Submission) -> Result<Submitted> {
    let Submission { files, mode, allow_late, amend, options } = submission;
    check_options(&options)?;
    if options.backup {
        cx.stores.require()?;
    }
    let positions = Positions::read(&mut *cx.db().acquire().await?, mode).await?;
    let current_id = positions.current_id;
    let last_rollout = positions.last_rollout;
    let planning = tokio::task::spawn_blocking(move || positions.plan(files, &PlanOptions { allow_late, amend }, mode));
    let (release, plan, is_current) = planning.await?.map_err(|problems| Error::problems("bad_folder", problems))?;
    if let Some(label) = &options.canary {
        let canary =
            sqlx::query("SELECT FROM tenants WHERE state = 'ready' AND NOT pinned AND lower($1) = ANY(labels) LIMIT 1")
                .bind(label);
        canary.fetch_optional(cx.db()).await?.ok_or_else(|| {
            Error::invalid("no_canaries", format!("no tenant that a rollout would migrate has the label {label:?}"))
                .help("give some the label with `tenantry tenant set SLUG --label LABEL`")
        })?;
    }
    if mode == Mode::DryRun || (is_current && plan.tenants == 0) {
        return Ok(Submitted { plan, rollout: None });
    }

    let mut tx = cx.db().begin().await?;
    Lock::Rollouts.take(&mut tx).await?;
    if mode == Mode::Apply
        && let Some(id) = last_finished_rollout(&mut tx).await?.filter(|id| Some(*id) != last_rollout)
    {
        return Err(in_progress(id));
    }
    let release_id = if is_current { current_id } else { releases::store(&mut tx, &release).await? };
    let kind = if mode == Mode::Apply { &ROLL_OUT } else { &REHEARSE };
    let id = kind
        .job(format!("to version {}", release.version().unwrap_or("none")))
        .with(options.clone())
        .enqueue(&mut tx)
        .await?;
    let total = options
        .sample
        .filter(|_| mode == Mode::Rehearse)
        .map_or(plan.tenants, |sample| plan.tenants.min(sample.into()));
    sqlx::query("INSERT INTO rollouts (id, release_id, total) VALUES ($1, $2, $3)")
        .bind(id)
        .bind(release_id)
        .bind(total)
        .execute(&mut *tx)
        .await?;
    cx.fleet.releases.remember(StoredRelease { id: release_id, release: Arc::new(release) }).await;
    tx.commit().await?;
    Ok(Submitted { plan, rollout: Some(view::get(cx, id).await?) })
}

fn in_progress(id: JobId) -> Error {
    Error::conflict("rollout_in_progress", "another rollout is under way")
        .help("wait for it, or see `tenantry rollout show`, `rollout resume` and `rollout abort`")
        .detail("rolloutId", id)
}

/// Fails if the last one has not finished.
async fn last_finished_rollout(db: &mut PgConnection) -> Result<Option<JobId>> {
    let sql = "SELECT id, finished_at IS NOT NULL FROM rollouts JOIN jobs USING (id) WHERE kind = 'rollout' ORDER BY position DESC LIMIT 1";
    match sqlx::query_as(sql).fetch_optional(db).await? {
        Some((id, false)) => Err(in_progress(id)),
        last => Ok(last.map(|(id, _)| id)),
    }
}

impl Positions {
    async fn read(db: &mut PgConnection, mode: Mode) -> Result<Self> {
        let last_rollout = if mode == Mode::Apply { last_finished_rollout(db).await? } else { None };
        let current_id = sqlx::query_scalar("SELECT release_id FROM platform").fetch_one(&mut *db).await?;
        let sql = "SELECT release_id, applied, maybe_applied, complete, count(*) AS tenants,
                          count(*) FILTER (WHERE state = 'ready' AND NOT pinned) AS due, count(*) FILTER (WHERE state = 'ready' AND pinned) AS pinned
                   FROM tenants JOIN placements p ON p.id = placement_id WHERE state <> 'purging' GROUP BY 1, 2, 3, 4";
        let groups: Vec<Group> = sqlx::query_as(sql).fetch_all(&mut *db).await?;
        let mut entries = HashMap::new();
        for id in
            groups.iter().map(|group| group.release_id).chain([current_id]).collect::<std::collections::BTreeSet<_>>()
        {
            entries.insert(id, releases::entries(db, id).await?);
        }
        Ok(Self { current_id, last_rollout, groups, entries })
    }

    /// Also tells whether the release is the current one.
    fn plan(&self, files: Vec<File>, options: &PlanOptions, mode: Mode) -> Result<(Release, Plan, bool), Vec<Finding>> {
        let mut folder = Folder::recognise(files)?;
        let layout = folder.layout;
        let mut warnings = std::mem::take(&mut folder.warnings);
        let current = &self.entries[&self.current_id];
        let prefix = |group: &Group, count: i32| &self.entries[&group.release_id][..count as usize];
        let applied: Vec<_> = self
            .groups
            .iter()
            .map(|group| Applied { entries: prefix(group, group.maybe_applied), tenants: group.tenants })
            .collect();
        let release = tenantry_migrations::plan(folder, &applied, current, options)?;

        let entries = release.entries();
        let behind: Vec<_> =
            self.groups.iter().filter(|group| !group.complete || self.entries[&group.release_id] != entries).collect();
        let mut pending = Vec::new();
        for (index, migration) in release.migrations().iter().enumerate() {
            let entry = &migration.entry;
            let is_among =
                |others: &[Entry]| others.iter().any(|other| other.history_checksum == entry.history_checksum);
            let lacks = |group: &&&Group| match entry.repeatable {
                true => !group.complete || !is_among(&self.entries[&group.release_id]),
                false => index >= group.applied as usize,
            };
            let tenants = behind.iter().filter(lacks).map(|group| group.due).sum();
            warnings.extend_from_slice(migration.objections());
            if tenants > 0 || !is_among(current) {
                warnings.extend_from_slice(migration.warnings());
                warnings.extend(if mode == Mode::DryRun { tenantry_migrations::lint(migration) } else { Vec::new() });
                pending.push(PendingFile { file: entry.path.clone(), tenants, in_transaction: migration.is_atomic() });
            }
        }
        let plan = Plan {
            layout,
            version: release.version().map(str::to_owned),
            pending,
            tenants: behind.iter().map(|group| group.due).sum(),
            pinned: behind.iter().map(|group| group.pinned).sum(),
            database_only: release.database_only().cloned(),
            warnings,
        };
        Ok((release, plan, entries == *current))
    }
}

fn check_options(options: &RolloutOptions) -> Result<()> {
    let problem = if [options.wave_size, options.parallel, options.sample].contains(&Some(0)) {
        "the wave size, the parallelism and the sample are at least 1"
    } else if options.parallel > Some(256) {
        "at most 256 tenants are migrated at once"
    } else if options.lock_timeout_ms.max(options.lock_retry_ms) > Some(i32::MAX.cast_unsigned()) {
        "a lock's timeout is at most 24 days"
    } else {
        return Ok(());
    };
    Err(Error::invalid("bad_options", problem))
}
