//! Handling each record of some topics in a transaction.

use dtm_core::{BoxError, Error, TxnRef};
use rdkafka::consumer::{Consumer as _, StreamConsumer};
use rdkafka::message::{Headers, OwnedMessage};
use rdkafka::{ClientConfig, Message};

use super::blocking::{Detached, base_settings, unless_set, without_secrets};
use super::record::ID_HEADER;
use super::{Kafka, Record};
use crate::broker::TRACE_PARENT;
use crate::broker::consuming::{Delivered, ERROR_HEADER, SOURCE_HEADER};
use crate::inbox::Consumer;

impl Kafka {
    /// Handles each record of `topics` in a transaction, as [`Consumer`] describes, and moves the
    /// group's offset on after the commit. A record that is set aside goes to the consumer's topic.
    ///
    /// `settings` are those of a consumer, and need a `group.id`. It reads only what is committed,
    /// and a new group starts at the earliest record unless `auto.offset.reset` says otherwise.
    /// A record is known by its header `dtm-id`, or else by its place in its partition.
    ///
    /// It runs until the node shuts down, or the future is dropped.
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
        let store = self.store.name();
        let client = subscribe(settings, topics).map_err(|error| Error::store(store, error))?;
        while let Some(received) = consumer.unless_stopped(client.recv()).await {
            let message = match received {
                Ok(message) => message.detach(),
                Err(error) => {
                    consumer.pause_after(store, &error).await;
                    continue;
                }
            };
            let set_aside = |txn: TxnRef, why: String| {
                let record = copy(&message, consumer.set_aside_to()).header(ERROR_HEADER, why);
                async move { self.publish(&txn, record).await }
            };
            if !consumer.handle(&describe(&message), || handler(message.clone()), set_aside).await {
                break;
            }
            // This fails if the partition has gone to another member, whose inbox drops the repeat.
            let _ = client.store_offset(message.topic(), message.partition(), message.offset());
        }
        Ok(())
    }
}

fn subscribe(
    settings: &ClientConfig,
    topics: &[&str],
) -> Result<Detached<StreamConsumer>, BoxError> {
    if settings.get("group.id").is_none() {
        return Err("a consumer needs a group; set `group.id`".into());
    }
    let mut settings = base_settings(settings);
    unless_set(&mut settings, "auto.offset.reset", "earliest");
    unless_set(&mut settings, "auto.commit.interval.ms", "1000");
    settings
        .set("isolation.level", "read_committed")
        .set("enable.auto.commit", "true")
        .set("enable.auto.offset.store", "false")
        .set("enable.partition.eof", "false");
    let client = Detached::<StreamConsumer>::new(settings.create().map_err(without_secrets)?);
    client.subscribe(topics)?;
    Ok(client)
}

fn describe(message: &OwnedMessage) -> Delivered {
    let header = |name| message.headers()?.iter().find(|header| header.key == name)?.value;
    // The time tells it from a record of an earlier topic of the same name.
    let place = format!("{}@{:?}", source(message), message.timestamp().to_millis());
    let id = header(ID_HEADER).map(|id| [message.topic().as_bytes(), b"/id/", id].concat());
    Delivered {
        id: Some(id.unwrap_or(place.into_bytes())),
        trace_parent: header(TRACE_PARENT).map(|it| String::from_utf8_lossy(it).into()),
    }
}

fn source(message: &OwnedMessage) -> String {
    format!("{}/{}/{}", message.topic(), message.partition(), message.offset())
}

/// It gets an id of its own, so that it counts as new if it is sent back.
fn copy(message: &OwnedMessage, topic: &str) -> Record {
    let mut record = match message.payload() {
        Some(value) => Record::new(topic, value),
        None => Record::new(topic, "").without_value(),
    };
    if let Some(key) = message.key() {
        record = record.key(key);
    }
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    for header in headers.filter(|it| ![ID_HEADER, ERROR_HEADER, SOURCE_HEADER].contains(&it.key)) {
        record = record.header(header.key, header.value.unwrap_or_default());
    }
    record.header(SOURCE_HEADER, source(message))
}
