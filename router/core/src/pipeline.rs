//! What all requests of one process share, whichever door they came through.

use std::sync::Arc;

use tenantry_protocol::{Change, Directory};

use crate::{budget::Budgets, cache::Cache, meter::Meter, rate::Rates, share_log::ShareLog, tokens::ProviderKeys};

pub struct Pipeline {
    pub directory: Arc<dyn Directory>,
    pub cache: Cache,
    pub budgets: Arc<Budgets>,
    pub(crate) provider_keys: Arc<ProviderKeys>,
    pub(crate) rates: Rates,
    pub(crate) meter: Arc<Meter>,
    pub(crate) share_log: Arc<ShareLog>,
}

impl Pipeline {
    pub fn start(directory: Arc<dyn Directory>, budgets: Arc<Budgets>) -> Arc<Self> {
        Arc::new(Self {
            cache: Cache::new(directory.clone()),
            budgets,
            provider_keys: Arc::default(),
            rates: Rates::new(),
            share_log: ShareLog::start(directory.clone()),
            meter: Meter::start(directory.clone()),
            directory,
        })
    }

    /// A move waits for this router's connections to close, so a held tenant's pools are closed at once.
    pub fn apply_change(&self, change: &Change) {
        self.cache.apply_change(change);
        if let Change::Hold(tenant) = change {
            self.budgets.close_pools(*tenant);
        }
    }

    /// Reports usage, and gives this process's connections back.
    pub async fn shutdown(&self) {
        tokio::join!(self.share_log.flush(), self.meter.flush());
        self.budgets.release().await;
    }
}
