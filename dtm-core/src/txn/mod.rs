//! The handles that applications hold.
//!
//! An owning handle, [`Txn`] or [`Branch`], says when its part of the work is over, and aborts the
//! transaction if it is dropped before that. Each derefs to a [`TxnRef`], which does work but
//! cannot end it.

pub(crate) mod attempt;
mod branch;
mod builder;
mod current;
mod declared;
mod import;
mod lazy;
pub(crate) mod probe;
mod reference;
mod responses;
pub(crate) mod returns;
mod token;

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

pub use branch::{Branch, BranchKind, Synced, Unsynced, spawn};
pub use builder::TxnBuilder;
pub use current::{current, without_transaction};
pub use declared::{Declared, Holder, Work};
pub use import::{Completion, Imported, Preparation, Prepared};
pub use lazy::Lazy;
pub use reference::TxnRef;
pub use responses::ResponseStore;
pub use token::BranchToken;

pub use crate::base::Trouble;

use crate::driver::{Transaction, Twist};
use crate::{AbortKind, AbortReason, BoxError, Error, InDoubt, Outcome};

/// The handle that owns a transaction. Only it can commit, and ending consumes it.
///
/// Dropping it aborts the transaction, also in a panic or outside a runtime.
///
/// ```
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let txn = node.begin().await?;
/// let watcher = txn.clone(); // A `TxnRef`, which cannot end it.
/// drop(txn);
/// assert!(!watcher.outcome().await?.is_commit());
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a transaction aborts when it is dropped; call `commit` or `end`"]
pub struct Txn<S: State = Active> {
    txn: TxnRef,
    ended: bool,
    state: PhantomData<S>,
}

/// The states of a [`Txn`].
pub trait State: sealed::Sealed + Send + Sync + 'static {}

/// The state of a transaction that takes work.
#[derive(Debug)]
pub enum Active {}

impl State for Active {}
impl sealed::Sealed for Active {
    fn dropped(_: &TxnRef) -> bool {
        true
    }
}

mod sealed {
    pub trait Sealed {
        /// Lets go of one handle, and says whether that was the last that could end it.
        fn dropped(txn: &super::TxnRef) -> bool;
    }
}

impl Txn<Active> {
    /// Commits if every participant agrees, and aborts if not.
    ///
    /// It returns once the participants have acknowledged, so the caller reads its own writes. If
    /// one is down, it returns after [`NodeBuilder::acknowledgement_timeout`] and the node keeps
    /// trying; see [`TxnRef::delivered`]. Once this future has been polled, the node finishes the
    /// transaction even if the future is dropped.
    ///
    /// [`NodeBuilder::acknowledgement_timeout`]: crate::NodeBuilder::acknowledgement_timeout
    pub async fn end(mut self) -> Result<Outcome, InDoubt> {
        if let Some(twist) = self.twist() {
            return Box::pin(twist.end(self.give_up_ownership())).await;
        }
        self.give_up_ownership().end();
        self.transaction.settled().await
    }

    /// As [`Self::end`], but returns as soon as the outcome is decided and durable.
    /// The caller may not see its own writes yet.
    pub async fn end_no_wait(mut self) -> Result<Outcome, InDoubt> {
        if let Some(twist) = self.twist() {
            return Box::pin(twist.end(self.give_up_ownership())).await;
        }
        self.give_up_ownership().end();
        self.transaction.decided().await
    }

    /// As [`Self::end`], with an abort as [`Error::Aborted`].
    pub async fn commit(self) -> Result<(), Error> {
        self.end().await?.into_result()
    }

    /// Aborts, and waits for the participants to undo their work and for this node's synchronized
    /// branches to end. To wait for neither, drop the handle or this future.
    ///
    /// It gives the reason that the transaction ended with, which is an earlier one if it had
    /// aborted already.
    pub async fn abort(self) -> AbortReason {
        self.abort_for(AbortKind::Aborted.into()).await
    }

    /// As [`Self::abort`], because of `error`. The stores that joined classify the error, so a
    /// conflict makes a retryable reason.
    pub async fn abort_with(self, error: impl Into<BoxError>) -> AbortReason {
        let reason = self.transaction.diagnose(error.into(), AbortKind::Aborted);
        self.abort_for(reason).await
    }

    async fn abort_for(mut self, reason: AbortReason) -> AbortReason {
        self.give_up_ownership().abort(reason.clone());
        let _ = self.transaction.settled().await;
        self.abort_reason().unwrap_or(reason)
    }

    fn twist(&self) -> Option<Twist> {
        self.transaction.host().script()?.next(&self.transaction)
    }
}

impl<S: State> Txn<S> {
    fn new(transaction: Arc<Transaction>) -> Self {
        Self { txn: TxnRef::new(transaction), ended: false, state: PhantomData }
    }

    /// From here on, dropping the handle aborts nothing. The caller must end the transaction.
    fn give_up_ownership(&mut self) -> &Arc<Transaction> {
        self.ended = true;
        &self.txn.transaction
    }
}

impl<S: State> Deref for Txn<S> {
    type Target = TxnRef;

    fn deref(&self) -> &TxnRef {
        &self.txn
    }
}

impl<S: State> Drop for Txn<S> {
    fn drop(&mut self) {
        if S::dropped(&self.txn) && !self.ended {
            let why = "its handle was dropped without `end`, `commit` or `abort`";
            self.txn.doom(AbortReason::because(AbortKind::SegFail, why));
        }
    }
}
