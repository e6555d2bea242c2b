//! Finds the base backup and the WAL that lead to a moment, and replays them.

use std::time::{Duration, Instant};

use chrono::{DateTime, SecondsFormat, Utc};
use sqlx::PgPool;
use tenantry_api_types::{archives::Window, ids::ClusterId};
use tenantry_catalog::{Error, Result, input};
use tenantry_fleet::{clusters, history};
use tenantry_jobs::Stop;
use tenantry_ops::archive::{Replay, Replayed, Span};
use tenantry_tenant_schema::{Ident, TenantId};
use uuid::Uuid;

use super::{chains::StoredChain, view};
use crate::{backups::vault::Vault, context::Context, run::Run};

const NO_ARCHIVE: &str = "no_archive";
/// How long to wait for the archive to reach a recent moment. It covers a takeover of the stream.
const PATIENCE: Duration = Duration::from_secs(15);
/// The same, while the stream is failing.
const PATIENCE_IN_TROUBLE: Duration = Duration::from_secs(4);

/// The moment that an operator has written, and the cluster whose archive has the tenant as it was then. A refusal
/// names the moments that can be restored.
pub(crate) async fn covered_moment(cx: &Context, tenant: TenantId, text: &str) -> Result<(DateTime<Utc>, ClusterId)> {
    let now = sqlx::query_scalar("SELECT clock_timestamp()").fetch_one(cx.db()).await?;
    let periods = history::periods(cx.db(), tenant).await?;
    let place = |at| Ok((at, history::period_at(&periods, at)?.stored.cluster_id));
    let mut error = match input::past_moment(text, now).and_then(place) {
        Ok((at, cluster)) => match require_covered(cx, cluster, at).await {
            Err(error) if error.body.code == NO_ARCHIVE => error,
            result => return result.map(|()| (at, cluster)),
        },
        Err(error) => error,
    };
    if let Some(windows) = view::tenant_windows(cx.db(), Some(tenant)).await?.get(&tenant) {
        error.body.message += &format!("; the tenant's window is {}", Window::describe(windows));
    }
    Err(error)
}

async fn require_covered(cx: &Context, cluster: ClusterId, at: DateTime<Utc>) -> Result<()> {
    let started = Instant::now();
    loop {
        let Some(archive) = view::list(cx.db()).await?.into_iter().find(|archive| archive.id == cluster) else {
            return Err(refusal(cx.db(), cluster, at).await?);
        };
        if archive.windows.iter().any(|window| (window.from..=window.to).contains(&at)) {
            return Ok(());
        }
        let may_come = archive.archiving && archive.windows.last().is_some_and(|window| window.to < at);
        if !may_come || started.elapsed() > if archive.trouble.is_some() { PATIENCE_IN_TROUBLE } else { PATIENCE } {
            return Err(refusal(cx.db(), cluster, at).await?);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn refusal(db: &PgPool, cluster: ClusterId, at: DateTime<Utc>) -> Result<Error> {
    let moment = at.to_rfc3339_opts(SecondsFormat::AutoSi, true);
    let Some(archive) = view::list(db).await?.into_iter().find(|archive| archive.id == cluster) else {
        let name =
            sqlx::query_scalar("SELECT name FROM clusters WHERE id = $1").bind(cluster).fetch_optional(db).await?;
        let place = name.map_or_else(|| "a cluster".to_owned(), |name: String| format!("the cluster {name}"));
        return Ok(Error::conflict(
            NO_ARCHIVE,
            format!("at {moment} the tenant was on {place}, which has no archive"),
        )
        .help(
            "restore a backup, or a provider's copy with --from-server; `tenantry cluster archive` starts an archive",
        ));
    };
    let (name, windows) = (&archive.name, &archive.windows);
    let is_in_gap = windows.iter().any(|window| window.to < at) && windows.iter().any(|window| at < window.from);
    let message = match (&windows[..], is_in_gap) {
        ([], _) => format!("{moment} is outside the window of the archive of {name}, which is empty"),
        (_, true) => {
            format!("{moment} is in a gap of the archive of {name}, whose window is {}", Window::describe(windows))
        }
        _ => format!("{moment} is outside the window of the archive of {name}, which is {}", Window::describe(windows)),
    };
    Ok(Error::conflict("outside_window", message).help("choose a moment in the window, or restore a backup"))
}

/// Replays the database to the moment in a scratch server. It uses no connection to the cluster, which may be gone.
pub(crate) async fn replay(
    run: &Run,
    cluster: ClusterId,
    database: &Ident,
    at: DateTime<Utc>,
) -> Result<Replayed, Stop> {
    // Nothing committed between the last mark and the end, and replay can only stop at a commit.
    let sql = "SELECT chain_id, timeline, base_id, least($2, marked_at),
                      (SELECT least(s.end_lsn, (SELECT min(end_lsn) FROM archive_bases WHERE chain_id = r.chain_id AND finished_at > $2)) - b.start_lsn
                       FROM archive_spans s, archive_bases b WHERE (s.chain_id, s.timeline, b.id) = (r.chain_id, r.timeline, r.base_id))
               FROM archive_routes r WHERE cluster_id = $1 AND $2 BETWEEN starts_at AND ends_at
               ORDER BY timeline, finished_at DESC LIMIT 1";
    let route: Option<(Uuid, i64, Uuid, DateTime<Utc>, i64)> =
        sqlx::query_as(sql).bind(cluster).bind(at).fetch_optional(run.db()).await?;
    let Some((chain, timeline, base, moment, wal_bytes)) = route else {
        return Err(refusal(run.db(), cluster, at).await?.into());
    };
    let sql = "SELECT timeline, start_lsn, end_lsn FROM archive_spans WHERE chain_id = $1 AND timeline <= $2 ORDER BY timeline";
    let spans: Vec<(i64, i64, i64)> = sqlx::query_as(sql).bind(chain).bind(timeline).fetch_all(run.db()).await?;
    let span = |(timeline, start, end): (i64, i64, i64)| Span {
        timeline: timeline as u32,
        start: start.cast_unsigned(),
        end: end.cast_unsigned(),
    };
    let stored = StoredChain::get(run.db(), chain).await?.ok_or(Stop::Failed("the archive has been removed".into()))?;
    let replay = Replay {
        chain: &stored.in_vault(&Vault::open(&run.cx, &stored.store_url).await?),
        base,
        spans: &spans.into_iter().map(span).collect::<Vec<_>>(),
        database,
        moment,
        wal_bytes: wal_bytes.max(0).cast_unsigned(),
        admin: clusters::login_for(&run.catalog, cluster, 0).await.ok().map(|login| login.user),
    };
    Ok(Box::pin(replay.run(&run.cx.settings.scratch_dir())).await?)
}
