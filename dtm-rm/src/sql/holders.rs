//! Which transactions hold a pool's connections.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use dtm_core::TxnId;
use parking_lot::Mutex;

pub(super) struct Holders {
    size: usize,
    txns: Mutex<HashMap<TxnId, Fate>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Reusable,
    /// The server was asked to end the session, and may do so at any time.
    Condemned,
}

/// One transaction's hold on a connection.
pub(super) struct Holding {
    holders: Arc<Holders>,
    txn: TxnId,
}

impl Holders {
    pub fn new(size: u32) -> Self {
        Self { size: size as usize, txns: Mutex::default() }
    }

    pub fn hold(self: &Arc<Self>, txn: TxnId) -> Holding {
        self.txns.lock().insert(txn, Fate::Reusable);
        Holding { holders: self.clone(), txn }
    }

    pub fn condemn(&self, txn: TxnId) {
        self.txns.lock().entry(txn).and_modify(|fate| *fate = Fate::Condemned);
    }

    pub fn is_empty(&self) -> bool {
        self.txns.lock().is_empty()
    }

    pub fn contains(&self, txn: &TxnId) -> bool {
        self.txns.lock().contains_key(txn)
    }

    /// Whether the pool is full, and every holder is among `txns`.
    pub fn is_held_by(&self, txns: &HashSet<TxnId>) -> bool {
        let holders = self.txns.lock();
        holders.len() >= self.size && holders.keys().all(|txn| txns.contains(txn))
    }
}

impl Holding {
    pub fn is_condemned(&self) -> bool {
        self.holders.txns.lock().get(&self.txn) == Some(&Fate::Condemned)
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.holders.txns.lock().remove(&self.txn);
    }
}
