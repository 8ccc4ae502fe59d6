//! The messages that a broker is given to publish, and its answers.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::{Permit, Place};
use dtm_core::{LogId, TxnId, Xid};

use super::{OutboxId, RowId};
use crate::outbox::Objection;
use crate::sql::overlap::Overlap;

/// Committed messages in their order. A clone shares the answers, so a thread can take one.
pub struct Batch<M> {
    /// Where they are kept.
    pub source: Source,
    /// The messages.
    pub letters: Vec<Arc<Letter<M>>>,
    /// How long the broker may take over the next answer. It allows for the bytes that are in the way, so
    /// count it anew from each answer.
    pub patience: Duration,
    /// It could not be cut to what the broker has lately taken in a few seconds.
    pub is_oversized: bool,
    /// The last [mark](super::Broker::resume) that its relay knew of when it read the rows. A later one
    /// may list them.
    pub known_mark: Option<i64>,
    permits: Vec<Permit>,
    pub(super) mark: Arc<OnceLock<i64>>,
}

/// Where a batch's messages are kept until the broker has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// In a node's log.
    Log(LogId),
    /// In a table of a SQL store.
    Outbox(OutboxId),
}

pub(super) enum Origin {
    /// `index` is its position in its transaction.
    Log {
        xid: Xid,
        index: usize,
        place: Option<Place>,
    },
    Outbox {
        outbox: OutboxId,
        row: RowId,
        overlap: Option<Overlap>,
    },
}

/// One message of a batch.
pub struct Letter<M> {
    /// The message.
    pub message: Arc<M>,
    /// It is from a log, and an earlier attempt or an earlier process may have published it.
    pub is_repeat: bool,
    /// The broker has refused it before, or one that it had to wait for.
    pub was_held: bool,
    pub(super) origin: Origin,
    pub(super) lane: Vec<u8>,
    pub(super) answer: OnceLock<Result<(), Objection>>,
}

impl<M> Batch<M> {
    pub(super) fn new(source: Source, letters: Vec<Arc<Letter<M>>>, permits: Vec<Permit>) -> Self {
        let (patience, is_oversized, known_mark, mark) = Default::default();
        Self { source, letters, patience, is_oversized, known_mark, permits, mark }
    }

    /// Whether they are still this node's to publish. Ask again after any long wait.
    pub fn is_permitted(&self) -> bool {
        self.permits.iter().all(|permit| permit())
    }

    /// The letters, in groups that are retried together. From a log, each is one transaction's.
    pub fn units(&self) -> impl Iterator<Item = &[Arc<Letter<M>>]> {
        self.letters.chunk_by(|one, next| one.xid().is_some() && one.xid() == next.xid())
    }

    /// The same batch with only these of its letters.
    pub fn with_only(&self, letters: Vec<Arc<Letter<M>>>) -> Self {
        Self { letters, permits: self.permits.clone(), mark: self.mark.clone(), ..*self }
    }

    /// Says where the broker has the mark of this batch. See [`Broker::resume`](super::Broker::resume).
    pub fn set_mark(&self, mark: i64) {
        let _ = self.mark.set(mark);
    }
}

impl<M> Letter<M> {
    /// An id for a message that has none of its own. It is the same at every attempt.
    pub fn id(&self) -> String {
        match &self.origin {
            Origin::Log { xid, index, .. } => format!("{xid}:{index}"),
            Origin::Outbox { outbox, row, .. } => {
                format!("dtm1:{}:{outbox}:{}", row.txn, row.number)
            }
        }
    }

    /// Its transaction.
    pub fn txn(&self) -> TxnId {
        match &self.origin {
            Origin::Log { xid, .. } => xid.txn(),
            Origin::Outbox { row, .. } => row.txn,
        }
    }

    /// The id under which a log keeps its transaction's messages, if it is from one.
    pub fn xid(&self) -> Option<Xid> {
        match self.origin {
            Origin::Log { xid, .. } => Some(xid),
            Origin::Outbox { .. } => None,
        }
    }

    /// Its row, if it is from an outbox.
    pub fn row(&self) -> Option<RowId> {
        match self.origin {
            Origin::Outbox { row, .. } => Some(row),
            Origin::Log { .. } => None,
        }
    }

    /// It is the same for the letters that must keep their order.
    pub fn lane(&self) -> &[u8] {
        &self.lane
    }

    /// Whether it is sure that neither transaction could have seen the other's commit, so that
    /// either order is a true one.
    pub fn is_beside(&self, other: &Self) -> bool {
        let is_beside = match (&self.origin, &other.origin) {
            (Origin::Log { place: Some(own), .. }, Origin::Log { place: Some(other), .. }) => {
                own.is_beside(other) && other.is_beside(own)
            }
            (
                Origin::Outbox { overlap: Some(own), .. },
                Origin::Outbox { overlap: Some(other), .. },
            ) => own.is_beside(other),
            _ => false,
        };
        is_beside && self.txn() != other.txn()
    }

    /// Says that the broker has it. Only the first answer counts.
    pub fn confirm(&self) {
        let _ = self.answer.set(Ok(()));
    }

    /// Says that the broker will not take it now, for a reason of its own. It is tried again with
    /// back-off, and holds up its lane meanwhile.
    pub fn refuse(&self, why: impl Into<String>) {
        let _ = self.answer.set(Err(Objection { why: why.into(), is_partial: false }));
    }

    /// As [`Self::refuse`], when some of its readers may have got it. Each attempt repeats it for those,
    /// so the pauses are longer.
    pub fn refuse_in_part(&self, why: impl Into<String>) {
        let _ = self.answer.set(Err(Objection { why: why.into(), is_partial: true }));
    }

    /// Whether it has been confirmed.
    pub fn is_confirmed(&self) -> bool {
        matches!(self.answer.get(), Some(Ok(())))
    }

    /// Whether it has been confirmed or refused.
    pub fn is_answered(&self) -> bool {
        self.answer.get().is_some()
    }
}

impl<M> Clone for Batch<M> {
    fn clone(&self) -> Self {
        self.with_only(self.letters.clone())
    }
}

impl<M> fmt::Debug for Batch<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("letters", &self.letters.len()).finish_non_exhaustive()
    }
}

impl<M> fmt::Debug for Letter<M> {
    /// Leaves out the message, which is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Letter").field(&self.id()).finish()
    }
}
