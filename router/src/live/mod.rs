//! Live changes: a subscription to one table, as server-sent events.
//!
//! A trigger records each changed row in the tenant's change table. Nothing holds a connection to wait for it:
//! - one [`watcher`] a cluster polls PostgreSQL's statistics to learn which tenants to visit;
//! - one [`feed`] a tenant takes a snapshot, and notes which tables have changed since its last;
//! - each [`subscription`] reads what was committed between two snapshots, as its own caller.

mod changes;
mod feed;
mod subscription;
mod watcher;

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Weak},
};

use axum::{
    Router,
    body::Body,
    extract::{Path, Request, State, rejection::PathRejection},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use feed::Feed;
use parking_lot::Mutex;
use subscription::Subscription;
use tenantry_tenant_schema::Ident;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use crate::{Refusal, Tenancy, Tenant, rest::RestError};

/// Both in one process.
const MAX_SUBSCRIPTIONS: usize = 20_000;
const MAX_PER_TENANT: usize = 1000;

pub(crate) struct Live {
    /// By cluster, and then by the login of a placement. A cluster is here for as long as its watcher runs.
    feeds: Mutex<HashMap<Uuid, HashMap<Ident, Weak<Feed>>>>,
    room: Arc<Semaphore>,
    stopping: CancellationToken,
}

impl Default for Live {
    fn default() -> Self {
        let room = Arc::new(Semaphore::new(MAX_SUBSCRIPTIONS));
        Self { feeds: Mutex::default(), room, stopping: CancellationToken::new() }
    }
}

impl Live {
    fn admit(&self) -> Result<OwnedSemaphorePermit, Refusal> {
        take(&self.room, "this server", MAX_SUBSCRIPTIONS)
    }
}

fn take(room: &Arc<Semaphore>, whose: &str, most: usize) -> Result<OwnedSemaphorePermit, Refusal> {
    room.clone().try_acquire_owned().map_err(|_| {
        let message = format!("{whose} has {most} subscriptions open; close some, or try again later");
        Refusal::new(StatusCode::TOO_MANY_REQUESTS, "too_many_subscriptions", message)
    })
}

/// One subscription's place at a feed, which runs until the last is dropped.
struct Seat {
    feed: Arc<Feed>,
    _room: [OwnedSemaphorePermit; 2],
}

pub(crate) fn routes() -> Router<Tenancy> {
    Router::new().route("/live/v1/{*table}", get(subscribe))
}

impl Tenancy {
    /// Ends the subscriptions to live changes, and refuses new ones. Call it when a graceful shutdown begins, which
    /// would otherwise wait for them.
    pub fn end_subscriptions(&self) {
        self.0.live.stopping.cancel();
    }

    fn seat(&self, tenant: &Tenant) -> Result<Seat, Refusal> {
        let in_process = self.0.live.admit()?;
        let mut clusters = self.0.live.feeds.lock();
        let feeds = clusters.entry(tenant.0.cluster).or_insert_with(|| {
            tokio::spawn(watcher::watch(self.clone(), tenant.0.cluster));
            HashMap::new()
        });
        let known = feeds.entry(tenant.0.login.user.clone()).or_default();
        let feed = known.upgrade().unwrap_or_else(|| Feed::start(self, tenant));
        *known = Arc::downgrade(&feed);
        Ok(Seat { _room: [in_process, take(&feed.room, "this tenant", MAX_PER_TENANT)?], feed })
    }
}

fn stopping() -> RestError {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "stopping", "this server is stopping; subscribe again").into()
}

async fn subscribe(
    State(tenancy): State<Tenancy>,
    table: Result<Path<String>, PathRejection>,
    request: Request,
) -> Result<Response, RestError> {
    tenancy.require_data_api()?;
    let (mut request, table) = (request.into_parts().0, table.map(|path| path.0).unwrap_or_default());
    crate::host::set_choice_aside(&mut request);
    let caller = tenancy.caller(&request).await?;
    let opening = Box::pin(Subscription::open(&tenancy, request, caller, table));
    let subscription = tenancy.0.live.stopping.run_until_cancelled(opening).await.ok_or_else(stopping)??;
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::spawn(subscription.run(sender));
    let events =
        futures_util::stream::poll_fn(move |task| receiver.poll_recv(task).map(|event| event.map(Ok::<_, Infallible>)));
    let headers = [
        (header::CONTENT_TYPE.as_str(), "text/event-stream"),
        (header::CACHE_CONTROL.as_str(), "no-store"),
        // Or nginx would hold events back.
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(events)).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_takes_twenty_thousand_subscriptions_and_another_once_one_has_ended() {
        let live = Live::default();
        let mut open: Vec<_> = (0..20_000).map(|_| live.admit().unwrap()).collect();
        assert_eq!(live.admit().unwrap_err().code(), "too_many_subscriptions");
        open.pop();
        assert!(live.admit().is_ok());
    }
}
