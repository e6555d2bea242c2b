//! Starting and stopping a server. `serve` and `dev` both come through here.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use tenantry_catalog::{Catalog, CatalogOptions, Lock};
use tenantry_fleet::{clusters, gateways, platform, usage};
use tenantry_gateway::{Gateway, Options};
use tenantry_identity::{channels, messages, signing};
use tenantry_jobs::Runner;
use tenantry_router_core::{Certificate, MemoryLimit, supervise};
use tenantry_server::{App, Metrics, listen, listeners, serve};
use tenantry_settings::{Secrets, Settings};
use tenantry_workflows::{Run, backups, clusters::upgrade_verifiers, heartbeat, registry, upkeep, webhooks};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    task::JoinSet,
    time::{sleep, timeout},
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
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A task that is started again if it dies.
fn keep<F: Future<Output = ()>, S: FnMut(Arc<App>) -> F>(
    name: &'static str,
    app: &Arc<App>,
    mut start: S,
) -> impl Future<Output = ()> + use<F, S> {
    let app = app.clone();
    supervise(name, move || start(app.clone()))
}

/// A listener's socket closes when its task dies, so it is opened again.
fn keep_serving<F: Future<Output = ()>, S: FnMut(Arc<App>, TcpListener) -> F>(
    name: &'static str,
    app: &Arc<App>,
    (listener, address): (TcpListener, SocketAddr),
    mut serve: S,
) -> impl Future<Output = ()> + use<F, S> {
    let mut first = Some(listener);
    keep(name, app, move |app| {
        serve(app, first.take().map_or_else(|| listen(address, name), Ok).expect("its address is free again"))
    })
}

fn new_gateway(app: &App) -> std::io::Result<Gateway> {
    let settings = &app.settings;
    let options = Options {
        certificate: app.certificate.clone(),
        trusted_proxies: settings.trusted_proxies.clone(),
        max_clients: settings.sql_max_clients as usize,
        login_timeout: settings.header_timeout,
        stall_timeout: settings.stall_timeout,
        memory: MemoryLimit::clone(app.router.memory()),
    };
    Gateway::new(app.router.frontend().pipeline.clone(), options)
}

impl Server {
    /// `default_sql` is the gateway's listener, if the settings name none.
    pub async fn start(
        secrets: Secrets,
        mut settings: Settings,
        default_sql: Option<TcpListener>,
    ) -> anyhow::Result<Self> {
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
        let sql =
            settings.sql_listen.map(|address| listen(address, "TENANTRY_SQL_LISTEN")).transpose()?.or(default_sql);
        settings.sql_listen = sql.as_ref().map(TcpListener::local_addr).transpose()?;
        let admin_address = admin.local_addr()?;
        let router_address = router.local_addr()?;
        // Port 0 has been resolved to a real port, which generated links need.
        (settings.admin_listen, settings.router_listen) = (admin_address, router_address);
        let tls_files = settings.tls_cert.clone().zip(settings.tls_key.clone());
        let certificate = tls_files.map(|(cert, key)| Certificate::watch(cert, key)).transpose()?;
        let channels = channels::Channels::new(&settings)?;
        let catalog = open_catalog(&secrets, &settings).await?;
        let app = App::new(settings, secrets.admin_token, catalog, channels, certificate);
        heartbeat::check_in(&app.workflows).await?;
        let metrics = Metrics::install()?;

        let mut draining = JoinSet::new();
        let mut background = JoinSet::new();
        background.spawn(keep("catalog listener", &app, async |app| {
            let router = app.router.clone();
            tenantry_catalog::listen(&app.catalog, &move |change| router.hear(change)).await
        }));
        background.spawn(keep("catalog health", &app, async |app| tenantry_catalog::watch_health(&app.catalog).await));
        let listening = async {
            while !app.catalog.notifications.is_listening() {
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(Duration::from_secs(15), listening)
            .await
            .context("cannot listen to the catalog: connect to it without a pooler")?;
        let admin_routes = listeners::admin(&app, metrics.clone(), |api, description| {
            tenantry_console::routes(&app, api, description)
        });
        let router_routes = listeners::router(&app)?;
        background.spawn(keep("upkeep", &app, move |app| {
            let metrics = metrics.clone();
            upkeep::run(app.workflows.clone(), move || metrics.run_upkeep())
        }));
        background.spawn(keep("messages", &app, |app| messages::deliver(app.identity.clone())));
        background.spawn(keep("webhooks", &app, |app| webhooks::deliver(app.workflows.clone())));
        background.spawn(keep("cluster health", &app, |app| clusters::watch(app.fleet.clone())));
        background.spawn(keep("verifiers", &app, |app| upgrade_verifiers(app.workflows.clone())));
        background.spawn(keep("sizes", &app, |app| usage::measure(app.fleet.clone())));
        background.spawn(keep("abandoned backups", &app, |app| backups::sweep_abandoned(app.workflows.clone())));
        background.spawn(keep("archives", &app, |app| backups::archives::stream_archives(app.workflows.clone())));
        background.spawn(keep("stores", &app, |app| backups::watch_stores(app.workflows.clone())));
        draining.spawn(keep("heartbeat", &app, |app| heartbeat::keep_listed(app.workflows.clone())));
        draining.spawn(keep("jobs", &app, |app| {
            let jobs = app.jobs.clone();
            let server_id = app.fleet.server.id;
            let lease = app.settings.lease;
            let start = Box::new(move |claim| Run::new(claim, app.workflows.clone()));
            tenantry_jobs::run_jobs(Arc::new(Runner { jobs, definitions: registry::ALL, server_id, lease, start }))
        }));
        draining.spawn(keep_serving("admin listener", &app, (admin, admin_address), move |app, listener| {
            serve(app, listener, None, admin_routes.clone())
        }));
        draining.spawn(keep_serving("router listener", &app, (router, router_address), move |app, listener| {
            serve(app.clone(), listener, app.certificate.clone(), router_routes.clone())
        }));
        if let Some((listener, address)) = sql.zip(app.settings.sql_listen) {
            let gateway = new_gateway(&app)?;
            let answering = gateway.clone();
            background.spawn(keep("gateway's answers", &app, move |app| {
                let gateway = answering.clone();
                async move { gateways::answer(&app.fleet, |question| gateway.answer(question)).await }
            }));
            draining.spawn(keep_serving("gateway listener", &app, (listener, address), move |app, listener| {
                let gateway = gateway.clone();
                async move { gateway.serve(listener, app.stopping.clone()).await }
            }));
        }
        let sql = app.settings.sql_listen.map(tracing::field::display);
        tracing::info!(admin = %admin_address, router = %router_address, sql, "listening");
        Ok(Self { app, admin_address, router_address, draining, _background: background })
    }

    /// Finishes the requests in flight, and hands jobs and connections to the other processes.
    pub async fn stop(self) {
        tracing::info!("stopping");
        self.app.leaving.cancel();
        sleep(self.app.settings.shutdown_delay).await;
        self.app.stopping.cancel();
        self.app.router.0.end_subscriptions();
        let drained = async {
            self.draining.join_all().await;
            self.app.lingering.close();
            self.app.lingering.wait().await;
        };
        if timeout(DRAIN_TIMEOUT, drained).await.is_err() {
            tracing::warn!("some requests were still running");
        }
        self.app.router.0.shutdown().await;
    }
}

/// Opens the catalog, and creates the signing key and initial platform state if they are missing. It is idempotent.
async fn open_catalog(secrets: &Secrets, settings: &Settings) -> anyhow::Result<Catalog> {
    let catalog = Catalog::open(CatalogOptions {
        url: &secrets.catalog_url,
        master_key: &secrets.master_key,
        previous_master_key: secrets.previous_master_key.as_ref(),
        connections: settings.catalog_connections,
        lease: settings.lease,
        new_backup_key: tenantry_ops::Keys::generate,
    })
    .await?;
    let mut tx = catalog.db().begin().await?;
    Lock::Bootstrap.take(&mut tx).await?;
    signing::ensure_signing_key(&mut tx, &catalog.keyring).await?;
    platform::initialise(&mut tx).await?;
    tx.commit().await?;
    Ok(catalog)
}
