//! What one process needs to deal with people.

use std::sync::Arc;

use tenantry_catalog::Catalog;
use tenantry_fleet::Fleet;
use tenantry_settings::Settings;
use tenantry_tenant_schema::Secret;

use crate::channels::Channels;

pub struct Identity {
    pub catalog: Arc<Catalog>,
    pub settings: Arc<Settings>,
    pub fleet: Arc<Fleet>,
    pub channels: Channels,
    pub admin_token: Secret,
}

impl Identity {
    pub fn new(fleet: Arc<Fleet>, channels: Channels, admin_token: Secret) -> Self {
        Self { catalog: fleet.catalog.clone(), settings: fleet.settings.clone(), fleet, channels, admin_token }
    }

    pub fn db(&self) -> &sqlx::PgPool {
        self.catalog.db()
    }
}
