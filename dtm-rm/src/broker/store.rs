//! The handle through which transactions publish.

use std::fmt;
use std::sync::Arc;

use dtm_core::kit::{Lazy, NodeRef, before_vote};
use dtm_core::{Error, Name, Node, TxnRef};

use super::manager::{MOMENT, Manager};
use super::offline::Offline;
use super::reach::Reach;
use super::relayed::Relayed;
use super::{Broker, Options};
use crate::PendingMessage;
use crate::outbox::Registry;

/// A [`Broker`] that takes part in transactions. It is cheap to clone.
pub struct Store<B: Broker>(Kind<B>);

enum Kind<B: Broker> {
    Declared { manager: Lazy<Manager<B>>, relayed: Arc<Relayed<B>> },
    Offline(Offline),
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
        reach.start().await.map_err(|error| Error::store(name, error))?;
        Self::declare_reach(node, name, reach, &options).await
    }

    /// As [`Self::declare`], but it does not wait for the broker, which takes no messages until it answers.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        broker: B,
        options: Options,
    ) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let reach = Reach::new(name, broker, options.patience);
        reach.start_in_background();
        // A broker that is up then checks even the first message.
        reach.wait_until_up(MOMENT).await;
        let (when_up, reference) = (reach.when_up(), NodeRef::of(node));
        let store = Self::declare_reach(node, name, reach, &options).await?;
        NodeRef::of(node).spawn(async move {
            if let Some(reach) = when_up.await {
                reference.log_identity(name, reach.broker.identity());
            }
        });
        Ok(store)
    }

    /// A store for tests, which needs no broker. [`Self::published`] gives what is committed to it.
    pub fn offline(node: &Node, name: &str) -> Result<Self, Error> {
        let (name, node) = (Name::new(name)?, NodeRef::of(node));
        Ok(Self(Kind::Offline(Offline { name, node, published: Arc::default() })))
    }

    async fn declare_reach(
        node: &Node,
        name: Name,
        reach: Arc<Reach<B>>,
        options: &Options,
    ) -> Result<Self, Error> {
        let relayed = Relayed::new(name, reach.clone(), NodeRef::of(node));
        let manager = Manager::new(name, reach, node, options);
        let manager = Lazy::declare_now(node, manager).await?;
        let store = Self(Kind::Declared { manager, relayed: relayed.clone() });
        let added = Registry::add_sender(NodeRef::of(node), relayed).await;
        added.inspect_err(|_| store.clone().forget()).map(|()| store)
    }

    /// Publishes `message` once `txn` has committed. It waits for no other transaction, and is safe
    /// to cancel.
    pub async fn publish(&self, txn: &TxnRef, message: B::Message) -> Result<(), Error> {
        let (manager, relayed) = match &self.0 {
            Kind::Declared { manager, relayed } => (manager.get(txn).await?, relayed),
            Kind::Offline(offline) => return offline.publish(txn, B::show(&message)),
        };
        let mut work = manager.join(txn).await?;
        if !work.will_hand_over {
            let (manager, relayed) = (manager.clone(), relayed.clone());
            before_vote(txn, |txn| async move { relayed.hand_over(&manager, &txn).await })?;
            work.will_hand_over = true;
        }
        work.messages.push(self.name(), message)
    }

    /// The messages that `txn` will publish here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<PendingMessage>, Error> {
        let outgoing = match &self.0 {
            Kind::Declared { manager, .. } => manager.get(txn).await?.join(txn).await?,
            Kind::Offline(offline) => return Ok(offline.pending(txn)),
        };
        Ok(outgoing.messages.items().iter().map(B::show).collect())
    }

    /// The messages that were committed to a store from [`Self::offline`], in order. Any other has none.
    pub fn published(&self) -> Vec<PendingMessage> {
        match &self.0 {
            Kind::Declared { .. } => Vec::new(),
            Kind::Offline(offline) => offline.published.lock().clone(),
        }
    }

    pub(crate) fn node(&self) -> &NodeRef {
        match &self.0 {
            Kind::Declared { manager, .. } => manager.node(),
            Kind::Offline(offline) => &offline.node,
        }
    }

    /// The name that it was declared as.
    pub fn name(&self) -> Name {
        match &self.0 {
            Kind::Declared { manager, .. } => manager.name(),
            Kind::Offline(offline) => offline.name,
        }
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        if let Kind::Declared { manager, .. } = self.0 {
            Registry::remove(manager.node(), manager.name());
            manager.forget();
        }
    }
}

impl<B: Broker> Clone for Store<B> {
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Kind::Declared { manager, relayed } => {
                Kind::Declared { manager: manager.clone(), relayed: relayed.clone() }
            }
            Kind::Offline(offline) => Kind::Offline(offline.clone()),
        })
    }
}

impl<B: Broker> fmt::Debug for Store<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Store").field(&self.name()).finish()
    }
}
