//! Handling each message of a queue in a transaction.

use std::sync::Arc;

use dtm_core::{BoxError, Error};
use serde::de::DeserializeOwned;

use super::deliveries::{Deliveries, queue_name};
use super::{RabbitMq, Received};
use crate::broker::consume::{Loop, Subscriber, from_json};
use crate::inbox::Consumer;

impl RabbitMq {
    /// Handles each message of `queue` in a transaction, as [`Consumer`] describes, and acknowledges
    /// it after the commit. A message that is set aside goes to the consumer's queue.
    ///
    /// A message is known by its `message_id`. One that has none is set aside, since a repeat of it
    /// could not be told from a new one.
    ///
    /// It has a connection of its own, which it replaces when that is lost. It runs until the node
    /// shuts down, or the future is dropped, and then gives back what it has fetched. It fails only if
    /// it can never work.
    pub async fn consume<F, E>(
        &self,
        consumer: &Consumer,
        queue: &str,
        handler: impl Fn(Received) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let subscriber = Subscriber { store: self.store.name(), name: queue.into() };
        let of = Loop::new(consumer, subscriber, &format!("queue {queue}"))?;
        let (queue, fruitless) = (queue_name(queue)?, Arc::default());
        if queue == queue_name(&consumer.set_aside_to)? {
            return Err(of.circle());
        }
        of.run(|| Deliveries::open(self, &of, &queue, &fruitless), handler).await
    }

    /// As [`Self::consume`], for messages that are a `T` as JSON. Any other is set aside at once.
    pub async fn consume_json<T: DeserializeOwned, F, E>(
        &self,
        consumer: &Consumer,
        queue: &str,
        handler: impl Fn(T) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let handler = &handler;
        let parse = |message: Received| async move { from_json(&message.body, handler).await };
        self.consume(consumer, queue, parse).await
    }
}
