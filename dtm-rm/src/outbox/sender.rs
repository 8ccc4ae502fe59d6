//! A broker as the outbox sees it, whatever its messages are.

use std::fmt;

use dtm_core::kit::Backoff;
use dtm_core::{BoxError, Name, TxnId, async_trait};
use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::sql::overlap::Overlap;

#[async_trait]
pub(crate) trait Sender: Send + Sync {
    fn name(&self) -> Name;

    fn is_down(&self) -> bool;

    /// See [`Broker::identity`](crate::broker::Broker::identity).
    fn identity(&self) -> String;

    /// Whether it may be the broker of `identity`. If it then turns out not to be, it takes no messages.
    fn may_be(&self, identity: &str) -> bool;

    /// The next batch takes no more rows once their bodies have this many bytes.
    fn room(&self) -> usize;

    /// See [`Broker::resume`](crate::broker::Broker::resume).
    async fn resume(
        &self,
        outbox: OutboxId,
        mark: Option<i64>,
    ) -> Result<Option<Resumed>, BoxError>;

    /// The messages were read at `mark`.
    async fn send(
        &self,
        outbox: OutboxId,
        mark: Option<i64>,
        messages: Vec<Stored>,
        were_held: bool,
    ) -> Sent;
}

/// Tells one service's messages for one broker, in one database, from all others. It is random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OutboxId(pub(super) Uuid);

/// One message in an outbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowId {
    /// A database that has lost commits may give it to another row, but not of the same transaction.
    pub number: i64,
    /// Its transaction.
    pub txn: TxnId,
}

/// What a broker that takes each message once knows of an outbox.
#[derive(Debug)]
pub struct Resumed {
    /// It lies behind the marks of all earlier batches.
    pub mark: i64,
    /// The rows that it has, and that may not have been deleted.
    pub rows: Vec<RowId>,
}

/// A message on its way into an outbox.
pub(crate) struct Outgoing {
    pub lane: i64,
    pub body: Vec<u8>,
}

/// A message on its way out.
pub(crate) struct Stored {
    pub id: RowId,
    pub lane: i64,
    pub overlap: Option<Overlap>,
    pub body: Vec<u8>,
}

/// What became of some messages.
pub(crate) struct Sent {
    /// For each in its order, the broker's confirm or refusal, if it gave one.
    pub answers: Vec<Option<Result<(), Objection>>>,
    pub mark: Option<i64>,
    /// One that no message is to blame for.
    pub failure: Option<BoxError>,
}

/// Why a message cannot be published now.
#[derive(Clone)]
pub(crate) struct Objection {
    pub why: String,
    /// Some of its readers may have got it, and would get it again.
    pub is_partial: bool,
}

impl Objection {
    /// Between attempts at a message that is refused in part.
    pub const SPARING: Backoff = Backoff::millis(4_000, 120_000);
}

impl From<String> for Objection {
    fn from(why: String) -> Self {
        Self { why, is_partial: false }
    }
}

impl Outgoing {
    pub fn new(key: &[u8], body: Vec<u8>) -> Self {
        Self { lane: number_for(key), body }
    }
}

/// A positive number that stands for `name`. It is a stored format.
pub(crate) fn number_for(name: &[u8]) -> i64 {
    let digest = Sha256::digest(name);
    (i64::from_be_bytes(std::array::from_fn(|index| digest[index])) & i64::MAX).max(1)
}

impl fmt::Display for OutboxId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.simple().fmt(f)
    }
}
