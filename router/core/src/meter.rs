//! Counts each tenant's requests in memory, and reports them off the request path.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tenantry_protocol::{Directory, RequestCount, UsageReport};
use tenantry_tenant_schema::TenantId;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::supervise::supervise;

const INTERVAL: Duration = Duration::from_secs(5);
const REPORT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_COUNTS_IN_REPORT: usize = 5000;

pub(crate) struct Meter {
    directory: Arc<dyn Directory>,
    /// By tenant and day.
    counts: Mutex<HashMap<(TenantId, u16), u32>>,
    /// The latest report. It is empty once it has been stored.
    report: tokio::sync::Mutex<UsageReport>,
}

impl Meter {
    pub(crate) fn start(directory: Arc<dyn Directory>) -> Arc<Self> {
        let report = UsageReport { holder: Uuid::new_v4(), number: 0, counts: Vec::new() };
        let meter = Arc::new(Self { directory, counts: Mutex::default(), report: report.into() });
        let weak = Arc::downgrade(&meter);
        let report = async |weak: std::sync::Weak<Self>| {
            loop {
                sleep(INTERVAL).await;
                let Some(meter) = weak.upgrade() else { return };
                meter.flush().await;
            }
        };
        tokio::spawn(supervise("usage reports", move || report(weak.clone())));
        meter
    }

    pub(crate) fn count(&self, tenant: TenantId) {
        let day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / (24 * 3600);
        let mut counts = self.counts.lock();
        let count = counts.entry((tenant, day as u16)).or_default();
        *count = count.saturating_add(1);
    }

    /// Reports what has been counted so far. A report with no answer may have been stored, so it is repeated unchanged.
    pub(crate) async fn flush(&self) {
        let mut report = self.report.lock().await;
        let mut is_last = false;
        loop {
            if !report.counts.is_empty() {
                if !matches!(timeout(REPORT_TIMEOUT, self.directory.report_usage(&report)).await, Ok(Ok(()))) {
                    return;
                }
                report.counts.clear();
            }
            if is_last {
                return;
            }
            let mut counts = self.counts.lock();
            let taken = counts.extract_if(|_, _| true).take(MAX_COUNTS_IN_REPORT);
            report.counts.extend(taken.map(|((tenant, day), requests)| RequestCount { tenant, day, requests }));
            report.number += 1;
            is_last = counts.is_empty();
        }
    }
}
