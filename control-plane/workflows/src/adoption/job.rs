//! The adoption's steps. Undoing them gives the storage back, and never drops it.

use std::time::Duration;

use sqlx::PgConnection;
use tenantry_api_types::ids::HostId;
use tenantry_catalog::{Lock, Result};
use tenantry_fleet::{
    leftovers::Leftover,
    origins,
    placements::{Position, StoredPlacement, hosts, insert_adopted},
};
use tenantry_jobs::{Kind, Stop, step};
use tenantry_tenant_schema::{Host, Ident, Secret};
use uuid::Uuid;

use super::{
    Input,
    compare::{Candidate, compare, refuse_if_ours},
};
use crate::{
    run::{Run, Workflow},
    storage::{self, Migrator},
};

pub(crate) static ADOPT: Workflow<Input> = Kind::cancellable("adopt-tenant").steps(&[
    step!("compare", reserve, undo: storage::clean_up),
    step!("take-over", take_over),
    step!("activate", activate),
]);

pub(crate) static CHECK: Workflow<Input> =
    Kind::cancellable("check-adoption").steps(&[step!("compare", check, undo: storage::clean_up)]);

async fn check(run: &Run) -> Result<(), Stop> {
    storage::clean_up(run).await?;
    run.set_output(compare(run, &ADOPT.input(run)?).await?.0).await
}

async fn reserve(run: &Run) -> Result<(), Stop> {
    storage::clean_up(run).await?;
    let input = ADOPT.input(run)?;
    let (mut comparison, candidate) = compare(run, &input).await?;
    let Some(Candidate { mut placement, survey, baseline }) = candidate else {
        let list: String = comparison.problems.iter().map(|problem| format!("\n- {problem}")).collect();
        return Err(Stop::Failed(format!("nothing was changed, because{list}")));
    };
    let former: std::collections::BTreeSet<_> =
        survey.owners.values().map(Ident::as_str).filter(|role| !role.starts_with("pg_")).collect();
    comparison.warnings.extend(former.iter().map(|role| {
        format!(
            "the role {role} keeps its access, which no suspension, restore or move cuts: once the application uses `tenantry \
             tenant url`, run REVOKE {} FROM {role}",
            placement.owner().as_str()
        )
    }));

    let mut tx = run.tx().await?;
    Lock::Hosts(input.cluster).take(&mut tx).await?;
    refuse_if_ours(&mut tx, &input).await?;
    if input.schema.is_some() {
        placement.host = Some(Host(host(run, &mut tx, &input).await?.into()));
    }
    if !insert_adopted(&mut tx, &run.cx.fleet, run.id, input.cluster, (&placement, &survey), baseline.id).await? {
        return Err(Stop::Failed("its cluster is being removed".into()));
    }
    Position::save(&mut tx, [(placement.id.into(), Position::reached(&baseline))]).await?;
    tx.commit().await?;
    run.set_output(comparison).await
}

/// Registers the adopted database as a host for schema tenants. Only two roles are created for it.
async fn host(run: &Run, tx: &mut PgConnection, input: &Input) -> Result<HostId, Stop> {
    let id = HostId::from(Uuid::new_v4());
    let database = input.database.as_str();
    hosts::add_adopted(&mut *tx, id, input.cluster, run.catalog.keyring.seal(id, &Secret::generate()), database)
        .await?;
    let sql = "SELECT id FROM hosts WHERE cluster_id = $1 AND adopted_database = $2 AND job_id IS NULL";
    let host = sqlx::query_scalar(sql).bind(input.cluster).bind(database).fetch_optional(tx).await?;
    // Another job is still removing the roles of its last tenant.
    host.ok_or(Stop::Later(Duration::from_millis(250)))
}

async fn take_over(run: &Run) -> Result<(), Stop> {
    let cx = &run.cx;
    let stored = storage::reserved(run).await?;
    let placement = stored.placement();
    let passwords = stored.passwords(&cx.catalog.keyring)?;
    let host_password = match stored.host_id {
        Some(host) => Some(hosts::password_of(&cx.catalog, host).await?.0),
        None => None,
    };
    let release = run.release(stored.position.release_id).await?;
    let baseline = release.baseline_sql(&placement.schema);
    let cluster = run.cluster(stored.cluster_id).await?;
    let limits = stored.limits().unwrap_or(cx.settings.limits());
    cluster.take_over(&placement, (&passwords, host_password.as_ref()), limits, &baseline).await?;
    Ok(Migrator::new(&cx.fleet, &cluster).apply_revokes(&stored, &release).await?)
}

/// Opens the tenant at the version that it has. Migrating live data is left to a rollout, which can be rehearsed.
async fn activate(run: &Run) -> Result<(), Stop> {
    let mut tx = run.tx().await?;
    let Some(stored) = StoredPlacement::of_job(&mut *tx, run.id).await?.pop() else { return Ok(()) };
    let input = ADOPT.input(run)?;
    storage::open_as_tenant(&mut tx, stored.id, run.tenant(), &input.tenant).await?;
    let left = Leftover::in_storage(&mut *tx, input.cluster, &input.database, input.schema.as_ref()).await?;
    origins::note_origins(&mut tx, run.tenant(), &left.iter().map(|left| left.tenant_id).collect::<Vec<_>>()).await?;
    run.point_of_no_return(&mut tx).await?;
    Ok(tx.commit().await?)
}
