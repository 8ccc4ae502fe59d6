//! The topic of the records that were set aside.
//!
//! Kafka cannot delete one. So a replay adds a tombstone whose key names it.

use std::collections::HashSet;

use dtm_core::{BoxError, Error, TxnRef};
use rdkafka::consumer::Consumer;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::message::OwnedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::blocking::on_thread;
use super::reader::{PATIENCE, Reader, headers};
use super::record::{ID_HEADER, TOPIC_HEADER, is_topic};
use super::{Kafka, Record};
use crate::broker::consume::{Piece, Shelf};
use crate::broker::{AsideCopy, SOURCE_HEADER, SetAsideMessage};

const REPLAYED: &str = "dtm-replayed ";

pub(super) struct Topic {
    kafka: Kafka,
    name: String,
    reader: Reader,
    /// The ids of the pieces that are still there.
    left: HashSet<String>,
}

impl Topic {
    pub async fn open(kafka: &Kafka, name: &str) -> Result<Self, BoxError> {
        if !is_topic(name) {
            return Err("that is not the name of a topic".into());
        }
        let (client, topic) = (Reader::client(kafka.settings.clone())?, name.to_owned());
        // A login with a token happens only while the client is polled.
        let _ = tokio::time::timeout(PATIENCE / 100, client.recv()).await;
        let (client, starts) = on_thread(move || {
            let (metadata, mut starts) = (client.fetch_metadata(Some(&topic), PATIENCE)?, TopicPartitionList::new());
            for found in metadata.topics() {
                if let Some(error) = found.error().map(RDKafkaErrorCode::from) {
                    return Err(format!("cannot read {topic:?} ({error}); check that it exists, and grant Read on it").into());
                }
                for partition in found.partitions() {
                    starts.add_partition_offset(&topic, partition.id(), Offset::Beginning)?;
                }
            }
            Ok((client, starts))
        })
        .await?;
        let (mut reader, mut left, mut replayed) =
            (Reader::new(client, &starts)?, HashSet::new(), HashSet::new());
        while let Some(record) = reader.next().await? {
            match replayed_id(&record) {
                Some(id) => replayed.insert(id.to_owned()),
                None => left.insert(id_of(&record)),
            };
        }
        let reader = Reader::new(Reader::client(kafka.settings.clone())?, &starts)?;
        Ok(Self { kafka: kafka.clone(), name: name.into(), reader, left: &left - &replayed })
    }
}

impl Shelf for Topic {
    type Handle = String;

    async fn next(&mut self) -> Result<Option<Piece<String>>, BoxError> {
        while !self.left.is_empty()
            && let Some(record) = self.reader.next().await?
        {
            if let Some(id) = self.left.take(&id_of(&record)) {
                let own =
                    headers(&record).filter(|(name, _)| ![ID_HEADER, TOPIC_HEADER].contains(name));
                let headers = own.map(|(name, value)| (name.into(), value.into())).collect();
                let (key, body) = (record.key().map(Vec::from), record.payload().map(Vec::from));
                return Ok(Some(Piece { id: id.clone(), key, headers, body, handle: id }));
            }
        }
        Ok(None)
    }

    async fn send_back(
        &mut self,
        txn: &TxnRef,
        message: SetAsideMessage,
        pieces: &[String],
    ) -> Result<(), Error> {
        let mut source = message.source.split('/');
        let mut record = record_of(
            source.next().unwrap_or_default(),
            message.key.as_deref(),
            message.body.as_deref(),
        );
        record = source
            .next()
            .and_then(|it| it.parse().ok())
            .into_iter()
            .fold(record, Record::partition);
        record = message.headers.iter().fold(record, |it, (name, value)| it.header(name, value));
        self.kafka.publish(txn, record).await?;
        for id in pieces {
            self.kafka
                .publish(txn, Record::tombstone(&self.name, format!("{REPLAYED}{id}")))
                .await?;
        }
        Ok(())
    }

    async fn remove(&mut self, _: &String) -> Result<(), BoxError> {
        Ok(())
    }
}

/// The id of the piece whose replay this record tells of.
pub(super) fn replayed_id(record: &OwnedMessage) -> Option<&str> {
    record.key_view::<str>()?.ok()?.strip_prefix(REPLAYED).filter(|_| record.payload().is_none())
}

pub(super) fn source(record: &OwnedMessage) -> String {
    format!("{}/{}/{}", record.topic(), record.partition(), record.offset())
}

pub(super) fn copy_for(topic: &str, original: &OwnedMessage, copy: &AsideCopy<'_>) -> Record {
    let record = record_of(topic, original.key(), original.payload().map(|_| copy.body));
    let kept = headers(original).filter(|(name, value)| copy.keeps(name, value.len()));
    let notes = copy.notes.iter().map(|(name, value)| (*name, value.as_bytes()));
    let record = kept.chain(notes).fold(record, |it, (name, value)| it.header(name, value));
    record.header(SOURCE_HEADER, source(original))
}

fn record_of(topic: &str, key: Option<&[u8]>, value: Option<&[u8]>) -> Record {
    let record =
        value.map_or_else(|| Record::new(topic, "").without_value(), |it| Record::new(topic, it));
    key.into_iter().fold(record, Record::key)
}

fn id_of(record: &OwnedMessage) -> String {
    format!("{}:{}", record.partition(), record.offset())
}
