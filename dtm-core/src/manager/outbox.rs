//! Work that rides in another store's commit, and is delivered from there.

use std::sync::Weak;

use async_trait::async_trait;
use tokio::sync::SetOnce;

use crate::{Backlog, TxnId};

/// The messages that wait for one broker in one table, as their node sees them.
#[async_trait]
pub trait Outbox: Send + Sync {
    /// Hears that a transaction which wrote to it has committed in all of its stores. `receipt` lives
    /// for as long as anybody could ask about that transaction. This runs under the transaction's lock.
    fn committed(&self, receipt: Weak<Receipt>);

    /// What was in it when it was last looked at.
    fn backlog(&self) -> Backlog;

    /// Waits until all that is in it now has left.
    async fn emptied(&self);

    /// Delivers what it can of what is in it now, since the node shuts down.
    async fn drain(&self);

    /// Leaves the rest to other nodes.
    async fn close(&self);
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
