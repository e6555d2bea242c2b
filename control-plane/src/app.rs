use std::sync::{Arc, atomic::AtomicBool};

use tenantry_router::internal::{Control, Memory, Options};
use tenantry_settings::Settings;
use tenantry_tenant_schema::Secret;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::{
    backups::Stores,
    catalog::{Catalog, Notifications},
    messages::Channels,
    releases::Releases,
    routing::CatalogDirectory,
    servers::ThisServer,
};

/// What the routes and jobs of one process share.
pub struct App {
    pub settings: Arc<Settings>,
    pub admin_token: Secret,
    pub catalog: Arc<Catalog>,
    pub releases: Releases,
    pub directory: Arc<CatalogDirectory>,
    pub router: Control,
    pub notifications: Notifications,
    /// Asks for upkeep now rather than at its next turn.
    pub upkeep_due: Notify,
    pub server: ThisServer,
    pub stores: Stores,
    pub channels: Channels,
    /// This process has seen a change since it last started a backup of the catalog.
    pub catalog_changed: AtomicBool,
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
        Arc::new_cyclic(|app| {
            let directory =
                Arc::new(CatalogDirectory { catalog: catalog.clone(), settings: settings.clone(), app: app.clone() });
            Self {
                router: Control::new(directory.clone(), options),
                releases: Releases::default(),
                notifications: Notifications::default(),
                upkeep_due: Notify::new(),
                leaving: CancellationToken::new(),
                stopping: CancellationToken::new(),
                server: ThisServer::new(&settings),
                stores: Stores::new(&settings),
                catalog_changed: true.into(),
                channels,
                settings,
                admin_token,
                catalog,
                directory,
            }
        })
    }

    pub fn db(&self) -> &sqlx::PgPool {
        &self.catalog.pool
    }
}
