//! The messages that a broker is given to publish, and its answers.

use std::fmt;
use std::sync::{Arc, OnceLock};

use dtm_core::kit::{Permit, Place};
use dtm_core::{LogId, TxnId, Xid};

/// Committed messages in their order. A clone shares the answers, so a thread can take one.
pub struct Batch<M> {
    /// The log that keeps them.
    pub log: LogId,
    /// The messages.
    pub letters: Vec<Arc<Letter<M>>>,
    pub(super) permits: Vec<Permit>,
}

/// One message of a batch.
pub struct Letter<M> {
    /// The message.
    pub message: Arc<M>,
    /// An earlier attempt, or an earlier process, may have published it.
    pub is_repeat: bool,
    pub(super) xid: Xid,
    /// Its position in its transaction.
    pub(super) index: usize,
    pub(super) place: Option<Place>,
    pub(super) answer: OnceLock<Result<(), String>>,
}

impl<M> Batch<M> {
    /// Whether they are still this node's to publish. Ask again after any long wait.
    pub fn is_permitted(&self) -> bool {
        self.permits.iter().all(|permit| permit())
    }

    /// The letters, in groups that are retried together. Each is one transaction's.
    pub fn units(&self) -> impl Iterator<Item = &[Arc<Letter<M>>]> {
        self.letters.chunk_by(|one, next| one.xid == next.xid)
    }

    /// The same batch with only these of its letters.
    pub fn with_only(&self, letters: Vec<Arc<Letter<M>>>) -> Self {
        Self { log: self.log, letters, permits: self.permits.clone() }
    }
}

impl<M> Letter<M> {
    /// An id for a message that has none of its own. It is the same at every attempt.
    pub fn id(&self) -> String {
        format!("{}:{}", self.xid, self.index)
    }

    /// Its transaction.
    pub fn txn(&self) -> TxnId {
        self.xid.txn()
    }

    /// The id under which the log keeps its transaction's messages.
    pub fn xid(&self) -> Xid {
        self.xid
    }

    /// Whether it is sure that neither transaction could have seen the other's commit, so that
    /// either order is a true one.
    pub fn is_beside(&self, earlier: &Self) -> bool {
        let places = self.place.zip(earlier.place).filter(|_| self.xid != earlier.xid);
        places.is_some_and(|(own, earlier)| own.is_beside(&earlier))
    }

    /// Says that the broker has it. Only the first answer counts.
    pub fn confirm(&self) {
        let _ = self.answer.set(Ok(()));
    }

    /// Says that the broker will not take it now, for a reason of its own. It is tried again with
    /// back-off, and holds up its lane meanwhile.
    pub fn refuse(&self, why: impl Into<String>) {
        let _ = self.answer.set(Err(why.into()));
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
