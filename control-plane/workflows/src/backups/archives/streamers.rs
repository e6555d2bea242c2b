//! Shares the archives out among the servers. Each is streamed by one, under a lease that any other takes over.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_ops::archive::sweep_scratch;
use tokio::{task::spawn_blocking, time::sleep};
use tokio_util::task::AbortOnDropHandle;

use super::stream::{Task, stream};
use crate::context::Context;

/// Short enough that a takeover and a round of the stream together stay under ten seconds.
const LEASE: Duration = Duration::from_secs(5);
const RENEWAL: Duration = Duration::from_secs(1);
/// How long an archive is left to the other servers, when they reach its store and this one does not.
const STAND_BACK: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Streams {
    running: HashMap<ClusterId, (Task, AbortOnDropHandle<()>)>,
    left: HashMap<ClusterId, Instant>,
}

/// Streams this server's share of the archives, and removes dead processes' scratch servers. Runs until the process ends.
pub async fn stream_archives(cx: Arc<Context>) {
    let (mut streams, mut swept) = (Streams::default(), None::<Instant>);
    loop {
        if swept.is_none_or(|swept| swept.elapsed() > SWEEP_INTERVAL) {
            let folder = cx.settings.scratch_dir();
            drop(spawn_blocking(move || sweep_scratch(&folder)));
            swept = Some(Instant::now());
        }
        if let Err(error) = streams.renew(&cx).await {
            tracing::debug!(%error, "cannot renew the leases on archives");
        }
        sleep(RENEWAL).await;
    }
}

impl Streams {
    async fn renew(&mut self, cx: &Arc<Context>) -> Result<()> {
        let ended = self.running.extract_if(|_, (_, stream)| stream.is_finished());
        self.left.extend(ended.map(|(cluster, _)| (cluster, Instant::now())));
        self.left.retain(|_, since| since.elapsed() < STAND_BACK);
        let left: Vec<_> = self.left.keys().copied().collect();
        let sql = "UPDATE archives SET streamer = $1, streaming_until = now() + $2 FROM clusters c
                   WHERE c.id = cluster_id AND NOT stopping AND cluster_id <> ALL($3) AND (streamer = $1 OR streaming_until < now())
                   RETURNING cluster_id AS cluster, name, region, wished_slot_limit, sealed_login";
        let held: Vec<Task> =
            sqlx::query_as(sql).bind(cx.fleet.server.id).bind(LEASE).bind(left).fetch_all(cx.db()).await?;
        // A stream whose task has changed, as with the cluster's URL, starts again.
        self.running.retain(|_, (task, _)| held.contains(task));
        for task in held {
            let start = || (task.clone(), AbortOnDropHandle::new(tokio::spawn(stream(cx.clone(), task.clone()))));
            self.running.entry(task.cluster).or_insert_with(start);
        }
        Ok(())
    }
}
