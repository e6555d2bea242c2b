//! What the router tells the audit log, and the queue that carries uses of shares there, off the request path.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tenantry_tenant_schema::TenantId;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::{Refusal, directory::Directory};

const MAX_QUEUED: usize = 50_000;
const BATCH: usize = 2000;
const INTERVAL: Duration = Duration::from_millis(500);

/// One line of the log. It names people by id alone, so that erasing a person rewrites nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[allow(missing_docs)]
pub struct AuditEntry {
    /// It holds the time.
    pub id: Uuid,
    pub tenant_id: TenantId,
    pub site_id: Option<Uuid>,
    /// Who really acted: `user:ID`, `operator:EMAIL`, `api-token:ID` or `tenant-token`.
    pub actor: String,
    pub user_id: Option<Uuid>,
    pub action: String,
    pub target: String,
    pub request_id: String,
    /// The tenant of a member who came through a share.
    pub home_id: Option<TenantId>,
}

/// The id that came with a request, if it is fit for a log.
pub fn request_id(headers: &HeaderMap) -> Option<&str> {
    let is_plain = |id: &&str| {
        (1..=100).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte))
    };
    headers.get("x-request-id").and_then(|id| id.to_str().ok()).filter(is_plain)
}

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
        tokio::spawn(crate::supervise::supervise("share log", move || report(weak.clone())));
        log
    }

    /// A use that cannot be recorded does not happen.
    pub(crate) fn push(&self, entry: AuditEntry) -> Result<(), Refusal> {
        let mut queue = self.queue.lock();
        if queue.len() >= MAX_QUEUED {
            let message = "the use of a share cannot be recorded right now; try again";
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message));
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
