//! A store for tests, which has no broker and keeps its messages in memory.

use std::sync::Arc;

use dtm_core::kit::{NodeRef, Under, local, savepoints_of_caller};
use dtm_core::{Error, Name, Outcome, TxnRef};
use parking_lot::Mutex;

use crate::PendingMessage;

#[derive(Clone)]
pub(super) struct Offline {
    pub name: Name,
    pub node: NodeRef,
    pub published: Arc<Mutex<Vec<PendingMessage>>>,
}

/// One transaction's messages, for all such stores.
#[derive(Default)]
struct Pending(Mutex<Vec<(Name, Under, PendingMessage)>>);

impl Offline {
    pub fn publish(&self, txn: &TxnRef, message: PendingMessage) -> Result<(), Error> {
        let (published, own) = (self.published.clone(), message.clone());
        txn.after_completion(move |outcome| async move {
            published.lock().extend(matches!(outcome, Ok(Outcome::Commit)).then_some(own));
        })?;
        local::<Pending>(txn).0.lock().push((self.name, savepoints_of_caller(txn), message));
        Ok(())
    }

    pub fn pending(&self, txn: &TxnRef) -> Vec<PendingMessage> {
        let all = local::<Pending>(txn);
        let all = all.0.lock();
        let own = all.iter().filter(|(store, under, _)| *store == self.name && under.is_kept());
        own.map(|(.., message)| message.clone()).collect()
    }
}

/// Gives a broker's own type the method that goes with its `offline`.
macro_rules! published {
    () => {
        /// The messages that were committed to a store from [`Self::offline`], in order. Any other has none.
        pub fn published(&self) -> Vec<crate::PendingMessage> {
            self.store.published()
        }
    };
}
pub(crate) use published;
