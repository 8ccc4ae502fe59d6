//! Handling each record of some topics in a transaction.

use dtm_core::{BoxError, Error};
use rdkafka::message::OwnedMessage;
use rdkafka::{ClientConfig, Message};
use serde::de::DeserializeOwned;

use super::Kafka;
use super::member::Member;
use super::record::is_topic;
use crate::broker::consume::{Loop, Subscriber, from_json};
use crate::inbox::Consumer;

impl Kafka {
    /// Handles each record of `topics` in a transaction, as [`Consumer`] describes. The group's offset
    /// never passes a record that is unfinished. One that is set aside goes to the consumer's topic.
    ///
    /// `settings` are those of a consumer, and need a `group.id`. It reads only what is committed,
    /// and a new group starts at the earliest record unless `auto.offset.reset` says otherwise.
    /// A record is known by its header `dtm-id`, or else by its place in its partition.
    ///
    /// It runs until the node shuts down, or the future is dropped, and then leaves the group. It fails
    /// only if it can never work.
    pub async fn consume<F, E>(
        &self,
        consumer: &Consumer,
        settings: &ClientConfig,
        topics: &[&str],
        handler: impl Fn(OwnedMessage) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let (store, mut settings) = (self.store.name(), self.settings.with(settings));
        let group = settings.config.get("group.id").filter(|it| !it.is_empty()).map(String::from);
        let group =
            group.ok_or_else(|| Error::store(store, "a consumer needs a group; set `group.id`"))?;
        let is_subscription = |topic: &&str| topic.starts_with('^') || is_topic(topic);
        if topics.is_empty()
            || !topics.iter().all(is_subscription)
            || !is_topic(&consumer.set_aside_to)
        {
            return Err(Error::Invalid(format!(
                "a consumer needs topics to read, and one for what it sets aside, and has {topics:?} and \
                 {:?}; use 1 to 249 of A-Za-z0-9._- for each",
                consumer.set_aside_to
            )));
        }
        let reads = format!("group {group}, {}", topics.join(" "));
        let of = Loop::new(consumer, Subscriber { store, name: group }, &reads)?;
        if topics.contains(&consumer.set_aside_to()) {
            return Err(of.circle());
        }
        settings
            .suggest("auto.offset.reset", "earliest")
            .suggest("auto.commit.interval.ms", "1000")
            .suggest("fetch.wait.max.ms", "100")
            .suggest("fetch.queue.backoff.ms", "10")
            .config
            .set("isolation.level", "read_committed")
            .set("enable.auto.commit", "true")
            .set("enable.auto.offset.store", "false")
            .set("enable.partition.eof", "false");
        let topics = Vec::from_iter(topics.iter().map(|topic| topic.to_string()));
        of.run(|| async { Member::join(self, &of, &settings, &topics) }, handler).await
    }

    /// As [`Self::consume`], for records whose values are a `T` as JSON. Any other is set aside at once.
    pub async fn consume_json<T: DeserializeOwned, F, E>(
        &self,
        consumer: &Consumer,
        settings: &ClientConfig,
        topics: &[&str],
        handler: impl Fn(T) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let handler = &handler;
        // A tombstone is `None` to a handler that takes an `Option`.
        let parse = |record: OwnedMessage| async move {
            from_json(record.payload().unwrap_or(b"null"), handler).await
        };
        self.consume(consumer, settings, topics, parse).await
    }
}
