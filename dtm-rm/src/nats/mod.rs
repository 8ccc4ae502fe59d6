//! Messages that reach NATS JetStream if and only if their transaction commits.
//!
//! ```no_run
//! use dtm_rm::nats::Nats;
//!
//! # async fn run(node: dtm_core::Node, client: async_nats::Client) -> anyhow::Result<()> {
//! let events = Nats::declare(&node, "events", async_nats::jetstream::new(client)).await?;
//! let txn = node.begin().await?;
//! events.publish(&txn, "orders.placed", "order 1").await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Messages ride in the commit of the transaction's SQL store, or else in the node's log, and are
//! published afterwards. They keep their order on each subject.
//!
//! Delivery is at least once. Each message has a `Nats-Msg-Id`, so the stream drops a repeat within
//! its duplicate window. Make that window longer than a crashed node takes to come back.

mod aside;
mod consume;
mod facts;
mod message;
mod pulling;
mod rights;
mod room;
mod server;
mod stored;
mod waves;

use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::jetstream::Context;
use dtm_core::kit::given_trace_parent;
use dtm_core::{Error, Node, TxnRef};
use message::Message;
use server::Server;

use crate::broker::Store;
use crate::broker::consume::{set_aside_methods, to_json};

/// For an answer that never comes if the user lacks the right to ask.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a store does while its broker is down.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    common: crate::broker::Options,
}

crate::broker::common_options!();

/// A JetStream account that takes part in transactions. It is cheap to clone.
#[derive(Clone)]
pub struct Nats {
    store: Store<Server>,
    /// `None` if it is offline.
    jetstream: Option<Context>,
}

impl Nats {
    /// The longest subject, in bytes.
    pub const MAX_SUBJECT: usize = 1024;

    /// Declares `jetstream` as `name`, and publishes what a crash left unpublished.
    pub async fn declare(node: &Node, name: &str, jetstream: Context) -> Result<Self, Error> {
        Self::declare_with(node, name, jetstream, Options::new()).await
    }

    /// As [`Self::declare`], with options.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        jetstream: Context,
        options: Options,
    ) -> Result<Self, Error> {
        let server = Server::new(node, jetstream.clone());
        Ok(Self {
            store: Store::declare(node, name, server, options.common).await?,
            jetstream: Some(jetstream),
        })
    }

    /// As [`Self::declare_with`], but it does not wait for the server. That takes no messages until it answers.
    ///
    /// Connect the client with `ConnectOptions::retry_on_initial_connect`.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        jetstream: Context,
        options: Options,
    ) -> Result<Self, Error> {
        let server = Server::new(node, jetstream.clone());
        Ok(Self {
            store: Store::declare_lazy(node, name, server, options.common).await?,
            jetstream: Some(jetstream),
        })
    }

    /// A store for tests, which needs no server. It only publishes, and [`Self::published`] gives what is
    /// committed to it.
    pub fn offline(node: &Node, name: &str) -> Result<Self, Error> {
        Ok(Self { store: Store::offline(node, name)?, jetstream: None })
    }

    crate::broker::offline::published!();

    /// Publishes a message once `txn` has committed. If it is known to be too large, `txn` aborts.
    ///
    /// It waits for no other transaction. Cancelling it is safe.
    pub async fn publish(
        &self,
        txn: &TxnRef,
        subject: &str,
        payload: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.publish_with_headers(txn, subject, &HeaderMap::new(), payload).await
    }

    /// As [`Self::publish`], with headers. Of those that start with `Nats-`, only `Nats-Msg-Id` is
    /// allowed, since the others could make the server refuse the message after the decision. An id
    /// that dtm made for another message is replaced.
    pub async fn publish_with_headers(
        &self,
        txn: &TxnRef,
        subject: &str,
        headers: &HeaderMap,
        payload: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        let trace_parent = given_trace_parent(txn);
        let message = Message::new(subject, headers, trace_parent, payload.as_ref())?;
        self.store.publish(txn, message).await
    }

    /// As [`Self::publish`], with `value` as JSON.
    pub async fn publish_json(
        &self,
        txn: &TxnRef,
        subject: &str,
        value: &impl serde::Serialize,
    ) -> Result<(), Error> {
        self.publish(txn, subject, to_json(value)?).await
    }

    set_aside_methods!(aside::Subject::open);

    /// The JetStream context, for work outside transactions.
    ///
    /// # Panics
    ///
    /// If the store is [offline](Self::offline).
    pub fn context(&self) -> &Context {
        self.jetstream.as_ref().expect("a store from `Nats::offline` has no server")
    }

    /// The messages that `txn` will publish here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<crate::PendingMessage>, Error> {
        self.store.pending(txn).await
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        self.store.forget();
    }
}

impl std::fmt::Debug for Nats {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Nats").field(&self.store).finish()
    }
}
