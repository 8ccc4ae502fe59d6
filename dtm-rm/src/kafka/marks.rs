//! The records in a compacted topic that say what has been published.
//!
//! For a log, each Kafka transaction writes one that lists its dtm transactions. A tombstone removes it
//! once the log has durably finished with them all. For an outbox, each writes one that lists its rows,
//! and that replaces the one before.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dtm_core::{BoxError, LogId, Name, TxnId, Xid};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::blocking::{Detached, unless_set, without_secrets};
use super::record::Staged;
use crate::broker::{OutboxId, RowId};

const TOPIC: &str = "dtm_marks_v1";
const VERSION: u8 = 1;
/// A transaction's id, and an incarnation or the number of a row.
const MARK_BYTES: usize = 24;
/// How long a read may make no progress. Another producer's open transaction holds it up until
/// that has timed out.
const STALL: Duration = Duration::from_secs(45);

/// Those of one store of one log.
pub(super) struct Marks {
    log: LogId,
    store: Name,
    pub topic: String,
    /// The key of the record that holds each mark.
    keys: HashMap<Xid, String>,
    /// How many of each record's marks are still needed.
    counts: HashMap<String, usize>,
    /// All of this store's records below this offset are known.
    pub known_to: Option<i64>,
}

impl Marks {
    pub fn new(log: LogId, store: Name, prefix: &str) -> Self {
        let (topic, keys, counts) = (topic(prefix), HashMap::new(), HashMap::new());
        Self { log, store, topic, keys, counts, known_to: None }
    }

    pub fn has(&self, xid: &Xid) -> bool {
        self.keys.contains_key(xid)
    }

    pub fn list(&self) -> Vec<Xid> {
        self.keys.keys().copied().collect()
    }

    /// A key that no record has yet.
    pub fn new_key(&self) -> String {
        format!("{}{}", self.key_start(), uuid::Uuid::new_v4().simple())
    }

    pub fn record(&self, key: &str, xids: &[Xid]) -> Staged {
        record(&self.topic, key, xids.iter().map(|xid| (xid.txn(), xid.incarnation())))
    }

    pub fn add(&mut self, key: &str, xids: &[Xid]) {
        for xid in xids {
            if !self.has(xid) {
                self.keys.insert(*xid, key.into());
                *self.counts.entry(key.into()).or_default() += 1;
            }
        }
    }

    /// The keys of the records that would be spent without these marks.
    pub fn spent_without(&self, xids: &[Xid]) -> Vec<String> {
        let mut going = HashMap::<&String, usize>::new();
        xids.iter()
            .filter_map(|xid| self.keys.get(xid))
            .for_each(|key| *going.entry(key).or_default() += 1);
        let is_spent = |(key, count): &(&String, usize)| self.counts.get(*key) == Some(count);
        going.into_iter().filter(is_spent).map(|(key, _)| key.clone()).collect()
    }

    pub fn remove(&mut self, xids: &[Xid]) {
        for key in xids.iter().filter_map(|xid| self.keys.remove(xid)) {
            self.counts.entry(key).and_modify(|count| *count -= 1);
        }
        self.counts.retain(|_, count| *count > 0);
    }

    /// Reads the committed records that are not known yet, up to the offset `end`. It blocks.
    pub fn read_to(&mut self, settings: &ClientConfig, end: i64) -> Result<(), BoxError> {
        let (key_start, mut found) = (self.key_start(), HashMap::new());
        read(settings, &self.topic, self.known_to, end, |key, value| {
            match value {
                _ if !key.starts_with(&key_start) => {}
                Some(value) => drop(found.insert(key.to_owned(), self.decode(value)?)),
                None => drop(found.remove(key)),
            }
            Ok(())
        })?;
        found.into_iter().for_each(|(key, xids)| self.add(&key, &xids));
        self.known_to = Some(end);
        Ok(())
    }

    fn key_start(&self) -> String {
        format!("{}:{}:", self.log, self.store)
    }

    fn decode(&self, value: &[u8]) -> Result<Vec<Xid>, BoxError> {
        let xid = |(txn, run): (TxnId, u64)| {
            let txn = hex::encode(txn.to_bytes());
            Ok(format!("dtm1:{txn}:{}:{run:016x}:{}", self.log, self.store).parse()?)
        };
        decode(value)?.into_iter().map(xid).collect()
    }
}

pub(super) fn tombstone(topic: &str, key: &str) -> Staged {
    Staged { topic: topic.into(), partition: Some(0), key: Some(key.into()), ..Staged::default() }
}

/// The mark of a batch from `outbox`.
pub(super) fn of_rows(topic: &str, outbox: OutboxId, rows: impl Iterator<Item = RowId>) -> Staged {
    record(topic, &key_of(outbox), rows.map(|row| (row.txn, row.number.cast_unsigned())))
}

/// The rows in the marks of `outbox` from the offset `from` up to `end`. It blocks.
pub(super) fn read_rows(
    settings: &ClientConfig,
    topic: &str,
    outbox: OutboxId,
    from: Option<i64>,
    end: i64,
) -> Result<Vec<RowId>, BoxError> {
    let (own_key, mut rows) = (key_of(outbox), Vec::new());
    read(settings, topic, from, end, |key, value| {
        let marks = value.filter(|_| key == own_key).map(decode).transpose()?.unwrap_or_default();
        rows.extend(
            marks.into_iter().map(|(txn, number)| RowId { number: number.cast_signed(), txn }),
        );
        Ok(())
    })?;
    Ok(rows)
}

fn key_of(outbox: OutboxId) -> String {
    format!("outbox:{outbox}")
}

fn record(topic: &str, key: &str, marks: impl Iterator<Item = (TxnId, u64)>) -> Staged {
    let marks =
        marks.flat_map(|(txn, number)| txn.to_bytes().into_iter().chain(number.to_be_bytes()));
    Staged { value: Some([VERSION].into_iter().chain(marks).collect()), ..tombstone(topic, key) }
}

fn decode(value: &[u8]) -> Result<Vec<(TxnId, u64)>, BoxError> {
    let [VERSION, marks @ ..] = value else {
        return Err("a mark is of a later version; upgrade dtm".into());
    };
    let decode = |mark: &[u8]| {
        let (txn, number) = mark.split_first_chunk().ok_or("a mark is cut short")?;
        Ok((TxnId::from_bytes(*txn), u64::from_be_bytes(number.try_into()?)))
    };
    marks.chunks(MARK_BYTES).map(decode).collect()
}

/// Shows `visit` the key and the value of each committed record below `end`, where there is one.
fn read(
    settings: &ClientConfig,
    topic: &str,
    from: Option<i64>,
    end: i64,
    mut visit: impl FnMut(&str, Option<&[u8]>) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let (consumer, mut partition) = (Detached::new(reader(settings)?), TopicPartitionList::new());
    // A topic that was made again starts below what is known.
    let start = from.filter(|from| *from <= end).map_or(Offset::Beginning, Offset::Offset);
    partition.add_partition_offset(topic, 0, start)?;
    consumer.assign(&partition)?;
    let (mut moved, mut failure) = (Instant::now(), None::<KafkaError>);
    while moved.elapsed() < STALL {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(message)) if message.offset() >= end => return Ok(()),
            Some(Ok(message)) => {
                moved = Instant::now();
                visit(
                    message.key_view().and_then(Result::ok).unwrap_or_default(),
                    message.payload(),
                )?;
            }
            Some(Err(error)) if is_denied(&error) => {
                return Err(
                    format!("cannot read the topic {topic:?} ({error}); grant Read on it").into()
                );
            }
            polled => failure = polled.and_then(Result::err).or(failure),
        }
    }
    let why =
        failure.map_or("another producer's transaction may be open".into(), |it| it.to_string());
    Err(format!("cannot read the topic {topic:?} to its end: {why}").into())
}

/// The topic of the marks of stores that have this prefix.
pub(super) fn topic(prefix: &str) -> String {
    format!("{prefix}{TOPIC}")
}

fn reader(settings: &ClientConfig) -> Result<BaseConsumer, BoxError> {
    let mut settings = settings.clone();
    // The client needs a group's name to be given a partition. It never joins that group.
    unless_set(&mut settings, "group.id", TOPIC);
    settings
        .set("isolation.level", "read_committed")
        .set("auto.offset.reset", "earliest")
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        .set("enable.partition.eof", "false")
        .set("fetch.wait.max.ms", "50")
        .set("fetch.queue.backoff.ms", "10");
    settings.create().map_err(without_secrets)
}

fn is_denied(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(rdkafka::error::RDKafkaErrorCode::TopicAuthorizationFailed)
}
