//! What each transaction's running statement is doing, for the futures that wait behind it.
//!
//! A statement keeps the connection until its last row has been read. A future that waits for a
//! stream which nobody reads would wait for ever, if it is the one that should be reading.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Wake};

use dtm_core::kit::Holder;
use dtm_core::{Error, Name, TxnId};
use futures::task::AtomicWaker;
use hashbrown::HashMap;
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
#[derive(Default)]
pub(crate) struct Pace {
    /// How often its reader has come back to it.
    visits: AtomicU64,
    /// It has news, and goes no further until its reader comes back.
    is_waiting: AtomicBool,
    reader: AtomicWaker,
    task: Option<task::Id>,
}

impl Turns {
    pub(super) fn take(&self, txn: TxnId) -> Turn<'_> {
        let pace = Arc::new(Pace { task: task::try_id(), ..Pace::default() });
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
            let visits = pace.visits.load(Relaxed);
            let has_moved =
                last.as_ref().is_none_or(|(was, at)| !Arc::ptr_eq(was, &pace) || *at != visits);
            still = if has_moved || !pace.is_waiting.load(Relaxed) { 0 } else { still + 1 };
            let is_own_task = pace.task == task::try_id();
            last = Some((pace, visits));
            match still {
                0 => Ok(Holder::Store),
                STILL_LOOKS.. if is_own_task => Err(Error::Refused(format!(
                    "a stream of rows from `{store}` is still open, and a transaction has one \
                     connection to each store; read the stream to its end or drop it first, or \
                     fetch all rows at once, as `fetch_all` does"
                ))),
                _ => Ok(Holder::Application),
            }
        }
    }
}

impl Pace {
    /// Runs `hand_over`, which ends when the reader asks for the next row.
    pub async fn while_unread(&self, hand_over: impl Future<Output = ()>) {
        self.is_waiting.store(true, Relaxed);
        hand_over.await;
        self.visit();
    }

    /// Waits for the server's `reply`, and notices if the reader does not come back for it.
    pub async fn await_reply<F: Future>(self: &Arc<Self>, reply: F) -> F::Output {
        let (mut reply, waker) = (pin!(reply), self.clone().into());
        poll_fn(|cx| {
            self.visit();
            self.reader.register(cx.waker());
            reply.as_mut().poll(&mut Context::from_waker(&waker))
        })
        .await
    }

    fn visit(&self) {
        self.is_waiting.store(false, Relaxed);
        self.visits.fetch_add(1, Relaxed);
    }
}

impl Wake for Pace {
    fn wake(self: Arc<Self>) {
        self.is_waiting.store(true, Relaxed);
        self.reader.wake();
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.running.lock().remove(&self.txn);
    }
}
