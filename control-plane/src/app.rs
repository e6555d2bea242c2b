use std::sync::{Arc, atomic::Ordering};

use tenantry_catalog::Catalog;
use tenantry_fleet::Fleet;
use tenantry_jobs::Jobs;
use tenantry_router::internal::{Control, Options};
use tenantry_router_http::Memory;
use tenantry_settings::Settings;
use tenantry_tenant_schema::Secret;
use tokio_util::sync::CancellationToken;

use crate::{backups::Stores, messages::Channels, registry, routing::CatalogDirectory};

/// What the routes and jobs of one process share.
pub struct App {
    pub settings: Arc<Settings>,
    pub admin_token: Secret,
    pub catalog: Arc<Catalog>,
    pub fleet: Arc<Fleet>,
    pub directory: Arc<CatalogDirectory>,
    pub router: Control,
    pub jobs: Arc<Jobs>,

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
        let fleet = Arc::new(Fleet::new(catalog.clone(), settings.clone()));
        let directory = Arc::new(CatalogDirectory { fleet: fleet.clone() });
        Arc::new(Self {
            router: Control::new(directory.clone(), fleet.budgets.clone(), options),
            fleet,
            jobs: Arc::new(Jobs::new(catalog.clone(), registry::ALL, stopping.clone())),
            leaving: CancellationToken::new(),
            stopping,

            stores: Stores::new(&settings),

            channels,
            settings,
            admin_token,
            catalog,
            directory,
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
