//! Restarts background tasks that panic.

use std::{collections::BTreeMap, panic::AssertUnwindSafe, time::Duration};

use futures_util::FutureExt;
use parking_lot::Mutex;

const PAUSE: Duration = Duration::from_secs(1);

static RESTARTS: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

/// Runs a task until it returns, and starts it again whenever it panics.
pub async fn supervise<F: Future<Output = ()>>(task: &'static str, mut start: impl FnMut() -> F) {
    // `increase()` misses the first step of a series that starts above zero.
    let count = |restarts| metrics::counter!("tenantry_task_restarts_total", "task" => task).increment(restarts);
    count(0);
    while let Err(panic) = AssertUnwindSafe(start()).catch_unwind().await {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        tracing::error!(task, cause, "a background task has died, and is started again");
        *RESTARTS.lock().entry(task).or_default() += 1;
        count(1);
        tokio::time::sleep(PAUSE).await;
    }
}

/// The tasks of this process that have died, each with how often.
pub fn restarts() -> Vec<(&'static str, u64)> {
    RESTARTS.lock().iter().map(|(task, count)| (*task, *count)).collect()
}
