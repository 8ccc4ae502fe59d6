//! What each transaction's running statement is doing, for the futures that wait behind it.
//!
//! They may wait for the server for as long as that takes. They must not wait for ever behind a stream
//! that has more rows than the node reads ahead, and that nobody reads.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dtm_core::TxnId;
use dtm_core::kit::Holder;
use hashbrown::HashMap;
use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Turns {
    running: Mutex<HashMap<TxnId, Arc<Pace>>>,
}

/// One statement's entry, until it is dropped.
pub(super) struct Turn<'s> {
    turns: &'s Turns,
    txn: TxnId,
}

/// How far a statement's rows have been read.
#[derive(Default)]
pub(crate) struct Pace {
    offered: AtomicU64,
    taken: AtomicU64,
}

impl Turns {
    pub(super) fn take(&self, txn: TxnId) -> Turn<'_> {
        self.running.lock().insert(txn, Arc::default());
        Turn { turns: self, txn }
    }

    /// Says, each time that it is asked, who has the connection of `txn`.
    pub(super) fn watch(&self, txn: TxnId) -> impl FnMut() -> Holder {
        let mut taken_before = 0;
        move || {
            let Some(pace) = self.running.lock().get(&txn).cloned() else {
                return Holder::Application;
            };
            let taken = pace.taken.load(Relaxed);
            let has_moved = std::mem::replace(&mut taken_before, taken) != taken;
            let is_unread = pace.offered.load(Relaxed) > taken && !has_moved;
            if is_unread { Holder::Application } else { Holder::Store }
        }
    }
}

impl Pace {
    /// Runs `hand_over`, which ends when the reader asks for the next row.
    #[cfg(feature = "_sqlx")]
    pub async fn while_unread(&self, hand_over: impl Future<Output = ()>) {
        self.offered.fetch_add(1, Relaxed);
        hand_over.await;
        self.taken.fetch_add(1, Relaxed);
    }
}

impl Turn<'_> {
    #[cfg(feature = "_sqlx")]
    pub fn pace(&self) -> Arc<Pace> {
        self.turns.running.lock().get(&self.txn).cloned().unwrap_or_default()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.running.lock().remove(&self.txn);
    }
}
