//! Finds a tenant on a server that is a copy of one of its clusters.

use std::{sync::Arc, time::SystemTime};

use chrono::{DateTime, Utc};
use tenantry_api_types::words::time;
use tenantry_fleet::history::{Period, period_at};
use tenantry_jobs::Stop;
use tenantry_tenant_schema::{Cluster, Login, Placement};
use tokio_postgres::types::Type;
use uuid::Uuid;

use crate::run::Run;

pub(super) const CLOSED: &str = "the tenant's storage was closed on that server: it was suspended or deleted, or a move or a \
                                 restore had replaced it, and then later writes are not in it";

/// With a connection for the snapshot, and one for `pg_dump`. They count against no cluster's budget.
pub(super) fn open(run: &Run, login: Login) -> Cluster {
    Cluster::new(login, format!("tenantry restore {}", Uuid::from(run.id).simple()), 2, Arc::new(()))
}

/// Whether the application can log in to this storage. `None` if the server does not have it.
pub(super) async fn is_open(server: &Cluster, placement: &Placement) -> Result<Option<bool>, Stop> {
    if !server.has_database(placement).await? {
        return Ok(None);
    }
    let sql = "SELECT rolcanlogin FROM pg_roles, pg_namespace WHERE rolname = $1 AND nspname = $2";
    let app = placement.app();
    let admin = server.admin_in(placement.database()).await?;
    let found =
        admin.query_typed_opt(sql, &[(&app.as_str(), Type::TEXT), (&placement.schema.as_str(), Type::TEXT)]).await?;
    Ok(found.map(|row| row.get(0)))
}

/// A period of the storage that the tenant was using when the copy was made, and that moment if it is known.
pub(super) async fn find_tenant<'a>(
    run: &Run,
    server: &Cluster,
    periods: &'a [Period],
    at: Option<DateTime<Utc>>,
) -> Result<(&'a Period, Option<DateTime<Utc>>), Stop> {
    let mut candidates: Vec<_> = match at {
        Some(at) => vec![period_at(periods, at)?],
        None => periods.iter().collect(),
    };
    candidates.dedup_by_key(|period| period.stored.id);
    let mut found = Vec::new();
    for period in &candidates {
        found.extend(is_open(server, &period.stored.placement()).await?.map(|is_open| (*period, is_open)));
    }
    let open: Vec<_> = found.iter().copied().filter(|(_, is_open)| *is_open).collect();
    let (period, is_open) = match (&found[..], &open[..]) {
        ([one], _) | (_, [one]) => *one,
        ([], _) if candidates.is_empty() => {
            return Err(Stop::Failed("the catalog has no record of where the tenant has lived".into()));
        }
        ([], _) => {
            return Err(Stop::Failed(format!(
                "the server does not have the tenant, which has lived in{}\nGive the URL of a copy of that cluster, from that time",
                lines(candidates)
            )));
        }
        _ => {
            return Err(Stop::Failed(format!(
                "the server has the tenant more than once:{}\nGive the moment that the server holds, with --at",
                lines(found.iter().map(|(period, _)| *period))
            )));
        }
    };

    // Null unless the server has replayed WAL since it last started.
    let replayed = server.admin().await?.query_typed_one("SELECT pg_last_xact_replay_timestamp()", &[]).await?;
    let replayed = replayed.get::<_, Option<SystemTime>>(0).map(DateTime::<Utc>::from);
    if at.is_none() && replayed.is_some_and(|replayed| replayed < period.since) {
        return Err(Stop::Failed(format!(
            "the server's last commit is from {}, when this storage was not in use yet and may have been half filled:{}\n\
             If the server holds a later moment, give that with --at",
            time(replayed),
            lines([period])
        )));
    }
    if !is_open {
        run.warn(vec![CLOSED.into()]).await?;
    }
    Ok((period, at.or(replayed)))
}

fn lines<'a>(periods: impl IntoIterator<Item = &'a Period>) -> String {
    let line = |period: &Period| {
        let placement = period.stored.placement();
        let schema = placement.host.map(|_| placement.schema.as_str());
        let place = tenantry_fleet::leftovers::place(placement.database().as_str(), schema, &period.cluster);
        format!("\n- {place}, from {}", time(period.since))
    };
    periods.into_iter().map(line).collect()
}
