//! How a transaction notices that it has stalled. One that ends quickly does nothing for it.

use std::time::Duration;

use super::{Inner, Transaction};
use crate::driver::Host;
use crate::protocol::{Stage, Time};

/// An operation is long once two looks, this far apart, have both found it.
const LOOK: Duration = Duration::from_millis(150);
/// The last look comes this long before the deadline, or half way there.
const LAST_LOOK: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Watch {
    /// `None` while the transaction is idle.
    next_look: Option<Time>,
    /// When to ask who waits for it, so that its timeout can say so.
    last_look: Option<Time>,
    /// The answer.
    pub held_up: Option<String>,
    /// An operation has begun since the last look.
    has_moved: bool,
    lock_waits: u32,
    /// Calls to other services whose replies have not begun.
    calls: u32,
}

impl Watch {
    pub fn new(host: &Host, now: Time, deadline: Option<Time>) -> Self {
        if !host.settings().detects_deadlocks {
            return Self::default();
        }
        let last_look = deadline.map(|at| at.saturating_sub(LAST_LOOK).max((now + at) / 2));
        Self { next_look: Some(now + LOOK), last_look, ..Self::default() }
    }

    pub fn next_look(&self) -> Option<Time> {
        self.next_look.into_iter().chain(self.last_look).min()
    }

    pub fn waits_for_lock(&self) -> bool {
        self.lock_waits > 0
    }

    pub fn waits_for_reply(&self) -> bool {
        self.calls > 0
    }
}

impl Transaction {
    /// Counts it as waiting in a lock table, until [`Self::end_lock_wait`].
    pub fn begin_lock_wait(&self) {
        let inner = &mut *self.inner.lock();
        inner.watch.lock_waits += 1;
        self.note_activity(inner);
    }

    pub fn end_lock_wait(&self) {
        self.inner.lock().watch.lock_waits -= 1;
    }

    /// Counts it as waiting for another service, until [`Self::end_call`].
    pub fn begin_call(&self) {
        self.inner.lock().watch.calls += 1;
    }

    pub fn end_call(&self) {
        self.inner.lock().watch.calls -= 1;
    }

    /// Whether it is still in the operation that it was in at the last look.
    pub fn is_stalled(&self) -> bool {
        let inner = self.inner.lock();
        is_busy(&inner) && !inner.watch.has_moved
    }

    /// Whether this node may still abort it by itself.
    pub fn may_abort(&self) -> bool {
        self.inner.lock().machine.may_abort()
    }

    /// Notes who waits for its locks, shortly before its deadline.
    pub fn note_held_up(&self, waiter: String) {
        self.inner.lock().watch.held_up = Some(waiter);
    }

    /// Notes that an operation begins.
    pub(super) fn note_activity(&self, inner: &mut Inner) {
        inner.watch.has_moved = true;
        if inner.watch.next_look.is_none() && self.host.settings().detects_deadlocks {
            inner.watch.next_look = Some(self.host.timers().now() + LOOK);
            self.set_timer(inner);
        }
    }

    /// Takes a look if one is due, and tells the detector of a stall.
    pub(super) fn look_for_stall(&self, inner: &mut Inner) {
        let now = self.host.timers().now();
        if inner.watch.last_look.take_if(|at| *at <= now).is_some() && inner.machine.takes_work() {
            self.host.detector().report_late(self.id);
        }
        if inner.watch.next_look.take_if(|at| *at <= now).is_none() || !is_busy(inner) {
            return;
        }
        inner.watch.next_look = Some(now + LOOK);
        for slot in inner.slots.iter_mut().filter(|slot| slot.operations > 0) {
            slot.busy_since.get_or_insert(now);
        }
        if !std::mem::take(&mut inner.watch.has_moved) {
            self.host.detector().report_stall(self.id);
        }
    }
}

fn is_busy(inner: &Inner) -> bool {
    let working = inner.has_guards() || inner.machine.stage() == Stage::Preparing;
    inner.machine.may_abort() && (working || inner.watch.lock_waits > 0)
}
