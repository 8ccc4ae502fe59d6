//! What the message brokers share.
//!
//! A broker cannot prepare. So its store checks the messages, votes with them, and has a
//! [queue](crate::staged::queue) publish them after the decision. Each broker says how to check and
//! how to publish, and [`Manager`] does the rest.

pub(crate) mod consuming;
mod manager;
mod options;
mod pending;
mod reach;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dtm_core::{BoxError, LogId, TxnId, Xid};
pub(crate) use manager::{Manager, Outlet};
pub(crate) use options::{Options, common_options};
pub use pending::PendingMessage;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::staged::Format;
use crate::staged::queue::{Batch, Lane};

/// The header that carries the W3C trace context.
pub(crate) const TRACE_PARENT: &str = "traceparent";
/// While other transactions are publishing, a check that is this fresh serves again.
pub(crate) const FRESH_CHECK: std::time::Duration = std::time::Duration::from_millis(100);
/// A store forgets what it has learnt of its subjects, topics or routes beyond this many.
pub(crate) const MAX_REMEMBERED: usize = 10_000;

/// The conversation with one kind of broker. Making one must not need the broker.
pub(crate) trait Broker: Sized + Send + Sync + 'static {
    /// Its postcard encoding is a stored format.
    type Message: Serialize + DeserializeOwned + Send + Sync + 'static;
    /// What a check has set aside for the messages, until they are published.
    type Hold: Default + Send + Sync + 'static;

    const FORMAT: Format;
    /// As in [`Sink`](crate::staged::queue::Sink).
    const BATCH: usize;
    const RUNNERS: usize;

    fn lane(message: &Self::Message) -> Lane;

    /// Learns what it must know of the broker, and fails with what is missing. It is repeated until
    /// it succeeds, and comes before any check or publish.
    fn inspect(&self) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// A round trip that is as cheap as can be.
    fn ping(&self) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Fails if the broker would refuse any of the messages now. Unless the store `is_busy`, it must
    /// hear from the broker. If it does not, it fails with [`Unanswered`].
    fn check(
        &self,
        txn: TxnId,
        messages: &[Self::Message],
        is_busy: bool,
    ) -> impl Future<Output = Result<Self::Hold, BoxError>> + Send;

    /// As [`Self::check`], from what the broker said before it went down.
    fn check_from_memory(&self, messages: &[Self::Message]) -> Result<(), BoxError>;

    fn publish(
        &self,
        batch: &Batch<Outlet<Self>>,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    fn identity(&self) -> String;

    fn had_identity(&self, _identity: &str) -> bool {
        false
    }

    fn marks(&self, _log: LogId) -> impl Future<Output = Result<Vec<Xid>, BoxError>> + Send {
        async { Ok(Vec::new()) }
    }

    fn remove_marks(&self, _marks: &[Xid]) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }
}

/// A check that failed for want of an answer, which says nothing about the messages.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(crate) struct Unanswered(pub BoxError);

/// One transaction's messages.
pub(crate) struct Parcel<B: Broker> {
    pub messages: Vec<B::Message>,
    pub hold: B::Hold,
    /// Which of them the broker has confirmed, so that a later attempt does not repeat those.
    sent: Vec<AtomicBool>,
}

impl<B: Broker> Parcel<B> {
    fn new(messages: Vec<B::Message>, hold: B::Hold) -> Self {
        let sent = messages.iter().map(|_| AtomicBool::new(false)).collect();
        Self { messages, hold, sent }
    }

    /// The messages that are not confirmed yet, with their indexes.
    pub fn unsent(&self) -> impl Iterator<Item = (usize, &B::Message)> {
        self.messages.iter().enumerate().filter(|(index, _)| !self.sent[*index].load(Relaxed))
    }

    pub fn mark_sent(&self, index: usize) {
        self.sent[index].store(true, Relaxed);
    }
}

/// The id of a message that has none of its own. It is the same at every attempt.
pub(crate) fn message_id(xid: &Xid, index: usize) -> String {
    format!("{xid}:{index}")
}
