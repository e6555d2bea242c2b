//! Counts open connections against a limit that can change.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(super) struct Slots {
    free: Semaphore,
    size: Mutex<Size>,
}

#[derive(Default)]
struct Size {
    limit: usize,
    /// Connections above the limit. Their slots vanish when they close.
    excess: usize,
}

/// One open connection.
pub struct Slot(Arc<Slots>);

impl Slots {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { free: Semaphore::new(0), size: Mutex::default() })
    }

    pub(super) async fn take(self: &Arc<Self>) -> Slot {
        self.free.acquire().await.expect("the semaphore is never closed").forget();
        Slot(self.clone())
    }

    pub(super) fn set_limit(&self, limit: usize) {
        let mut size = self.size.lock();
        let held = size.limit + size.excess;
        self.free.add_permits(limit.saturating_sub(held));
        let over = held.saturating_sub(limit);
        *size = Size { limit, excess: over - self.free.forget_permits(over) };
    }

    pub(super) fn are_all_taken(&self) -> bool {
        self.free.available_permits() == 0
    }

    pub(super) fn excess(&self) -> usize {
        self.size.lock().excess
    }

    /// The most connections that can be open now.
    pub(super) fn held(&self) -> usize {
        let size = self.size.lock();
        size.limit + size.excess
    }

    pub(super) fn open(&self) -> usize {
        self.held().saturating_sub(self.free.available_permits())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut size = self.0.size.lock();
        match size.excess {
            0 => self.0.free.add_permits(1),
            _ => size.excess -= 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn slots_above_a_lowered_limit_are_held_until_they_close_and_are_not_reused() {
        let slots = Slots::new();
        slots.set_limit(3);
        let (first, second) = (slots.take().await, slots.take().await);
        slots.set_limit(1);
        assert_eq!((slots.held(), slots.open(), slots.excess()), (2, 2, 1));
        drop(first);
        assert_eq!((slots.held(), slots.are_all_taken()), (1, true));
        drop(second);
        assert_eq!((slots.held(), slots.open()), (1, 0));
    }
}
