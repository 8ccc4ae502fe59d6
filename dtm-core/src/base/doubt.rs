//! The answers for when the outcome is not known.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;

use futures::future::BoxFuture;

use crate::{Outcome, TxnId};

/// The transaction may have committed, or may yet. It is not an abort: do not run the work again.
///
/// Await it for the real outcome. The node keeps finding out whether or not anybody waits.
///
/// ```
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let node = dtm_core::Node::open(folder.path()).await?;
/// let outcome = match node.begin().await?.end().await {
///     Ok(outcome) => outcome,
///     Err(in_doubt) => in_doubt.await?,
/// };
/// assert!(outcome.is_commit());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("the outcome of transaction {} is in doubt ({why}); do not repeat its work", txn.id())]
pub struct InDoubt {
    txn: Arc<dyn Undecided>,
    why: String,
}

/// A transaction whose outcome may still come.
pub(crate) trait Undecided: Debug + Send + Sync {
    fn id(&self) -> TxnId;
    fn await_outcome(&self) -> BoxFuture<'_, Result<Outcome, Unknowable>>;
}

/// This running node will never learn the transaction's outcome. Its stores still agree.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the outcome of transaction {id} cannot be known here: {why}")]
pub struct Unknowable {
    id: TxnId,
    why: &'static str,
}

impl InDoubt {
    /// The transaction.
    pub fn id(&self) -> TxnId {
        self.txn.id()
    }

    pub(crate) fn new(txn: Arc<dyn Undecided>, why: String) -> Self {
        Self { txn, why }
    }
}

impl IntoFuture for InDoubt {
    type Output = Result<Outcome, Unknowable>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.txn.await_outcome().await })
    }
}

impl Unknowable {
    /// The transaction.
    pub fn id(&self) -> TxnId {
        self.id
    }

    pub(crate) fn why(&self) -> &'static str {
        self.why
    }

    pub(crate) fn new(id: TxnId, why: &'static str) -> Self {
        Self { id, why }
    }
}
