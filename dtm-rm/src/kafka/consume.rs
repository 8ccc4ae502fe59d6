//! Handling each record of some topics in a transaction.

use std::panic::{AssertUnwindSafe, catch_unwind};

use dtm_core::{BoxError, Error, TxnRef};
use rdkafka::consumer::{Consumer as _, StreamConsumer};
use rdkafka::message::{Header, Headers, OwnedMessage};
use rdkafka::{ClientConfig, Message};

use super::blocking::Detached;
use super::record::ID_HEADER;
use super::settings::{Context, Settings};
use super::{Kafka, Record};
use crate::broker::{AsideCopy, Delivered, SOURCE_HEADER, TRACE_PARENT};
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
        let settings = Settings::new(settings, self.context.clone());
        let client = subscribe(settings, topics).map_err(|error| Error::store(store, error))?;
        while let Some(received) = consumer.unless_stopped(client.recv()).await {
            let message = match received {
                Ok(message) => message.detach(),
                Err(error) => {
                    consumer.pause_after(store, &error).await;
                    continue;
                }
            };
            let set_aside = |txn: TxnRef, copy: AsideCopy<'_>| {
                let record = record_for(&message, &copy, consumer.set_aside_to());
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
    mut settings: Settings,
    topics: &[&str],
) -> Result<Detached<StreamConsumer<Context>>, BoxError> {
    if settings.config.get("group.id").is_none() {
        return Err("a consumer needs a group; set `group.id`".into());
    }
    settings.suggest("auto.offset.reset", "earliest").suggest("auto.commit.interval.ms", "1000");
    settings
        .config
        .set("isolation.level", "read_committed")
        .set("enable.auto.commit", "true")
        .set("enable.auto.offset.store", "false")
        .set("enable.partition.eof", "false");
    let client = settings.create::<StreamConsumer<Context>>()?;
    client.subscribe(topics)?;
    Ok(client)
}

fn describe(message: &OwnedMessage) -> Delivered<'_> {
    let header = |name| headers(message).find(|header| header.key == name)?.value;
    // The time tells it from a record of an earlier topic of the same name.
    let place = format!("{}@{:?}", source(message), message.timestamp().to_millis());
    let id = header(ID_HEADER).filter(|id| !id.is_empty());
    let id = id.map(|id| [message.topic().as_bytes(), b"/id/", id].concat());
    Delivered {
        id: Some(id.unwrap_or(place.into_bytes())),
        trace_parent: header(TRACE_PARENT).map(|it| String::from_utf8_lossy(it).into()),
        body: message.payload().unwrap_or_default(),
    }
}

/// Leaves out a header whose name is not UTF-8, at which rdkafka panics.
fn headers(message: &OwnedMessage) -> impl Iterator<Item = Header<'_, &[u8]>> {
    message.headers().into_iter().flat_map(|all| {
        let read = move |index| catch_unwind(AssertUnwindSafe(|| all.try_get(index))).ok()?;
        (0..all.count()).filter_map(read)
    })
}

fn source(message: &OwnedMessage) -> String {
    format!("{}/{}/{}", message.topic(), message.partition(), message.offset())
}

/// It gets an id of its own, so that it counts as new if it is sent back.
fn record_for(message: &OwnedMessage, copy: &AsideCopy<'_>, topic: &str) -> Record {
    let mut record = match message.payload() {
        Some(_) => Record::new(topic, copy.body),
        None => Record::new(topic, "").without_value(),
    };
    if let Some(key) = message.key() {
        record = record.key(key);
    }
    let old = headers(message).map(|header| (header.key, header.value.unwrap_or_default()));
    let kept = old.filter(|(name, value)| copy.keeps(name, value.len()));
    let notes = copy.notes.iter().map(|(name, value)| (*name, value.as_bytes()));
    let record = kept.chain(notes).fold(record, |it, (name, value)| it.header(name, value));
    record.header(SOURCE_HEADER, source(message))
}
