//! What one process knows of the fleet.

use std::sync::Arc;

use tenantry_catalog::Catalog;
use tenantry_router_core::Budgets;
use tenantry_settings::Settings;

use crate::{leases::CatalogLeases, releases::Releases, servers::ThisServer};

pub struct Fleet {
    pub catalog: Arc<Catalog>,
    pub settings: Arc<Settings>,
    pub releases: Releases,
    pub server: ThisServer,
    /// This process's slice of each cluster's connections, which its router shares.
    pub budgets: Arc<Budgets>,
}

impl Fleet {
    pub fn new(catalog: Arc<Catalog>, settings: Arc<Settings>) -> Self {
        let budgets = Budgets::new(Arc::new(CatalogLeases { catalog: catalog.clone(), duration: settings.lease }));
        Self { releases: Releases::default(), server: ThisServer::new(&settings), budgets, catalog, settings }
    }

    pub fn db(&self) -> &sqlx::PgPool {
        self.catalog.db()
    }
}
