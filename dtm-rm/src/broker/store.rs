//! The handle through which transactions publish.

use std::fmt;

use dtm_core::kit::{Lazy, NodeRef};
use dtm_core::{Error, Name, Node, TxnRef};

use super::manager::{MOMENT, Manager};
use super::reach::Reach;
use super::{Broker, Options};
use crate::PendingMessage;

/// A [`Broker`] that takes part in transactions. It is cheap to clone.
pub struct Store<B: Broker> {
    manager: Lazy<Manager<B>>,
}

impl<B: Broker> Store<B> {
    /// Declares `broker` as `name`, and publishes what a crash left unpublished.
    pub async fn declare(
        node: &Node,
        name: &str,
        broker: B,
        options: Options,
    ) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let reach = Reach::new(name, broker, options.patience);
        reach.inspect().await.map_err(|error| Error::store(name, error))?;
        let manager = Manager::new(name, reach, NodeRef::of(node), &options);
        Ok(Self { manager: Lazy::declare_now(node, manager).await? })
    }

    /// As [`Self::declare`], but it does not wait for the broker. Until that has been reached, each
    /// publish fails, unless the store has an [outbox](Options::outbox).
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        broker: B,
        options: Options,
    ) -> Result<Self, Error> {
        let (name, own_node) = (Name::new(name)?, NodeRef::of(node));
        let reach = Reach::new(name, broker, options.patience);
        if options.outbox.is_some() {
            reach.count_as_unreached();
            // A broker that is up then checks even the first message.
            reach.wait_until_up(MOMENT).await;
            let manager = Manager::new(name, reach, own_node, &options);
            return Ok(Self { manager: Lazy::declare_now(node, manager).await? });
        }
        let connect = move || {
            let (reach, node, options) = (reach.clone(), own_node.clone(), options.clone());
            async move {
                reach.inspect().await?;
                Ok(Manager::new(name, reach, node, &options))
            }
        };
        Ok(Self { manager: Lazy::declare(node, name, connect)? })
    }

    /// Publishes `message` once `txn` has committed. It waits for no other transaction, and is safe
    /// to cancel.
    pub async fn publish(&self, txn: &TxnRef, message: B::Message) -> Result<(), Error> {
        self.manager.get(txn).await?.join(txn).await?.messages.push(self.name(), message)
    }

    /// The messages that `txn` will publish here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<PendingMessage>, Error> {
        let outgoing = self.manager.get(txn).await?.join(txn).await?;
        Ok(outgoing.messages.items().iter().map(B::show).collect())
    }

    /// The name that it was declared as.
    pub fn name(&self) -> Name {
        self.manager.name()
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        self.manager.forget();
    }
}

impl<B: Broker> Clone for Store<B> {
    fn clone(&self) -> Self {
        Self { manager: self.manager.clone() }
    }
}

impl<B: Broker> fmt::Debug for Store<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.manager.fmt(f)
    }
}
