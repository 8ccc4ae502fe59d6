//! Making a store of any message broker. Kafka, NATS and RabbitMQ are built on this.
//!
//! A broker cannot prepare. So its messages are kept in a SQL store of their transaction, or else in
//! the log, and are published after the commit. A [`Broker`] says how to check and how to publish. [`Store`] adds the rest:
//! order, batches, back-off, outages, savepoints and declaring while the broker is down. For a
//! consumer loop, give each message to [`Consumer::handle`](crate::inbox::Consumer::handle).
//!
//! ```
//! use dtm_core::BoxError;
//! use dtm_rm::PendingMessage;
//! use dtm_rm::broker::{Batch, Broker, Options, Store};
//!
//! struct Printer;
//!
//! impl Broker for Printer {
//!     type Message = String;
//!     type Hold = ();
//!     const FORMAT: u8 = 128;
//!
//!     fn lane(_: &String) -> Vec<u8> {
//!         Vec::new()
//!     }
//!
//!     fn show(line: &String) -> PendingMessage {
//!         PendingMessage::new("stdout", line.as_bytes())
//!     }
//!
//!     fn identity(&self) -> String {
//!         "the terminal".into()
//!     }
//!
//!     async fn ping(&self) -> Result<(), BoxError> {
//!         Ok(())
//!     }
//!
//!     async fn publish(&self, batch: &Batch<String>) -> Result<(), BoxError> {
//!         for letter in &batch.letters {
//!             println!("{}: {}", letter.id(), letter.message);
//!             letter.confirm();
//!         }
//!         Ok(())
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let node = dtm_core::testing::TestNode::start().await?;
//! let printer = Store::declare(&node, "printer", Printer, Options::new()).await?;
//! let txn = node.begin().await?;
//! printer.publish(&txn, "committed".into()).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```

#[cfg(any(feature = "kafka", feature = "nats", feature = "rabbitmq"))]
pub(crate) mod answers;
mod batch;
pub(crate) mod consume;
#[cfg(any(feature = "kafka", feature = "nats", feature = "rabbitmq"))]
pub(crate) mod identity;
mod manager;
pub(crate) mod offline;
mod options;
mod outlet;
mod pace;
pub(crate) mod pending;
mod reach;
mod relayed;
mod store;

use std::time::Duration;

pub use batch::{Batch, Letter, Source};
pub use consume::{AsideCopy, Delivered, SOURCE_HEADER, SetAsideMessage};
use dtm_core::{BoxError, LogId, TxnId, Xid};
pub use options::Options;
pub(crate) use options::common_options;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use store::Store;

use crate::PendingMessage;
pub use crate::outbox::{OutboxId, Resumed, RowId};

/// The header that carries the W3C trace context.
pub(crate) const TRACE_PARENT: &str = "traceparent";

/// The conversation with one kind of broker. Making one must not need the broker.
pub trait Broker: Sized + Send + Sync + 'static {
    /// It is stored in its postcard encoding, so a change to it needs a new [`Self::FORMAT`].
    type Message: Serialize + DeserializeOwned + Send + Sync + 'static;
    /// What a check has set aside for the messages. It is dropped once they are published.
    type Hold: Default + Send + Sync + 'static;

    /// The first byte of what is stored. Those below 128 are dtm's own.
    const FORMAT: u8;
    /// A batch from a log takes no more transactions once it has this many messages.
    const BATCH: usize = 1_000;
    /// How many batches from one log may be under way. No two have the same lane.
    const RUNNERS: usize = 1;
    /// Whether a batch from a log has each of its transactions whole, however large that is.
    const TAKES_WHOLE_UNITS: bool = false;

    /// Its key for order. The messages of one lane are published in the order of their commits.
    fn lane(message: &Self::Message) -> Vec<u8>;

    /// Its lane in an outbox, where a narrower one than in a log costs nothing.
    fn key(message: &Self::Message) -> Vec<u8> {
        Self::lane(message)
    }

    /// The message as a test sees it.
    fn show(message: &Self::Message) -> PendingMessage;

    /// See [`ResourceManager::identity`](dtm_core::rm::ResourceManager::identity). It may say more once
    /// the broker has been [inspected](Self::inspect).
    fn identity(&self) -> String;

    /// A round trip that is as cheap as can be. While it fails, the broker counts as down.
    fn ping(&self) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Publishes the letters in their order, and confirms or refuses each. It must not let one get
    /// ahead of an earlier one of its lane. One that gets no answer comes again, and so may one that
    /// was confirmed just before a crash. `Err` is a failure that no one letter is to blame for.
    fn publish(
        &self,
        batch: &Batch<Self::Message>,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Learns what it must know of the broker, and fails with what is missing. It is repeated until
    /// it succeeds, and comes before any check or publish.
    fn inspect(&self) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Fails if the broker would refuse any of the messages now, which are for the log. It only reads,
    /// since their transaction may still abort. Unless the store `is_busy`, it must hear from the broker.
    /// If it does not, it fails with [`Unanswered`].
    fn check(
        &self,
        _txn: TxnId,
        messages: &[Self::Message],
        _is_busy: bool,
    ) -> impl Future<Output = Result<Self::Hold, BoxError>> + Send {
        async {
            self.check_from_memory(messages)?;
            self.ping().await.map_err(Unanswered)?;
            Ok(Self::Hold::default())
        }
    }

    /// Fails if a message could never be sent, by the limits that are known without asking.
    fn check_from_memory(&self, _messages: &[Self::Message]) -> Result<(), BoxError> {
        Ok(())
    }

    /// Reads the limits that hold for these messages, unless it has done so within `fresh`.
    fn learn(
        &self,
        _messages: &[Self::Message],
        _fresh: Duration,
    ) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// For a broker that takes each message of an outbox once. It comes before the first batch, and
    /// after any failure.
    ///
    /// Such a broker stores a *mark* with each batch, atomically, that lists its [rows](Letter::row),
    /// and tells its place to [`Batch::set_mark`]. This shuts out whoever published for `outbox` before,
    /// and then gives the rows of the marks behind the place `mark`, or of all.
    fn resume(
        &self,
        _outbox: OutboxId,
        _mark: Option<i64>,
    ) -> impl Future<Output = Result<Option<Resumed>, BoxError>> + Send {
        async { Ok(None) }
    }

    /// See [`ResourceManager::had_identity`](dtm_core::rm::ResourceManager::had_identity). Until the broker
    /// has been inspected, it says whether that may be so.
    fn had_identity(&self, _identity: &str) -> bool {
        false
    }

    /// See [`ResourceManager::marks`](dtm_core::rm::ResourceManager::marks).
    fn marks(&self, _log: LogId) -> impl Future<Output = Result<Vec<Xid>, BoxError>> + Send {
        async { Ok(Vec::new()) }
    }

    /// See [`ResourceManager::remove_marks`](dtm_core::rm::ResourceManager::remove_marks).
    fn remove_marks(&self, _marks: &[Xid]) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }
}

/// A check that failed for want of an answer, which says nothing about the messages.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Unanswered(pub BoxError);
