//! The queue that carries uses of shares to the audit log, off the request path.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tenantry_protocol::{AuditEntry, Directory};
use tokio::time::{sleep, timeout};

use crate::{
    error::{Reason, RouteError},
    supervise::supervise,
};

const MAX_QUEUED: usize = 50_000;
const BATCH: usize = 2000;
const INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct ShareLog {
    directory: Arc<dyn Directory>,
    queue: Mutex<VecDeque<AuditEntry>>,
    sending: tokio::sync::Mutex<()>,
}

impl ShareLog {
    pub(crate) fn start(directory: Arc<dyn Directory>) -> Arc<Self> {
        let log = Arc::new(Self { directory, queue: Mutex::default(), sending: ().into() });
        let weak = Arc::downgrade(&log);
        let report = async |weak: std::sync::Weak<Self>| {
            loop {
                sleep(INTERVAL).await;
                let Some(log) = weak.upgrade() else { return };
                log.flush().await;
            }
        };
        tokio::spawn(supervise("share log", move || report(weak.clone())));
        log
    }

    /// Refuses the use if the queue is full, so that none goes unrecorded.
    pub(crate) fn push(&self, entry: AuditEntry) -> Result<(), RouteError> {
        let mut queue = self.queue.lock();
        if queue.len() >= MAX_QUEUED {
            let message = "the use of a share cannot be recorded right now; try again";
            return Err(RouteError::new(Reason::Unavailable, message));
        }
        queue.push_back(entry);
        Ok(())
    }

    /// Entries stay queued until they are stored. One that arrives twice is stored once.
    pub(crate) async fn flush(&self) {
        let _only_one = self.sending.lock().await;
        loop {
            let batch: Vec<_> = self.queue.lock().iter().take(BATCH).cloned().collect();
            if batch.is_empty() || !matches!(timeout(INTERVAL * 10, self.directory.record(&batch)).await, Ok(Ok(()))) {
                return;
            }
            self.queue.lock().drain(..batch.len());
        }
    }
}
