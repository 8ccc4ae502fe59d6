//! Handling each message of a JetStream consumer in a transaction.

use std::sync::Arc;

use async_nats::jetstream::consumer::{AckPolicy, PullConsumer};
use async_nats::{HeaderMap, Message};
use dtm_core::{BoxError, Error};
use serde::de::DeserializeOwned;

use super::pulling::{Pulling, filters};
use super::rights::matches;
use super::{Nats, PATIENCE};
use crate::broker::consume::{Loop, Subscriber, from_json};
use crate::inbox::Consumer;

impl Nats {
    /// Handles each message of `source` in a transaction, as [`Consumer`] describes, and acknowledges
    /// it after the commit. A message that is set aside goes to the consumer's subject.
    ///
    /// A message is known by its `Nats-Msg-Id`, or else by its place in its stream. `source` must have
    /// no `max_deliver`, since the server could then give up on a message first.
    ///
    /// It runs until the node shuts down, or the future is dropped, and then gives back what it has
    /// fetched. It fails only if it can never work.
    pub async fn consume<F, E>(
        &self,
        consumer: &Consumer,
        source: &PullConsumer,
        handler: impl Fn(Message) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let (info, store, aside) =
            (source.cached_info(), self.store.name(), consumer.set_aside_to());
        if info.config.ack_policy != AckPolicy::Explicit || info.config.max_deliver > 0 {
            let why = "its consumer could lose messages; give that `AckPolicy::Explicit`, and no \
                       `max_deliver`";
            return Err(Error::store(store, why));
        }
        super::Message::new(aside, &HeaderMap::new(), None, b"")?;
        // An ephemeral consumer has a new name at each start.
        let filters = filters(&info.config);
        let name = info.config.durable_name.clone().unwrap_or_else(|| filters.join(" "));
        let reads = format!("stream {}, {name}", info.stream_name);
        let of = Loop::new(consumer, Subscriber { store, name }, &reads)?;
        if filters.iter().any(|filter| matches(filter, aside))
            && let Ok(Ok(stream)) =
                tokio::time::timeout(PATIENCE, self.context().stream_by_subject(aside)).await
            && stream == info.stream_name
        {
            return Err(of.circle());
        }
        let was_dropped = Arc::default();
        of.run(|| Pulling::open(self, &of, source, &was_dropped), handler).await
    }

    /// As [`Self::consume`], for messages that are a `T` as JSON. Any other is set aside at once.
    pub async fn consume_json<T: DeserializeOwned, F, E>(
        &self,
        consumer: &Consumer,
        source: &PullConsumer,
        handler: impl Fn(T) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let handler = &handler;
        let parse = |message: Message| async move { from_json(&message.payload, handler).await };
        self.consume(consumer, source, parse).await
    }
}
