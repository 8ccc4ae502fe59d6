//! Messages that reach RabbitMQ if and only if their transaction commits.
//!
//! ```no_run
//! use dtm_rm::rabbitmq::{Message, RabbitMq};
//!
//! # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
//! let events = RabbitMq::declare(&node, "events", "amqp://localhost").await?;
//! let txn = node.begin().await?;
//! events.publish(&txn, Message::new("orders", "order.placed", "order 1")).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Messages ride in the commit of the transaction's SQL store, or else in the node's log. They are
//! published afterwards, until the broker confirms them. That is at least once: a repeat has the same
//! `message_id`, and RabbitMQ does not drop it. They keep their order on each routing key of an exchange.

mod aside;
mod channels;
mod connector;
mod consume;
mod deliveries;
mod message;
mod sending;
mod server;

pub use connector::Connector;
use dtm_core::{Error, Node, TxnRef};
pub use message::{Message, Received};
use server::Server;

use crate::broker::Store;
use crate::broker::consume::{set_aside_methods, to_json};

/// What a store does while its broker is down.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    common: crate::broker::Options,
}

crate::broker::common_options!();

/// A RabbitMQ virtual host that takes part in transactions. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct RabbitMq {
    store: Store<Server>,
    connector: Connector,
}

impl RabbitMq {
    /// Declares the virtual host as `name`, and publishes what a crash left unpublished. `connector`
    /// is an `amqp://` URL, or a [`Connector`].
    pub async fn declare(
        node: &Node,
        name: &str,
        connector: impl Into<Connector>,
    ) -> Result<Self, Error> {
        Self::declare_with(node, name, connector, Options::new()).await
    }

    /// As [`Self::declare`], with options.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        connector: impl Into<Connector>,
        options: Options,
    ) -> Result<Self, Error> {
        let connector = connector.into();
        let server = Server::new(node, &connector);
        Ok(Self { store: Store::declare(node, name, server, options.common).await?, connector })
    }

    /// As [`Self::declare_with`], but it does not wait for the broker. That takes no messages until it answers.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        connector: impl Into<Connector>,
        options: Options,
    ) -> Result<Self, Error> {
        let connector = connector.into();
        let server = Server::new(node, &connector);
        Ok(Self {
            store: Store::declare_lazy(node, name, server, options.common).await?,
            connector,
        })
    }

    /// A store for tests, which needs no broker. It only publishes, and [`Self::published`] gives what is
    /// committed to it.
    pub fn offline(node: &Node, name: &str) -> Result<Self, Error> {
        Ok(Self { store: Store::offline(node, name)?, connector: "".into() })
    }

    crate::broker::offline::published!();

    /// Publishes `message` once `txn` has committed. If a known limit refuses it, `txn` aborts.
    ///
    /// It is persistent, and gets a `message_id` and the header `traceparent`, unless its properties
    /// say otherwise. An id that dtm made for another message is replaced. This waits for no other transaction, and is safe to cancel.
    pub async fn publish(&self, txn: &TxnRef, message: Message) -> Result<(), Error> {
        self.store.publish(txn, message.stage(&txn.trace_parent())?).await
    }

    /// As [`Self::publish`], for a message with `value` as JSON. The exchange `""` takes a queue's name
    /// as the routing key.
    pub async fn publish_json(
        &self,
        txn: &TxnRef,
        exchange: &str,
        routing_key: &str,
        value: &impl serde::Serialize,
    ) -> Result<(), Error> {
        let properties =
            lapin::BasicProperties::default().with_content_type("application/json".into());
        self.publish(
            txn,
            Message::new(exchange, routing_key, to_json(value)?).properties(properties),
        )
        .await
    }

    set_aside_methods!(aside::Queue::open);

    /// The messages that `txn` will publish here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<crate::PendingMessage>, Error> {
        self.store.pending(txn).await
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        self.store.forget();
    }
}
