//! A host's unfinished transactions, in shards so that commits rarely meet.
//!
//! A transaction's lock may be held while taking a shard's, and never the other way round.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};

use super::Transaction;
use super::transaction::PartyRef;
use crate::{Name, TxnId};

#[derive(Default)]
pub(crate) struct Registry {
    live: Shards<BTreeMap<TxnId, Arc<Transaction>>>,
    count: AtomicUsize,
}

/// A value that is split by transaction id. Each part has its own lock and its own cache line.
#[derive(Default)]
pub(super) struct Shards<T> {
    shards: [Shard<T>; 16],
}

#[derive(Default)]
#[repr(align(128))]
struct Shard<T> {
    part: Mutex<T>,
}

impl Registry {
    pub fn len(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, id: TxnId) -> Option<Arc<Transaction>> {
        self.live.of(id).get(&id).cloned()
    }

    pub fn has(&self, id: TxnId) -> bool {
        self.live.of(id).contains_key(&id)
    }

    pub fn all(&self) -> Vec<Arc<Transaction>> {
        let mut all = Vec::with_capacity(self.len());
        self.live.each().for_each(|shard| all.extend(shard.values().cloned()));
        all
    }

    /// Adds `txn`, or gives back the transaction that already has its id.
    pub(super) fn insert(&self, txn: &Arc<Transaction>) -> Result<(), Arc<Transaction>> {
        let mut shard = self.live.of(txn.id());
        let known = shard.entry(txn.id()).or_insert_with(|| txn.clone());
        if !Arc::ptr_eq(known, txn) {
            return Err(known.clone());
        }
        self.count.fetch_add(1, SeqCst);
        Ok(())
    }

    pub(super) fn remove(&self, id: TxnId) {
        let mut shard = self.live.of(id);
        if shard.remove(&id).is_some() {
            self.count.fetch_sub(1, SeqCst);
        }
    }

    /// The transaction that began first, since ids start with the time.
    pub(super) fn oldest(&self) -> Option<TxnId> {
        self.live.each().filter_map(|shard| shard.keys().next().copied()).min()
    }

    /// The participants of the manager `name` that are not done, in the log's order.
    pub(super) fn owed_to(&self, name: Name) -> Vec<PartyRef> {
        let mut all = self.all();
        all.sort_by_cached_key(|txn| txn.log_order());
        all.iter().flat_map(|txn| txn.parties_left(|who| who.manager() == Some(name))).collect()
    }
}

impl<T> Shards<T> {
    pub fn of(&self, id: TxnId) -> MutexGuard<'_, T> {
        self.shards[id.as_u128() as usize % self.shards.len()].part.lock()
    }

    /// Locks one after the other.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.shards.iter().map(|shard| shard.part.lock())
    }
}
