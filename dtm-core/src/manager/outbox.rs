//! Work that rides in another store's commit, and is delivered from there.

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use tokio::sync::SetOnce;

use crate::{Backlog, BoxError, Error, Name, TxnId};

/// The messages that wait for one broker in one table, as their node sees them.
#[async_trait]
pub trait Outbox: Send + Sync {
    /// Hears that a transaction which wrote to it has committed in all of its stores. `receipt` lives
    /// for as long as anybody could ask about that transaction. This runs under the transaction's lock.
    fn committed(&self, receipt: Weak<Receipt>);

    /// It is the same for two that are one queue, as when two stores are on one database.
    fn id(&self) -> Option<u128>;

    /// What was in it when it was last looked at.
    fn backlog(&self) -> Backlog;

    /// Waits until all that is in it now has left.
    async fn emptied(&self);

    /// Delivers what it can of what is in it now, since the node shuts down.
    async fn drain(&self);

    /// Leaves the rest to other nodes.
    async fn close(&self);

    /// What an operator can do to it.
    fn repairs(self: Arc<Self>) -> Arc<dyn OutboxRepairs>;
}

/// The queues of one table. Each method is what the one of that name in
/// [`OutboxAdmin`](crate::OutboxAdmin) does there, and none fails for a message that is not there.
#[async_trait]
#[allow(missing_docs, reason = "`OutboxAdmin` describes them")]
pub trait OutboxRepairs: Send + Sync {
    /// The store that has the table, for errors.
    fn carrier(&self) -> Name;

    async fn queues(&self) -> Result<Vec<OutboxQueue>, BoxError>;

    async fn refused(&self, limit: usize) -> Result<Vec<RefusedMessage>, BoxError>;

    async fn find(&self, id: MessageId) -> Result<Option<RefusedMessage>, BoxError>;

    async fn content(&self, id: MessageId) -> Result<Option<MessageContent>, BoxError>;

    async fn retry(&self, id: MessageId) -> Result<(), BoxError>;

    async fn drop_message(&self, id: MessageId) -> Result<(), BoxError>;
}

/// The messages of one service for one broker, in one database.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OutboxQueue {
    /// The name of the service.
    pub service: String,
    /// The name that the broker is declared under.
    pub store: Name,
    /// How many wait.
    pub messages: u64,
    /// How many of those are refused, or wait behind such a one.
    pub held: u64,
    /// How long the oldest has waited.
    pub oldest: Duration,
}

/// One message in an outbox. As text it is `TRANSACTION:ROW`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MessageId {
    /// The transaction that published it.
    pub txn: TxnId,
    /// The id of its row.
    pub row: i64,
}

/// A committed message that could not be published, and that holds up the later ones of its key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RefusedMessage {
    /// Its id, which has its transaction.
    pub id: MessageId,
    /// The name of the service.
    pub service: String,
    /// The name that the broker is declared under.
    pub store: Name,
    /// How long ago it was committed.
    pub age: Duration,
    /// How often it has been tried.
    pub attempts: u32,
    /// Why the latest attempt failed.
    pub reason: String,
    /// How many later messages of its key are held.
    pub behind: u64,
}

/// What a message says.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MessageContent {
    /// Its subject, topic or exchange. It is `None` if the message cannot be decoded, as for a broker
    /// of your own, and `body` is then all that is stored.
    pub destination: Option<String>,
    /// Its Kafka key, or its routing key.
    pub key: Option<Vec<u8>>,
    /// Its headers.
    pub headers: Vec<(String, Vec<u8>)>,
    /// Its body. A Kafka tombstone has none.
    pub body: Option<Vec<u8>>,
}

/// Says whether one transaction's messages have left an [`Outbox`].
#[derive(Debug)]
pub struct Receipt {
    txn: TxnId,
    signed: SetOnce<()>,
}

impl Receipt {
    /// The transaction.
    pub fn txn(&self) -> TxnId {
        self.txn
    }

    /// Says that they have.
    pub fn sign(&self) {
        let _ = self.signed.set(());
    }

    pub(crate) fn new(txn: TxnId) -> Self {
        Self { txn, signed: SetOnce::new() }
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.signed.initialized()
    }

    pub(crate) async fn signed(&self) {
        self.signed.wait().await;
    }
}

impl OutboxQueue {
    /// One that has nothing in it, for an [`OutboxRepairs`] to fill in.
    pub fn empty(service: String, store: Name) -> Self {
        Self { service, store, messages: 0, held: 0, oldest: Duration::ZERO }
    }
}

impl RefusedMessage {
    /// One whose figures are 0, for an [`OutboxRepairs`] to fill in.
    pub fn new(id: MessageId, service: String, store: Name, reason: String) -> Self {
        Self { id, service, store, age: Duration::ZERO, attempts: 0, reason, behind: 0 }
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.txn, self.row)
    }
}

impl FromStr for MessageId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(txn, row): (&str, &str)| {
            Some(Self { txn: txn.parse().ok()?, row: row.parse().ok()? })
        };
        let advice = "give TRANSACTION:ROW, as `dtm outbox` lists it";
        text.split_once(':')
            .and_then(parse)
            .ok_or_else(|| Error::invalid("message id", text, advice))
    }
}

impl fmt::Debug for MessageContent {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MessageContent")
            .field("destination", &self.destination)
            .finish_non_exhaustive()
    }
}
