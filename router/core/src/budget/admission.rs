//! Admission control: a fair queue for the use of connections.
//!
//! - A lane (a tenant, or the jobs) that uses no connection goes before any that uses one.
//! - The last fifth of the budget is only for lanes that use none, so a flood of slow queries leaves room.
//! - A lane that has waiters keeps its connection for a time slice, because changing tenants costs a new connection.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tenantry_protocol::Demand;
use tokio::{sync::oneshot, time::Instant};
use uuid::Uuid;

const TIME_SLICE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Lane {
    Tenant(Uuid),
    /// The control plane's work for one tenant's request, or its check of a cluster, which must not wait behind jobs.
    Interactive(Uuid),
    Jobs,
}

#[derive(Default)]
pub(super) struct Admission(Mutex<State>);

#[derive(Default)]
struct State {
    limit: usize,
    active: usize,
    /// The recent peak of `active`. It falls by a quarter each time that it is read.
    peak: usize,
    lanes: HashMap<Lane, LaneState>,
    /// The lanes that have waiters, longest wait first.
    queue: VecDeque<Lane>,
}

struct LaneState {
    active: usize,
    cap: usize,
    turn_ends: Instant,
    waiters: VecDeque<Waiter>,
}

struct Waiter {
    count: usize,
    reply: oneshot::Sender<Ticket>,
}

/// The right to use some connections, until it is dropped.
pub(super) struct Ticket {
    admission: Arc<Admission>,
    lane: Lane,
    count: usize,
}

impl Admission {
    /// Waits until `count` more connections may be used. A tenant's lane uses at most `cap`.
    pub(super) async fn enter(self: &Arc<Self>, lane: Lane, count: usize, cap: usize) -> Ticket {
        let (reply, ticket) = oneshot::channel();
        self.change(|state| {
            let entry = state.lanes.entry(lane).or_insert_with(|| LaneState {
                active: 0,
                cap,
                turn_ends: Instant::now(),
                waiters: VecDeque::new(),
            });
            entry.cap = cap;
            if entry.waiters.is_empty() {
                state.queue.push_back(lane);
            }
            entry.waiters.push_back(Waiter { count, reply });
            None
        });
        ticket.await.expect("a waiter leaves the queue only with a ticket, or when nobody is waiting on it")
    }

    /// Whether the lane would have to wait for a connection that is in use now.
    pub(super) fn is_full_for(&self, lane: Lane) -> bool {
        let state = self.0.lock();
        match state.lanes.get(&lane).filter(|lane| lane.active > 0) {
            Some(lane) => lane.active >= lane.cap || state.active + state.limit.div_ceil(5) >= state.limit,
            None => state.active >= state.limit.max(1),
        }
    }

    pub(super) fn set_limit(self: &Arc<Self>, limit: usize) {
        self.change(|state| {
            state.limit = limit;
            for lane in state.queue.clone() {
                state.prune(lane);
            }
            None
        });
    }

    /// Changes the caps of lanes that are already in use.
    pub(super) fn set_caps(self: &Arc<Self>, caps: &[(Lane, usize)]) {
        self.change(|state| {
            for (lane, cap) in caps {
                state.lanes.entry(*lane).and_modify(|lane| lane.cap = *cap);
            }
            None
        });
    }

    /// What this process could use of the cluster's budget.
    pub(super) fn demand(&self) -> Demand {
        let mut state = self.0.lock();
        let (mut wanted, mut at_once) = (0, 0);
        for (lane, LaneState { active, cap, waiters, .. }) in &state.lanes {
            let waiting = || waiters.iter().filter(|waiter| !waiter.reply.is_closed()).map(|waiter| waiter.count);
            let needed = (active + waiting().sum::<usize>()).min(*cap);
            // Jobs get only half of a slice.
            wanted += if *lane == Lane::Jobs { needed * 2 } else { needed };
            // A job that has just been admitted may not have all of its connections yet, and none needs more than 3.
            at_once = waiting()
                .chain([if *lane == Lane::Jobs { (*active).min(3) } else { needed.min(1) }])
                .fold(at_once, usize::max);
        }
        let wanted = wanted.max(state.peak);
        state.peak = state.active.max(state.peak * 3 / 4);
        // The last fifth of a slice is kept free.
        Demand { wanted: (wanted + wanted.div_ceil(4)) as u32, at_once: at_once.max(wanted.min(1)) as u32 }
    }

    /// `change` may name a lane that has just given a connection back.
    fn change(self: &Arc<Self>, change: impl FnOnce(&mut State) -> Option<Lane>) {
        let mut admitted = Vec::new();
        {
            let mut state = self.0.lock();
            if let Some(lane) = change(&mut state) {
                admitted.extend(state.continue_turn(lane).map(|waiter| (lane, waiter)));
            }
            admitted.extend(std::iter::from_fn(|| state.start_turn()));
        }
        // Outside the lock: a ticket that nobody takes is dropped here, and dropping locks.
        for (lane, Waiter { count, reply }) in admitted {
            let _ = reply.send(Ticket { admission: self.clone(), lane, count });
        }
    }
}

impl State {
    /// Forgets waiters that gave up, and the lane if nothing is left of it.
    fn prune(&mut self, lane: Lane) {
        let Some(state) = self.lanes.get_mut(&lane) else { return };
        let was_queued = !state.waiters.is_empty();
        while state.waiters.pop_front_if(|waiter| waiter.reply.is_closed()).is_some() {}
        if state.waiters.is_empty() && was_queued {
            self.queue.retain(|other| *other != lane);
        }
        if state.waiters.is_empty() && state.active == 0 {
            self.lanes.remove(&lane);
        }
    }

    fn may_enter(&self, lane: Lane, reserve: usize) -> bool {
        let state = &self.lanes[&lane];
        let cap = if lane == Lane::Jobs { self.limit / 2 } else { state.cap };
        state.waiters.front().is_some_and(|Waiter { count, .. }| match state.active {
            0 => self.active + count <= self.limit,
            active => active + count <= cap && self.active + count + reserve <= self.limit,
        })
    }

    fn continue_turn(&mut self, lane: Lane) -> Option<Waiter> {
        self.prune(lane);
        (Instant::now() < self.lanes.get(&lane)?.turn_ends && self.may_enter(lane, 0)).then(|| self.admit(lane))?
    }

    fn start_turn(&mut self) -> Option<(Lane, Waiter)> {
        while self.active < self.limit {
            // A job that needs two connections would never see both free, unless the others wait for it.
            let is_due = |lane: &Lane| self.lanes[lane].active == 0 && self.lanes[lane].waiters[0].count <= self.limit;
            let lane = self.queue.iter().copied().find(is_due).or_else(|| {
                let ready = self.queue.iter().copied().filter(|lane| self.may_enter(*lane, self.limit.div_ceil(5)));
                ready.min_by_key(|lane| self.lanes[lane].active)
            })?;
            if self.lanes[&lane].waiters[0].reply.is_closed() {
                self.prune(lane);
                continue;
            }
            if !self.may_enter(lane, 0) {
                return None;
            }
            self.lanes.get_mut(&lane)?.turn_ends = Instant::now() + TIME_SLICE;
            return Some((lane, self.admit(lane)?));
        }
        None
    }

    fn admit(&mut self, lane: Lane) -> Option<Waiter> {
        let state = self.lanes.get_mut(&lane)?;
        let waiter = state.waiters.pop_front()?;
        state.active += waiter.count;
        self.active += waiter.count;
        self.peak = self.peak.max(self.active);
        self.queue.remove(self.queue.iter().position(|other| *other == lane)?);
        if !state.waiters.is_empty() {
            self.queue.push_back(lane);
        }
        Some(waiter)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.admission.change(|state| {
            state.active -= self.count;
            state.lanes.get_mut(&self.lane)?.active -= self.count;
            Some(self.lane)
        });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn admission(limit: usize) -> Arc<Admission> {
        let admission = Arc::new(Admission::default());
        admission.set_limit(limit);
        admission
    }

    fn tenant(number: u128) -> Lane {
        Lane::Tenant(Uuid::from_u128(number))
    }

    fn take_all(admission: &Arc<Admission>, lane: Lane) -> Vec<Ticket> {
        std::iter::from_fn(|| admission.enter(lane, 1, 100).now_or_never()).collect()
    }

    #[tokio::test]
    async fn a_busy_tenant_leaves_room_for_others_and_jobs_take_half() {
        let admission = admission(10);
        assert_eq!(take_all(&admission, Lane::Jobs).len(), 5);
        let held: Vec<_> = (1..=4).map(|number| take_all(&admission, tenant(number))).collect();
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [8, 1, 1, 0]);
        drop(held);
        let state = admission.0.lock();
        assert_eq!((state.active, state.lanes.len(), state.queue.len()), (0, 0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_tenant_keeps_its_connection_for_one_turn_and_then_yields() {
        let admission = admission(1);
        let first = admission.enter(tenant(1), 1, 5).await;
        let [mut other, mut second, mut third] =
            [2, 1, 1].map(|number| Box::pin(admission.enter(tenant(number), 1, 5)));
        assert!([&mut other, &mut second, &mut third].into_iter().all(|waiter| waiter.now_or_never().is_none()));
        drop(first);
        let second = second.now_or_never().expect("the same turn");
        tokio::time::advance(TIME_SLICE).await;
        drop(second);
        let other = other.now_or_never().expect("the next turn");
        assert!((&mut third).now_or_never().is_none());
        drop(other);
        assert!(third.now_or_never().is_some());
    }
}
