//! The node's unfinished transactions and their timers, in shards so that commits rarely meet.
//!
//! A transaction's lock may be held while taking a shard's, and never the other way round.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::Transaction;
use crate::TxnId;
use crate::protocol::Time;

const SHARDS: usize = 16;

pub(crate) struct Registry {
    shards: [Padded; SHARDS],
    count: AtomicUsize,
    /// When the timer task next wakes, in nanoseconds. Most timers are later, and cost it nothing.
    alarm: AtomicU64,
    pub alarm_moved: Notify,
}

#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shard>);

#[derive(Default)]
struct Shard {
    live: BTreeMap<TxnId, Arc<Transaction>>,
    timers: BTreeSet<(u64, TxnId)>,
}

impl Registry {
    pub fn new() -> Self {
        Self {
            shards: Default::default(),
            count: AtomicUsize::new(0),
            alarm: AtomicU64::new(u64::MAX),
            alarm_moved: Notify::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// Adds `txn` with its first timer, or gives back the transaction that already has its id.
    pub fn insert(&self, txn: &Arc<Transaction>, at: Option<Time>) -> Result<(), Arc<Transaction>> {
        let mut shard = self.shard(txn.id);
        let known = shard.live.entry(txn.id).or_insert_with(|| txn.clone());
        if !Arc::ptr_eq(known, txn) {
            return Err(known.clone());
        }
        self.count.fetch_add(1, SeqCst);
        if let Some(at) = at {
            self.set_timer(shard, txn.id, at);
        }
        Ok(())
    }

    pub fn remove(&self, id: TxnId, armed: Option<Time>) {
        let mut shard = self.shard(id);
        if let Some(armed) = armed {
            shard.timers.remove(&(nanos(armed), id));
        }
        if shard.live.remove(&id).is_some() {
            self.count.fetch_sub(1, SeqCst);
        }
    }

    pub fn get(&self, id: TxnId) -> Option<Arc<Transaction>> {
        self.shard(id).live.get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Transaction>> {
        let mut all = Vec::with_capacity(self.len());
        for shard in &self.shards {
            all.extend(shard.0.lock().live.values().cloned());
        }
        all
    }

    /// The transaction that began first, since ids start with the time.
    pub fn oldest(&self) -> Option<TxnId> {
        self.shards.iter().filter_map(|shard| shard.0.lock().live.keys().next().copied()).min()
    }

    pub fn move_timer(&self, id: TxnId, from: Option<Time>, to: Time) {
        let mut shard = self.shard(id);
        if let Some(from) = from {
            shard.timers.remove(&(nanos(from), id));
        }
        self.set_timer(shard, id, to);
    }

    /// Takes out the timers that are due, and sets the alarm to the first of the rest.
    pub fn take_due(&self, now: Time) -> Vec<(Time, Arc<Transaction>)> {
        // First, so that a timer set behind the scan still moves the alarm.
        self.alarm.store(u64::MAX, SeqCst);
        let mut due = Vec::new();
        for shard in &self.shards {
            let mut shard = shard.0.lock();
            while let Some(&(at, id)) = shard.timers.first() {
                if at > nanos(now) {
                    self.alarm.fetch_min(at, SeqCst);
                    break;
                }
                shard.timers.pop_first();
                due.extend(shard.live.get(&id).map(|txn| (Time::from_nanos(at), txn.clone())));
            }
        }
        due
    }

    pub fn alarm(&self) -> Option<Time> {
        Some(self.alarm.load(SeqCst)).filter(|at| *at != u64::MAX).map(Time::from_nanos)
    }

    fn set_timer(&self, mut shard: MutexGuard<'_, Shard>, id: TxnId, at: Time) {
        let at = nanos(at);
        shard.timers.insert((at, id));
        drop(shard);
        if self.alarm.load(SeqCst) > at && self.alarm.fetch_min(at, SeqCst) > at {
            self.alarm_moved.notify_one();
        }
    }

    fn shard(&self, id: TxnId) -> MutexGuard<'_, Shard> {
        self.shards[id.0.as_u128() as usize % SHARDS].0.lock()
    }
}

fn nanos(time: Time) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}
