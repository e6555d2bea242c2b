//! Starting and stopping a server. `serve` and `dev` both come through here.

use std::{io::IsTerminal, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use axum::{Router, serve::ListenerExt};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::{
    net::{TcpListener, TcpSocket},
    signal::unix::{SignalKind, signal},
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing_subscriber::EnvFilter;

use crate::{
    api,
    app::App,
    catalog::{self, Catalog},
    jobs,
    settings::{LogFormat, Secrets, Settings},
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

pub fn start_logging(settings: &Settings) -> anyhow::Result<()> {
    // The drivers log statements, and statements hold data.
    let filter = EnvFilter::try_new(format!("{},sqlx=warn,tokio_postgres=warn,refinery_core=off", settings.log));
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter.context("TENANTRY_LOG is not a filter")?)
        .with_writer(std::io::stderr);
    match settings.log_format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).with_target(false).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
    Ok(())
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

fn listen(address: SocketAddr, variable: &str) -> anyhow::Result<TcpListener> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    open().map_err(|error| {
        anyhow::anyhow!("cannot listen on {address}: {error}; free it, or set {variable} to another address")
    })
}

async fn serve(app: Arc<App>, listener: TcpListener, routes: Router) {
    let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
    let server = axum::serve(listener, routes.into_make_service_with_connect_info::<SocketAddr>());
    if let Err(error) = server.with_graceful_shutdown(app.stopping.clone().cancelled_owned()).await {
        tracing::error!(%error, "a listener failed");
    }
}

impl Server {
    pub async fn start(secrets: Secrets, settings: Settings) -> anyhow::Result<Self> {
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
        let catalog = Catalog::open(&secrets, &settings).await?;
        let app = App::new(settings, secrets.admin_token, catalog);
        let metrics =
            PrometheusBuilder::new().set_buckets(&[0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0])?.install_recorder()?;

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
        draining.spawn(jobs::run_jobs(app.clone()));
        draining.spawn(serve(app.clone(), admin, api::admin(&app, metrics)));
        draining.spawn(serve(app.clone(), router, api::router(&app)));
        tracing::info!(admin = %admin_address, router = %router_address, "listening");
        Ok(Self { app, admin_address, router_address, draining, _background: background })
    }

    /// Finishes the requests in flight, and hands jobs and connections to the other processes.
    pub async fn stop(self) {
        tracing::info!("stopping");
        self.app.stopping.cancel();
        if timeout(DRAIN_TIMEOUT, self.draining.join_all()).await.is_err() {
            tracing::warn!("some requests were still running");
        }
        self.app.router.0.shutdown().await;
    }
}
