//! A part of a transaction that another task or node owns.

use std::fmt::Display;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::{BranchToken, Trouble, TxnRef};
use crate::driver::{Refusal, Start, Transaction, announce, join_remote};
use crate::link::Claims;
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

/// Runs `work` in a task of its own, in the [current](crate::current) transaction, whose end waits for it.
///
/// An error, a panic or the task's cancellation aborts the transaction, and an abort stops the task.
/// This returns once the task has started. Its handle need not be awaited.
///
/// ```
/// #[dtm_core::transactional]
/// async fn fan_out() -> anyhow::Result<()> {
///     dtm_core::spawn(async {
///         // Work in any declared store, through `dtm_core::current()?`.
///         anyhow::Ok(())
///     })
///     .await?;
///     Ok(())
/// }
/// ```
pub async fn spawn<T, E>(
    work: impl Future<Output = Result<T, E>> + Send + 'static,
) -> Result<JoinHandle<Result<T, E>>, Error>
where
    T: Send + 'static,
    E: From<Error> + Display + Send + 'static,
{
    let transaction = super::current()?.transaction;
    let claims = transaction.authorize_branch(None)?;
    let mut branch = Branch::<Synced>::start_in(transaction, &claims).await?;
    Ok(tokio::spawn(async move {
        let result = branch.unless_stopped(branch.scope(work)).await?;
        match &result {
            Ok(_) => branch.complete(),
            Err(error) => {
                let reason = Trouble::of(&branch).failure().unwrap_or(AbortKind::Aborted.into());
                branch.fail(reason.with_source(format!("a spawned task failed: {error:#}")));
            }
        }
        result
    }))
}

impl Branch<Synced> {
    /// Says that this branch's work is complete, and waits for the outcome as
    /// [`Txn::end`](crate::Txn::end) does. Once polled, it may be dropped safely.
    pub async fn end(mut self) -> Result<Outcome, InDoubt> {
        self.complete();
        self.transaction.settled().await
    }

    /// As [`Self::end`], but returns as soon as the outcome is decided.
    pub async fn end_no_wait(mut self) -> Result<Outcome, InDoubt> {
        self.complete();
        self.transaction.decided().await
    }

    /// As [`Self::end`], with an abort as [`Error::Aborted`].
    pub async fn commit(self) -> Result<(), Error> {
        self.end().await?.into_result()
    }

    /// Aborts the whole transaction, as [`Txn::abort`](crate::Txn::abort) does.
    pub async fn abort(self) -> AbortReason {
        self.abort_for(AbortKind::Aborted.into()).await
    }

    /// As [`Txn::abort_with`](crate::Txn::abort_with).
    pub async fn abort_with(self, error: impl Into<BoxError>) -> AbortReason {
        let reason = self.transaction.diagnose(error.into(), AbortKind::Aborted);
        self.abort_for(reason).await
    }

    async fn abort_for(mut self, reason: AbortReason) -> AbortReason {
        self.fail(reason.clone());
        let _ = self.transaction.settled().await;
        self.abort_reason().unwrap_or(reason)
    }
}

impl Branch<Unsynced> {
    /// Says that this branch's work is complete. It waits for nothing.
    pub fn leave(mut self) {
        self.complete();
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
        let transaction = match claims.issuer.log == host.log_id() {
            true => host.registry().get(claims.txn).ok_or(Refusal::Ended(claims.txn))?,
            false => Box::pin(join_remote(host, claims, class)).await?,
        };
        Self::start_in(transaction, claims).await
    }

    async fn start_in(transaction: Arc<Transaction>, claims: &Claims) -> Result<Self, Error> {
        transaction.start_branch(claims, K::SYNCED)?;
        // From here on, a failure or a cancellation drops the handle, which aborts.
        let txn = TxnRef::new(transaction);
        let branch = Self { txn, id: claims.branch, ended: false, kind: PhantomData };
        if K::SYNCED {
            branch.transaction.hold_above(branch.id).await?;
        }
        if branch.transaction.host().managers().wants_started() {
            Box::pin(announce(&branch.transaction, Start::Branch)).await;
            branch.check()?;
        }
        Ok(branch)
    }

    fn complete(&mut self) {
        self.ended = true;
        self.transaction.end_branch(self.id);
    }

    fn fail(&mut self, reason: AbortReason) {
        // The abort comes first. The end of the branch could otherwise let the commit begin.
        self.transaction.doom(reason);
        self.complete();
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
            self.fail(AbortReason::because(AbortKind::SegFail, why));
        }
    }
}
