//! Hears what any process changes in the catalog, and passes it on to the router, the job runner and those who wait.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use sqlx::postgres::{PgListener, PgPoolOptions};
use tenantry_router::internal::{Change, HEARTBEAT};
use tokio::{
    sync::broadcast::Sender,
    time::{sleep, timeout},
};
use uuid::Uuid;

use crate::app::App;

pub struct Notifications {
    pub changes: Sender<Change>,
    /// The ids of jobs whose status has changed.
    pub jobs: Sender<Uuid>,
    echoes: Sender<Uuid>,
    listening: AtomicBool,
}

impl Default for Notifications {
    fn default() -> Self {
        Self { changes: Sender::new(4096), jobs: Sender::new(1024), echoes: Sender::new(1024), listening: false.into() }
    }
}

impl Notifications {
    pub fn is_listening(&self) -> bool {
        self.listening.load(Ordering::SeqCst)
    }
}

impl App {
    /// Returns once this process has heard all that was committed before the call. Notifications arrive in order, so
    /// it sends one and waits for it.
    pub async fn catch_up(&self) {
        let (mark, mut echoes) = (Uuid::new_v4(), self.notifications.echoes.subscribe());
        let echo = async {
            sqlx::query("SELECT pg_notify('tenantry_echo', $1)")
                .bind(mark.to_string())
                .execute(&self.catalog.urgent)
                .await
                .ok()?;
            while !matches!(echoes.recv().await, Ok(heard) if heard == mark) {}
            Some(())
        };
        let _ = timeout(HEARTBEAT, echo).await;
    }

    /// Follows a request that may have changed something: its answer waits until this process's router knows.
    pub async fn take_effect(&self) {
        self.catalog_changed.store(true, Ordering::SeqCst);
        self.channels.queued.notify_one();
        self.catch_up().await;
    }

    fn hear(&self, change: Change) {
        self.catalog_changed.fetch_or(!matches!(change, Change::Heartbeat | Change::Caller(_)), Ordering::SeqCst);
        self.router.hear(&change);
        let _ = self.notifications.changes.send(change);
    }
}

/// Runs for as long as the process does.
pub async fn listen(app: Arc<App>) {
    let heartbeat = async {
        loop {
            sleep(HEARTBEAT).await;
            app.catch_up().await;
        }
    };
    let listen = async {
        loop {
            let ended = listen_once(&app).await.unwrap_or_else(|error| error.to_string());
            if app.notifications.listening.swap(false, Ordering::SeqCst) {
                tracing::warn!(cause = ended, "lost the catalog; serving known tenants from the cache");
            }
            sleep(Duration::from_millis(250)).await;
        }
    };
    tokio::join!(heartbeat, listen);
}

/// Returns why it has stopped.
async fn listen_once(app: &App) -> Result<String, sqlx::Error> {
    let mut primary = app.catalog.health.primary.subscribe();
    // A pool of its own each time, so that it always gets a new connection and never waits for the one before.
    let pool = PgPoolOptions::new().max_connections(1).acquire_timeout(HEARTBEAT * 3);
    let mut listener = PgListener::connect_with(&pool.connect_lazy_with(app.catalog.options.clone())).await?;
    // Whatever was sent while it reconnected would be lost without our knowing.
    listener.eager_reconnect(false);
    let subscribe = async {
        listener.listen_all(["tenantry_changes", "tenantry_jobs", "tenantry_echo"]).await?;
        sqlx::query_scalar("SELECT pg_postmaster_start_time()").fetch_one(&mut listener).await
    };
    let started = timeout(HEARTBEAT * 3, subscribe).await.map_err(|silence| sqlx::Error::Io(silence.into()))??;
    // The primary before may still answer, and would announce nothing.
    let replaced = async { while primary.changed().await.is_ok() && *primary.borrow() == Some(started) {} };
    tokio::select! {
        ended = pass_on(app, listener) => ended.map(|()| "no answer".to_owned()),
        () = replaced => Ok("another server is its primary now".to_owned()),
    }
}

async fn pass_on(app: &App, mut listener: PgListener) -> Result<(), sqlx::Error> {
    app.hear(Change::Everything);
    app.notifications.listening.store(true, Ordering::SeqCst);
    while let Some(notification) = timeout(HEARTBEAT * 3, listener.try_recv()).await.unwrap_or(Ok(None))? {
        let (payload, id) = (notification.payload(), notification.payload().parse().unwrap_or_default());
        match notification.channel() {
            "tenantry_changes" => app.hear(serde_json::from_str(payload).unwrap_or(Change::Everything)),
            "tenantry_jobs" => drop(app.notifications.jobs.send(id)),
            _ => {
                app.hear(Change::Heartbeat);
                let _ = app.notifications.echoes.send(id);
            }
        }
    }
    Ok(())
}
