//! What each transaction's running statement is doing, for the futures that wait behind it.
//!
//! A statement keeps the connection until its last row has been read. A future that waits for a
//! stream which nobody reads would wait for ever, if it is the one that should be reading.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dtm_core::internal::stores::Holder;
use dtm_core::{Error, Name, TxnId};
use parking_lot::Mutex;
use tokio::task;

/// A stream counts as left open once it has stood still for this many looks, which are 100 ms apart.
const STILL_LOOKS: u32 = 5;

#[derive(Default)]
pub(crate) struct Turns {
    running: Mutex<HashMap<TxnId, Arc<Pace>>>,
}

/// One statement's entry, until it is dropped.
pub(super) struct Turn<'s> {
    turns: &'s Turns,
    txn: TxnId,
    pub pace: Arc<Pace>,
}

/// How far a statement's rows have been read.
pub(crate) struct Pace {
    /// Odd while a row waits for its reader to come back.
    steps: AtomicU64,
    task: Option<task::Id>,
}

impl Turns {
    pub(super) fn take(&self, txn: TxnId) -> Turn<'_> {
        let pace = Arc::new(Pace { steps: AtomicU64::new(0), task: task::try_id() });
        self.running.lock().insert(txn, pace.clone());
        Turn { turns: self, txn, pace }
    }

    /// Says, each time that it is asked, who has the connection of `txn`.
    pub(super) fn watch(&self, store: Name, txn: TxnId) -> impl FnMut() -> Result<Holder, Error> {
        let (mut last, mut still) = (None::<(Arc<Pace>, u64)>, 0);
        move || {
            let Some(pace) = self.running.lock().get(&txn).cloned() else {
                return Ok(Holder::Application);
            };
            let steps = pace.steps.load(Relaxed);
            let has_moved =
                last.as_ref().is_none_or(|(was, at)| !Arc::ptr_eq(was, &pace) || *at != steps);
            still = if has_moved || steps % 2 == 0 { 0 } else { still + 1 };
            let is_own_task = pace.task == task::try_id();
            last = Some((pace, steps));
            match still {
                0 => Ok(Holder::Store),
                STILL_LOOKS.. if is_own_task => Err(Error::Refused(format!(
                    "a stream of rows from `{store}` is still open, and a transaction has one \
                     connection to each store; read the stream to its end or drop it first, or \
                     use `fetch_all`"
                ))),
                _ => Ok(Holder::Application),
            }
        }
    }
}

impl Pace {
    /// Runs `hand_over`, which ends when the reader asks for the next row.
    pub async fn while_unread(&self, hand_over: impl Future<Output = ()>) {
        self.steps.fetch_add(1, Relaxed);
        hand_over.await;
        self.steps.fetch_add(1, Relaxed);
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.running.lock().remove(&self.txn);
    }
}
