//! The queue between transactions and the log's writer.
//!
//! It needs no limit of its own: a transaction waits for each record that it forces, and the node
//! limits transactions.

use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use super::backlog::Backlog;
use super::listeners::{Listeners, WriteListener};
use super::{Record, Unwritten};
use crate::FullText;
use crate::base::Durability;

/// Records that wait to be written, in order.
#[derive(Debug, Default)]
pub struct Queue {
    state: Mutex<State>,
    backlog: Arc<Backlog>,
    failure: OnceLock<String>,
    released: watch::Sender<bool>,
}

/// Records to write with one sync, and those who wait for it.
#[derive(Default)]
pub struct Batch {
    /// What to write.
    pub records: Vec<Record>,
    channels: Vec<oneshot::Sender<Durability>>,
    listeners: Listeners,
}

#[derive(Debug, Default)]
struct State {
    batch: Batch,
    closed: bool,
    writer: Option<Waker>,
}

impl Queue {
    /// Queues a record to be written with the next batch, or when the log is idle.
    pub fn note(&self, record: Record) {
        let mut state = self.state.lock();
        if !state.closed {
            state.batch.records.push(record);
        }
    }

    /// Queues a record to be written now. The future waits until it and all before it are synced.
    pub fn force(&self, record: Record) -> impl Future<Output = Durability> + use<> {
        self.sync_after(Some(record))
    }

    /// Has all that is queued written now. The future waits until it is synced.
    pub fn flush(&self) -> impl Future<Output = Durability> + use<> {
        self.sync_after(None)
    }

    fn sync_after(&self, record: Option<Record>) -> impl Future<Output = Durability> + use<> {
        let (sender, receiver) = oneshot::channel();
        let queued = self.urge(record, |batch| batch.channels.push(sender));
        async move {
            if queued { receiver.await.unwrap_or(Durability::Unknown) } else { Durability::Refused }
        }
    }

    /// As [`Self::force`], for a listener. False if the record is refused, and then it hears nothing.
    pub(crate) fn force_for(&self, record: Record, listener: Arc<dyn WriteListener>) -> bool {
        self.urge(Some(record), |batch| batch.listeners.push(listener))
    }

    fn urge(&self, record: Option<Record>, wait: impl FnOnce(&mut Batch)) -> bool {
        let mut state = self.state.lock();
        if state.closed {
            return false;
        }
        state.batch.records.extend(record);
        wait(&mut state.batch);
        let writer = state.writer.take();
        drop(state);
        writer.into_iter().for_each(Waker::wake);
        true
    }

    /// Takes no more records. The writer still writes those that are queued.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.writer.take().into_iter().for_each(Waker::wake);
    }

    /// Whether it takes no more records.
    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Why the log failed, if it has.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Waits until the writer has stopped.
    pub async fn released(&self) {
        let _ = self.released.subscribe().wait_for(|released| *released).await;
    }

    /// For the writer: whether it must act now. If not, `writer` is woken when it must.
    pub fn is_urgent(&self, writer: &Waker) -> bool {
        let mut state = self.state.lock();
        let urgent =
            state.closed || !state.batch.listeners.is_empty() || !state.batch.channels.is_empty();
        state.writer = (!urgent).then(|| writer.clone());
        urgent
    }

    /// For the writer: whether the runtime is far behind with earlier answers. If so, `writer` is
    /// woken when it has caught up.
    pub(super) fn is_behind(&self, writer: &Waker) -> bool {
        self.backlog.is_long(writer)
    }

    /// For the writer: swaps an empty batch for the queued one. False if that is the last.
    pub fn take(&self, batch: &mut Batch) -> bool {
        let mut state = self.state.lock();
        std::mem::swap(&mut state.batch, batch);
        !state.closed
    }

    /// For the writer: tells the listeners how the write went. A failure closes the queue for good.
    pub fn complete(&self, batch: &mut Batch, result: Result<(), Unwritten>) -> bool {
        let Err(Unwritten { durability, error }) = result else {
            batch.answer(Durability::Durable, &self.backlog);
            return true;
        };
        tracing::error!(
            error = error.full_text(),
            "the log failed, and takes no more decisions until it is reopened"
        );
        let _ = self.failure.set(error.full_text());
        self.close();
        batch.answer(durability, &self.backlog);
        self.take(batch);
        batch.answer(Durability::Refused, &self.backlog);
        false
    }

    /// For the writer: says that it has stopped.
    pub fn release(&self) {
        self.close();
        let mut batch = Batch::default();
        self.take(&mut batch);
        batch.answer(Durability::Refused, &self.backlog);
        self.released.send_replace(true);
    }
}

impl Batch {
    fn answer(&mut self, durability: Durability, backlog: &Arc<Backlog>) {
        self.records.clear();
        self.channels.drain(..).for_each(|channel| _ = channel.send(durability));
        self.listeners.answer(durability, backlog);
    }
}

/// Reports one durable write of the log.
pub fn batch_written(records: usize, took: Duration) {
    metrics::histogram!("dtm_log_sync_seconds").record(took);
    metrics::histogram!("dtm_log_batch_records").record(records as f64);
}

impl std::fmt::Debug for Batch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("records", &self.records.len()).finish_non_exhaustive()
    }
}
