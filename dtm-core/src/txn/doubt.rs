//! The answers for when the outcome is not known.

use std::pin::Pin;

use crate::driver::Core;
use crate::{Outcome, TxnId, TxnRef};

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
    txn: TxnRef,
    why: String,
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

    pub(super) fn new(txn: &TxnRef, core: &Core) -> Self {
        let mut why = match txn.0.outcome(core) {
            Some(Err(unknowable)) => unknowable.why.into(),
            _ => "no verdict has come yet".to_owned(),
        };
        for slot in &core.slots {
            if let (Some(name), Some(error)) = (slot.who.name(), &slot.last_error) {
                why += &format!("; `{name}`: {error}");
            }
        }
        Self { txn: txn.clone(), why }
    }
}

impl IntoFuture for InDoubt {
    type Output = Result<Outcome, Unknowable>;
    type IntoFuture = Pin<Box<dyn Future<Output = Self::Output> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { self.txn.outcome().await })
    }
}

impl Unknowable {
    /// The transaction.
    pub fn id(&self) -> TxnId {
        self.id
    }

    pub(crate) fn new(id: TxnId, why: &'static str) -> Self {
        Self { id, why }
    }
}
