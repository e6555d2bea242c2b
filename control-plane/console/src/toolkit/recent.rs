//! Caches fleet-wide API responses for a few seconds, so that page load time does not grow with the fleet.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use serde_json::Value;
use tenantry_server::Result;

use super::{
    calls::{Call, Listing},
    visit::Visit,
};

/// An answer of this age is still shown, and asked for again in the background.
const RENEW_AFTER: Duration = Duration::from_secs(1);
const KEEP: Duration = Duration::from_secs(10);

struct Answer {
    data: Arc<Value>,
    asked_at: Instant,
    is_being_renewed: AtomicBool,
}

pub struct Recent {
    answers: moka::sync::Cache<(u64, String), Arc<Answer>>,
    /// Part of each key, so that an answer from before a change is never found after it.
    changes: AtomicU64,
}

impl Default for Recent {
    fn default() -> Self {
        Self { answers: moka::sync::Cache::builder().max_capacity(100).time_to_live(KEEP).build(), changes: 0.into() }
    }
}

impl Recent {
    pub fn forget(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
    }
}

impl Visit {
    /// As [`Self::get`], but maybe some seconds old.
    pub async fn recent(&self, call: Call) -> Result<Arc<Value>> {
        self.recent_as(call, |mut reply| reply["data"].take()).await
    }

    /// As [`Self::list_by`], but maybe some seconds old.
    pub async fn recent_list(&self, size: usize, call: Call) -> Result<Listing> {
        let reply = self.recent_as(self.paged(size, call), |reply| reply).await?;
        Listing::of(Value::clone(&reply))
    }

    /// Keeps only what `digest` makes of the whole reply. A call must always come with the same one.
    pub async fn recent_as(&self, call: Call, digest: fn(Value) -> Value) -> Result<Arc<Value>> {
        self.require(&call)?;
        let console = self.console.clone();
        let operator = self.operator()?.clone();
        let id = self.request_id().to_owned();
        let key = (console.recent.changes.load(Ordering::SeqCst), call.uri());
        // A posted form bypasses the cache, so that it is checked against current data.
        let kept = console.recent.answers.get(&key).filter(|_| self.request.method.is_safe());
        let ask = async move {
            let asked_at = Instant::now();
            let data = Arc::new(digest(console.read(operator, &id, &call).await?));
            let answer = Answer { data: data.clone(), asked_at, is_being_renewed: false.into() };
            console.recent.answers.insert(key, answer.into());
            Ok(data)
        };
        let Some(kept) = kept else { return ask.await };
        if kept.asked_at.elapsed() > RENEW_AFTER && !kept.is_being_renewed.swap(true, Ordering::SeqCst) {
            tokio::spawn(ask);
        }
        Ok(kept.data.clone())
    }
}
