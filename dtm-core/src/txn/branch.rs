//! A part of a transaction that another task or node owns.

use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::Ordering;

use super::{BranchToken, TxnRef};
use crate::driver::Input;
use crate::log::Superior;
use crate::protocol::{BranchRefusal, Event};
use crate::{AbortKind, AbortReason, BoxError, BranchId, Error, InDoubt, Node, Outcome};

/// The handle that owns one branch. Dropping it before its work is complete aborts the transaction.
///
/// ```
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let txn = node.begin().await?;
/// let branch = node.start_branch::<dtm_core::Synced>(txn.add_branch()?).await?;
/// let task = tokio::spawn(async move {
///     // Work in any declared store, through `&branch`.
///     branch.commit().await
/// });
/// txn.commit().await?; // It waits for the branch.
/// task.await??;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a branch aborts its transaction when it is dropped; call `end` or `leave`"]
pub struct Branch<K: BranchKind> {
    txn: TxnRef,
    id: BranchId,
    ended: bool,
    kind: PhantomData<K>,
}

/// The kinds of [`Branch`].
pub trait BranchKind: sealed::Sealed + Send + Sync + 'static {}

/// A branch that the transaction's end waits for, and that hears the outcome.
#[derive(Debug)]
pub enum Synced {}

/// A branch that must have left before the transaction ends, and hears no outcome.
/// A request handler uses this kind, since its caller waits for the reply before ending.
#[derive(Debug)]
pub enum Unsynced {}

mod sealed {
    pub trait Sealed {
        const SYNCED: bool;
    }
}

impl BranchKind for Synced {}
impl BranchKind for Unsynced {}

impl sealed::Sealed for Synced {
    const SYNCED: bool = true;
}

impl sealed::Sealed for Unsynced {
    const SYNCED: bool = false;
}

impl Branch<Synced> {
    /// Says that this branch's work is complete, and waits for the outcome as
    /// [`Txn::end`](crate::Txn::end) does. Once polled, it may be dropped safely.
    pub async fn end(mut self) -> Result<Outcome, InDoubt> {
        self.complete(Event::Tick.into());
        self.txn.answer().await
    }

    /// As [`Self::end`], but returns as soon as the outcome is decided.
    pub async fn end_no_wait(mut self) -> Result<Outcome, InDoubt> {
        self.complete(Event::Tick.into());
        self.txn.decision().await
    }

    /// As [`Self::end`], with an abort as [`Error::Aborted`].
    pub async fn commit(self) -> Result<(), Error> {
        self.end().await?.into_result()
    }

    /// Aborts the whole transaction, and waits as [`Txn::abort`](crate::Txn::abort) does.
    pub async fn abort(mut self) {
        self.complete(Input::abort(AbortKind::Aborted.into()));
        let _ = self.txn.answer().await;
    }

    /// As [`Txn::abort_with`](crate::Txn::abort_with).
    pub async fn abort_with(mut self, error: impl Into<BoxError>) -> AbortReason {
        let reason = self.diagnose(error.into(), AbortKind::Aborted);
        self.complete(Input::abort(reason.clone()));
        let _ = self.txn.answer().await;
        self.abort_reason().unwrap_or(reason)
    }
}

impl Branch<Unsynced> {
    /// Says that this branch's work is complete. It waits for nothing.
    pub fn leave(mut self) {
        self.complete(Event::Tick.into());
    }
}

impl<K: BranchKind> Branch<K> {
    /// The branch's own id. [`TxnRef::id`] gives the transaction's.
    pub fn branch_id(&self) -> BranchId {
        self.id
    }

    pub(crate) async fn start(
        node: &Node,
        token: BranchToken,
        class: Option<&str>,
    ) -> Result<Self, Error> {
        let (host, claims) = (node.host(), &token.claims);
        token.authenticate(host)?;
        let issued_here = claims.issuer.log == host.id;
        let txn = TxnRef(match issued_here {
            true => host.registry.get(claims.txn).ok_or(Error::Ended(claims.txn))?,
            false => Box::pin(host.join_remote(claims, class)).await?,
        });
        {
            let mut core = txn.0.core.lock();
            if issued_here {
                txn.0.check(&core)?;
                core.machine.branches().check(claims.branch, None)?;
                core.machine.branches_mut().redeem(claims.branch, None);
            } else {
                txn.0.admit_branch(&core)?;
            }
            core.machine.branches_mut().start(claims.branch, K::SYNCED);
            // A second edge's prepare must still find its branches here.
            let second_edge = !issued_here && txn.0.superior != Some(Superior::Node(claims.issuer));
            if K::SYNCED || second_edge {
                core.machine.listen();
            }
        }
        let branch = Self { txn, id: claims.branch, ended: false, kind: PhantomData };
        if K::SYNCED && branch.0.superior.is_some() {
            Box::pin(branch.0.hold_above(branch.id, 0)).await?;
        }
        if host.announces.load(Ordering::Acquire) {
            Box::pin(host.announce(&branch.txn.0, false, true)).await;
            branch.check()?;
        }
        Ok(branch)
    }

    fn complete(&mut self, input: Input) {
        self.ended = true;
        // An abort comes first, or the transaction could commit between the two steps.
        if input.event == Event::Abort {
            self.txn.0.feed_detached(input);
        }
        self.txn.0.core.lock().machine.branches_mut().end(self.id);
        self.txn.0.feed_detached(Event::Tick.into());
    }
}

impl<K: BranchKind> Deref for Branch<K> {
    type Target = TxnRef;

    fn deref(&self) -> &TxnRef {
        &self.txn
    }
}

impl<K: BranchKind> Drop for Branch<K> {
    fn drop(&mut self) {
        if !self.ended {
            let why = "a branch was dropped without `end` or `leave`";
            self.complete(Input::abort(AbortReason::because(AbortKind::SegFail, why)));
        }
    }
}

#[doc(hidden)]
impl From<BranchRefusal> for Error {
    fn from(refusal: BranchRefusal) -> Self {
        let why = match refusal {
            BranchRefusal::Unknown => "the transaction never authorized it",
            BranchRefusal::Started => "its token has been used already",
            BranchRefusal::Revoked => "its token was revoked",
        };
        Self::Refused(format!("the branch cannot start: {why}; add a branch for each start"))
    }
}
