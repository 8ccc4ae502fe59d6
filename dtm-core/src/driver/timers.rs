//! A host's clock, and one timer for each of its transactions.
//!
//! One task serves them all. Most timers are later than its next waking, and cost it nothing.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::Notify;
use tokio::time::Instant;

use super::registry::{Registry, Shards};
use crate::TxnId;
use crate::protocol::Time;

/// The alarm while no timer is set.
const NEVER: u64 = u64::MAX;

pub(super) struct Timers {
    opened: Instant,
    set: Shards<BTreeSet<Timer>>,
    /// When the task next wakes, in nanoseconds since the opening.
    alarm: AtomicU64,
    alarm_moved: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    nanos: u64,
    txn: TxnId,
}

impl Timers {
    pub fn new() -> Self {
        Self {
            opened: Instant::now(),
            set: Shards::default(),
            alarm: AtomicU64::new(NEVER),
            alarm_moved: Notify::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.opened.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.opened + time
    }

    /// Sets a transaction's timer to `to`, in place of the one that it had at `from`.
    pub fn reset(&self, txn: TxnId, from: Option<Time>, to: Time) {
        let (mut shard, timer) = (self.set.of(txn), Timer::new(txn, to));
        if let Some(from) = from {
            shard.remove(&Timer::new(txn, from));
        }
        shard.insert(timer);
        drop(shard);
        // The load spares most transactions a write to a line that all cores share.
        if self.alarm.load(SeqCst) > timer.nanos
            && self.alarm.fetch_min(timer.nanos, SeqCst) > timer.nanos
        {
            self.alarm_moved.notify_one();
        }
    }

    pub fn cancel(&self, txn: TxnId, at: Time) {
        self.set.of(txn).remove(&Timer::new(txn, at));
    }

    /// Fires the timers as they fall due. It never returns.
    pub async fn run(&self, registry: &Registry) {
        loop {
            for timer in self.take_due() {
                if let Some(txn) = registry.get(timer.txn) {
                    txn.timer_fired(Time::from_nanos(timer.nanos));
                }
                tokio::task::coop::consume_budget().await;
            }
            let moved = self.alarm_moved.notified();
            match self.alarm.load(SeqCst) {
                NEVER => moved.await,
                nanos => {
                    let alarm = self.instant(Time::from_nanos(nanos));
                    let _ = tokio::time::timeout_at(alarm, moved).await;
                }
            }
        }
    }

    /// Takes out the timers that are due, and sets the alarm to the first of the rest.
    fn take_due(&self) -> Vec<Timer> {
        let (now, mut due) = (nanos(self.now()), Vec::new());
        // This comes before the scan, so that a timer set in a shard already passed lowers it.
        self.alarm.store(NEVER, SeqCst);
        for mut shard in self.set.each() {
            while let Some(first) = shard.first() {
                if first.nanos > now {
                    self.alarm.fetch_min(first.nanos, SeqCst);
                    break;
                }
                due.extend(shard.pop_first());
            }
        }
        due
    }
}

impl Timer {
    fn new(txn: TxnId, at: Time) -> Self {
        Self { nanos: nanos(at), txn }
    }
}

fn nanos(time: Time) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(NEVER)
}
