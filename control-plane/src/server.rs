//! Starting and stopping a server. `serve` and `dev` both come through here.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use tokio::{
    signal::unix::{SignalKind, signal},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    api,
    app::App,
    catalog::{self, Catalog},
    jobs,
    listener::{listen, serve},
    messages,
    monitoring::Metrics,
    settings::{Secrets, Settings},
    upkeep,
};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(25);

pub struct Server {
    pub app: Arc<App>,
    pub admin_address: SocketAddr,
    pub router_address: SocketAddr,
    /// These end by themselves once the process is stopping.
    draining: JoinSet<()>,
    _background: JoinSet<()>,
}

/// Starts catching the signals that ask us to stop, and returns the wait for one.
pub fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

impl Server {
    pub async fn start(secrets: Secrets, mut settings: Settings) -> anyhow::Result<Self> {
        let token = secrets.admin_token.expose().trim();
        ensure!(
            token.len() >= 32 && token.is_ascii(),
            "TENANTRY_ADMIN_TOKEN must have 32 ASCII characters or more: make one with `openssl rand -hex 32`"
        );
        // Each client and each pooled connection is an open file, and the usual soft limit is 1,024.
        let files = nix::sys::resource::Resource::RLIMIT_NOFILE;
        let _ =
            nix::sys::resource::getrlimit(files).and_then(|(_, hard)| nix::sys::resource::setrlimit(files, hard, hard));
        let admin = listen(settings.admin_listen, "TENANTRY_ADMIN_LISTEN")?;
        let router = listen(settings.router_listen, "TENANTRY_ROUTER_LISTEN")?;
        let (admin_address, router_address) = (admin.local_addr()?, router.local_addr()?);
        // A port of 0 has become a real one, which links need.
        (settings.admin_listen, settings.router_listen) = (admin_address, router_address);
        let channels = messages::Channels::new(&settings)?;
        let catalog = Catalog::open(&secrets, &settings).await?;
        let app = App::new(settings, secrets.admin_token, catalog, channels);
        let metrics = Metrics::install()?;

        let (mut draining, mut background) = (JoinSet::new(), JoinSet::new());
        background.spawn(catalog::listen(app.clone()));
        let listening = async {
            while !app.notifications.is_listening() {
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(Duration::from_secs(15), listening)
            .await
            .context("cannot listen to the catalog: connect to it without a pooler")?;
        background.spawn(upkeep::run(app.clone(), metrics.clone()));
        background.spawn(messages::deliver(app.clone()));
        background.spawn(crate::webhooks::deliver(app.clone()));
        background.spawn(crate::clusters::watch(app.clone()));
        background.spawn(crate::usage::measure(app.clone()));
        background.spawn(crate::backups::sweep_abandoned(app.clone()));
        draining.spawn(jobs::run_jobs(app.clone()));
        draining.spawn(serve(app.clone(), admin, api::admin(&app, metrics)));
        draining.spawn(serve(app.clone(), router, api::router(&app)));
        tracing::info!(admin = %admin_address, router = %router_address, "listening");
        Ok(Self { app, admin_address, router_address, draining, _background: background })
    }

    /// Finishes the requests in flight, and hands jobs and connections to the other processes.
    pub async fn stop(self) {
        tracing::info!("stopping");
        self.app.leaving.cancel();
        sleep(self.app.settings.shutdown_delay).await;
        self.app.stopping.cancel();
        self.app.router.0.end_subscriptions();
        if timeout(DRAIN_TIMEOUT, self.draining.join_all()).await.is_err() {
            tracing::warn!("some requests were still running");
        }
        self.app.router.0.shutdown().await;
    }
}
