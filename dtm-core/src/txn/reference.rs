//! The shared reference to a transaction.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;

use crate::driver::{Owner, Transaction, scope, under};
use crate::{AbortReason, BoxError, Error, Outcome, TxnId, Unknowable};

/// A transaction to do work in. It is cheap to clone, and cannot commit.
///
/// It stays valid after the end, when work through it is an error and it can still be asked for
/// the outcome.
#[derive(Clone)]
pub struct TxnRef {
    pub(crate) transaction: Arc<Transaction>,
}

impl TxnRef {
    /// The transaction's id.
    pub fn id(&self) -> TxnId {
        self.transaction.id()
    }

    /// The class that it was begun with.
    pub fn class(&self) -> Option<&str> {
        self.transaction.class().map(|class| &**class)
    }

    /// The isolation level that it was begun with.
    pub fn isolation(&self) -> Option<crate::Isolation> {
        self.transaction.access().isolation
    }

    /// Whether it was begun [`read_only`](crate::TxnBuilder::read_only).
    pub fn is_read_only(&self) -> bool {
        self.transaction.access().read_only
    }

    /// Its W3C `traceparent`, which is the same on every node. Unless one was given when it began,
    /// the trace id is the transaction's id. With the feature `opentelemetry` and an exporter, it names
    /// the transaction's span on this node instead.
    pub fn trace_parent(&self) -> String {
        let id = self.id().as_u128();
        let own = || format!("00-{id:032x}-{:016x}-01", id as u64);
        self.transaction.trace_parent().map_or_else(own, Into::into)
    }

    /// Its `tracing` span, which scopes and `#[transactional]` functions run in.
    pub fn span(&self) -> &tracing::Span {
        self.transaction.span()
    }

    /// The time until it times out. `None` if it has no timeout.
    pub fn time_left(&self) -> Option<Duration> {
        self.transaction.time_left()
    }

    /// Fails with [`Error::Aborted`] or [`Error::Ended`] unless it still takes work.
    pub fn check(&self) -> Result<(), Error> {
        Ok(self.transaction.check()?)
    }

    /// Why it aborted, if it has.
    pub fn abort_reason(&self) -> Option<AbortReason> {
        self.transaction.abort_reason()
    }

    /// Aborts it without waiting, unless it has already aborted or is too late to stop.
    /// Its owner learns `reason` when it ends the transaction.
    pub fn doom(&self, reason: impl Into<AbortReason>) {
        self.transaction.note_abort_seen();
        self.transaction.doom(reason.into());
    }

    /// Runs `future` with this as the task's default transaction, which [`current`] returns.
    /// Scopes nest. A task spawned inside one does not inherit it.
    ///
    /// [`current`]: crate::current
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        scope::with(Some(self.transaction.clone()), future)
    }

    /// Runs `future`, but drops it and fails as soon as the transaction takes no more work.
    pub async fn unless_stopped<F: Future>(&self, future: F) -> Result<F::Output, Error> {
        Ok(self.transaction.unless_stopped(future).await?)
    }

    /// Runs `work` under a savepoint. If it fails, its writes and hooks are undone, and the
    /// transaction goes on. Locks stay held. Cancelling it aborts the transaction.
    ///
    /// Under it, a store that has no savepoints is refused, and so is a new branch. Work in the
    /// same transaction from other futures waits until it ends. Savepoints nest 100 deep.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let folder = tempfile::tempdir()?;
    /// # let node = dtm_core::Node::open(folder.path()).await?;
    /// let txn = node.begin().await?;
    /// let gift: anyhow::Result<()> = txn.savepoint(async { anyhow::bail!("out of stock") }).await;
    /// assert!(gift.is_err());
    /// txn.commit().await?;
    /// # Ok(()) }
    /// ```
    pub async fn savepoint<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.savepoint_for(Owner::Application, work).await
    }

    pub(crate) async fn savepoint_for<T, E: From<Error>>(
        &self,
        owner: Owner,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let open = self.transaction.open_savepoint(owner).await.map_err(Error::from)?;
        let result = under(Some(&open), work).await;
        let closed = if result.is_ok() { open.keep().await } else { open.undo().await };
        let value = result?;
        closed.map_err(Error::from)?;
        Ok(value)
    }

    /// Runs `hook` inside the transaction, after the request to end and before any vote.
    ///
    /// Hooks run in the order that they were added, and may do more work and add more hooks. An
    /// error or a panic aborts the transaction. None runs if it has aborted.
    pub fn before_commit<F>(
        &self,
        hook: impl FnOnce(TxnRef) -> F + Send + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        Ok(self.transaction.add_before_hook(Box::new(|txn| hook(Self::new(txn)).boxed()))?)
    }

    /// Runs `hook` outside the transaction, once the participants have acknowledged the outcome
    /// or the wait for them is over. `end` returns after it. It does not survive a crash.
    pub fn after_completion<F>(
        &self,
        hook: impl FnOnce(Result<Outcome, Unknowable>) -> F + Send + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        Ok(self.transaction.add_after_hook(Box::new(|outcome| hook(outcome).boxed()))?)
    }

    /// Waits for the outcome, however long it takes.
    pub async fn outcome(&self) -> Result<Outcome, Unknowable> {
        self.transaction.outcome().await
    }

    /// Whether every participant has confirmed the outcome, and the brokers have its messages.
    pub fn is_delivered(&self) -> bool {
        self.transaction.is_delivered()
    }

    /// Waits until [`Self::is_delivered`], however long it takes.
    /// It fails if the node shuts down first, or if a store did not do as it was told.
    pub async fn delivered(&self) -> Result<(), Error> {
        self.transaction.delivered().await?;
        let damage = self.transaction.host().journal().damage_of(self.id());
        damage.map_or(Ok(()), |damage| Err(Error::Damaged(damage.into())))
    }

    pub(crate) fn new(transaction: Arc<Transaction>) -> Self {
        Self { transaction }
    }
}

impl fmt::Debug for TxnRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TxnRef").field(&self.id()).finish()
    }
}

impl super::Trouble {
    /// That of `txn`.
    pub fn of(txn: &TxnRef) -> Arc<Self> {
        txn.transaction.locals().get_or_default()
    }
}
