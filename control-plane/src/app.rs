use std::sync::{Arc, atomic::Ordering};

use tenantry_catalog::Catalog;
use tenantry_jobs::Jobs;
use tenantry_router::internal::{Control, Memory, Options};
use tenantry_settings::Settings;
use tenantry_tenant_schema::Secret;
use tokio_util::sync::CancellationToken;

use crate::{
    backups::Stores, messages::Channels, registry, releases::Releases, routing::CatalogDirectory, servers::ThisServer,
};

/// What the routes and jobs of one process share.
pub struct App {
    pub settings: Arc<Settings>,
    pub admin_token: Secret,
    pub catalog: Arc<Catalog>,
    pub releases: Releases,
    pub directory: Arc<CatalogDirectory>,
    pub router: Control,
    pub jobs: Arc<Jobs>,

    pub server: ThisServer,
    pub stores: Stores,
    pub channels: Channels,

    /// It has been told to stop, and is no longer ready.
    pub leaving: CancellationToken,
    pub stopping: CancellationToken,
}

impl App {
    pub fn new(mut settings: Settings, admin_token: Secret, catalog: Catalog, channels: Channels) -> Arc<Self> {
        if settings.auth_uid {
            settings.extensions.allow_auth_uid();
        }

        let (settings, catalog) = (Arc::new(settings), Arc::new(catalog));

        let options = Options {
            trusted_proxies: settings.trusted_proxies.clone(),
            max_rows: settings.max_rows,
            data_api: settings.data_api,
            memory: Memory::new(
                (settings.request_memory_mb as usize) << 20,
                settings.connection_wait,
                settings.stall_timeout,
            ),
        };
        let stopping = CancellationToken::new();
        Arc::new_cyclic(|app| {
            let directory =
                Arc::new(CatalogDirectory { catalog: catalog.clone(), settings: settings.clone(), app: app.clone() });
            Self {
                router: Control::new(directory.clone(), options),
                releases: Releases::default(),
                jobs: Arc::new(Jobs::new(catalog.clone(), registry::ALL, stopping.clone())),
                leaving: CancellationToken::new(),
                stopping,
                server: ThisServer::new(&settings),
                stores: Stores::new(&settings),

                channels,
                settings,
                admin_token,
                catalog,
                directory,
            }
        })
    }

    /// Follows a request that may have changed something: its answer waits until this process's router knows.
    pub async fn take_effect(&self) {
        self.catalog.changed.store(true, Ordering::SeqCst);
        self.channels.queued.notify_one();
        self.catalog.catch_up().await;
    }

    pub fn db(&self) -> &sqlx::PgPool {
        &self.catalog.pool
    }
}
