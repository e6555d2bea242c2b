//! A move by dump and load, while the tenant is read-only.

use std::time::Duration;

use tenantry_catalog::Result;
use tenantry_jobs::Stop;
use tenantry_ops::copy::{Source, analyse};

use super::{Move, fence, job::build_target};
use crate::{backups, run::Run, storage::Migrator};

/// Routers hold every request for this long before they let reads through, so a small tenant refuses no write.
const HOLD: Duration = Duration::from_secs(4);

/// This is one step, because the copy matches its source only if the locks are held from the snapshot to the last
/// fence.
pub(super) async fn cut_over(run: &Run, mut record: Move) -> Result<(), Stop> {
    let target = if record.state.frozen { build_target(run, &mut record).await? } else { record.target(run).await? };
    let source = record.source(run).await?;
    let from = source.placement();
    let to = target.placement();
    let ends = run.clusters((source.cluster_id, 2), (target.cluster_id, 1)).await?;
    let reader = Source::open(&ends.from, &from).await?;
    let admin = ends.from.admin_in(from.database()).await?;
    record.state.frozen = true;
    record.save(run).await?;
    fence::wait_for_slow_requests(run, &admin, &source).await?;
    fence::raise(run, &admin, &source).await?;

    let snapshot = reader.freeze().await?;
    // No lock keeps a session from changing a large object.
    let has_large_objects = from.has_large_objects(&admin).await?;
    let admits_readers = !has_large_objects && fence::is_active(run).await?;
    if admits_readers {
        from.admit_readers(&admin).await?;
    }
    drop(admin);
    let copy = async {
        backups::from_snapshot(run, (source.id, &reader, &snapshot), ends.to(), &target).await?;
        Ok::<_, Stop>(analyse(&*Migrator::new(&run.cx.fleet, ends.to()).own_session(&target).await?, &to).await?)
    };
    let copied = tokio_util::sync::CancellationToken::new();
    let let_reads_through = async {
        if admits_readers && tokio::time::timeout(HOLD, copied.cancelled()).await.is_err() {
            fence::release(run, &source, true).await?;
        }
        Ok(())
    };
    tokio::try_join!(async { copy.await.map(|()| copied.cancel()) }, let_reads_through)?;

    let admin = ends.from.admin_in(from.database()).await?;
    fence::raise(run, &admin, &source).await?;
    snapshot.require_held().await?;
    if !has_large_objects && from.has_large_objects(&admin).await? {
        return Err(Stop::Failed("the tenant was given a large object during the move".into()));
    }
    drop(admin);
    fence::open(run, &*ends.to().admin().await?, &target).await
}
