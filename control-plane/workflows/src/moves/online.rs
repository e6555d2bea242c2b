//! The steps of a move by logical replication.

use std::time::{Duration, Instant};

use tenantry_catalog::Result;
use tenantry_fleet::placements::{Position, StoredPlacement};
use tenantry_jobs::Stop;
use tenantry_ops::{
    copy::{Source, analyse, load_schema},
    replication::{Link, obstacle_in_settings},
};
use tenantry_tenant_schema::{Cluster, Session};
use tokio::time::sleep;

use super::{Move, fence, job::build_target};
use crate::{backups, run::Run, storage::Migrator};

/// How long the last changes may take to replicate. Held requests would time out soon after.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the source is looked at during the first copy, so that a move that cannot succeed does not take hours.
const SOURCE_CHECK: Duration = Duration::from_secs(5);

async fn migrator(run: &Run, cluster: &Cluster, stored: &StoredPlacement) -> Result<Session, Stop> {
    Ok(Migrator::new(&run.cx.fleet, cluster).own_session(stored).await?)
}

/// Copies the schema and starts replication. The inner error says why the move cannot be online after all.
pub(super) async fn set_up(run: &Run, record: &mut Move) -> Result<Result<(), String>, Stop> {
    let target = build_target(run, record).await?;
    let source = record.source(run).await?;
    let from = source.placement();
    let to = target.placement();
    let mut tx = run.tx().await?;
    Position::save(&mut tx, [(target.id, source.position.clone())]).await?;
    tx.commit().await?;

    let ends = run.clusters((source.cluster_id, 2), (target.cluster_id, 1)).await?;
    let reader = Source::open(&ends.from, &from).await?;
    let origin = reader.describe().await?;
    let admin = ends.from.admin_in(from.database()).await?;
    let mut link = Link::plan(run.id.into(), &admin, &from, &origin).await?;
    backups::apply_origin(&run.cx.settings, ends.to(), &to, &origin).await?;
    let obstacle = obstacle_in_settings(&admin, &from, &*ends.to().admin_in(to.database()).await?, &to).await?;
    if let Some(obstacle) = obstacle {
        return Ok(Err(obstacle));
    }
    run.warn(origin.omissions()).await?;
    let session = migrator(run, ends.to(), &target).await?;
    load_schema(&session, &to, &origin, reader.dump_schema().await?).await?;
    session.batch_execute(&to.router_tables_sql()).await?;
    link.prepare_target(&session, &to, &origin).await?;
    drop(session);

    record.state.link = Some(link.clone());
    record.save(run).await?;
    link.publish(&admin, &from).await?;
    let target_admin = ends.to().admin_in(to.database()).await?;
    let subscribed = link.subscribe(&target_admin, &to, &ends.from.admin_login(from.database())).await?;
    if subscribed.is_ok() {
        record.state.link = Some(link.clone());
        record.save(run).await?;
        link.start(&target_admin).await?;
    } else {
        // A source that has just gone down says nothing about whether the destination can log in to it.
        admin.batch_execute("SELECT").await?;
    }
    Ok(subscribed)
}

/// Waits for the initial copy of every table. That may take hours, so it holds no connection between polls.
pub(super) async fn replicate(run: &Run) -> Result<(), Stop> {
    let record = Move::of(run).await?;
    if !record.is_online() {
        return Ok(());
    }
    let link = record.link()?;
    let source = record.source(run).await?;
    let target = record.target(run).await?;
    let started = Instant::now();
    let mut working = Instant::now();
    let mut checked = Instant::now();
    loop {
        let session = migrator(run, &run.cluster(target.cluster_id).await?, &target).await?;
        let left = link.tables_left(&session, &mut working).await;
        drop(session);
        match left {
            Ok(0) => return Ok(()),
            Ok(_) if checked.elapsed() < SOURCE_CHECK => {}
            left => {
                require_unchanged(run, &record, &source).await?;
                left?;
                checked = Instant::now();
            }
        }
        sleep((started.elapsed() / 10).clamp(Duration::from_millis(100), Duration::from_secs(2))).await;
    }
}

async fn require_unchanged(run: &Run, record: &Move, source: &StoredPlacement) -> Result<(), Stop> {
    record.require_unmigrated(&mut *run.db().acquire().await?).await?;
    let cluster = run.cluster(source.cluster_id).await?;
    let from = source.placement();
    Ok(record.link()?.require_unchanged(&*cluster.admin_in(from.database()).await?, &from).await?)
}

pub(super) async fn compare(run: &Run) -> Result<(), Stop> {
    let record = Move::of(run).await?;
    if !record.is_online() {
        return Ok(());
    }
    let link = record.link()?;
    let source = record.source(run).await?;
    let target = record.target(run).await?;
    require_unchanged(run, &record, &source).await?;
    let compared = async {
        let from = source.placement();
        let to = target.placement();
        let ends = run.clusters((source.cluster_id, 2), (target.cluster_id, 1)).await?;
        let admin = ends.from.admin_in(from.database()).await?;
        let lock = ends.from.admin_in(from.database()).await?;
        let session = migrator(run, ends.to(), &target).await?;
        link.restore_checks(&session, &to).await?;
        link.compare([&admin, &lock], &from, &session, &to).await?;
        analyse(&session, &to).await?;
        session.batch_execute("RESET ALL; RESET ROLE").await?;
        Ok(Link::refresh_views(&admin, &from, &session, &to).await?)
    };
    let result = compared.await;
    if let Err(Stop::Failed(_)) = result {
        // If the source has changed, report that as the cause instead.
        require_unchanged(run, &record, &source).await?;
    }
    result
}

/// Does as much as possible before raising the fence, because from then on the tenant's writers are blocked.
pub(super) async fn cut_over(run: &Run, record: &Move) -> Result<(), Stop> {
    let link = record.link()?;
    let source = record.source(run).await?;
    let target = record.target(run).await?;
    let from = source.placement();
    let to = target.placement();
    let ends = run.clusters((source.cluster_id, 1), (target.cluster_id, 2)).await?;
    let target_admin = ends.to().admin().await?;
    let admin = ends.from.admin_in(from.database()).await?;
    let session = migrator(run, ends.to(), &target).await?;
    link.require_unchanged(&admin, &from).await?;
    link.begin_cut_over(&session, &to).await?;
    fence::wait_for_slow_requests(run, &admin, &source).await?;
    link.catch_up(&admin, &session).await?;

    fence::raise(run, &admin, &source).await?;
    link.take_over(&admin, &from, &session, &to, DRAIN_TIMEOUT).await?;
    fence::open(run, &target_admin, &target).await
}
