//! The marks of one store of one log, and their records in a compacted topic.
//!
//! Each Kafka transaction writes one record that lists its dtm transactions. A tombstone removes it
//! once the log has durably finished with them all.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dtm_core::{BoxError, LogId, Name, Xid};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::blocking::{unless_set, without_secrets};
use super::record::Staged;

const TOPIC: &str = "dtm_marks_v1";
const VERSION: u8 = 1;
/// A transaction's id and an incarnation.
const MARK_BYTES: usize = 24;
/// How long a read may make no progress. Another producer's open transaction holds it up until
/// that has timed out.
const STALL: Duration = Duration::from_secs(45);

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
        let mut value = vec![VERSION];
        for xid in xids {
            value.extend(xid.txn().to_bytes().into_iter().chain(xid.incarnation().to_be_bytes()));
        }
        Staged { value: Some(value), ..self.tombstone(key) }
    }

    pub fn tombstone(&self, key: &str) -> Staged {
        let (topic, key) = (self.topic.clone(), Some(key.into()));
        Staged { topic, partition: Some(0), key, ..Staged::default() }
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
        let consumer = reader(settings)?;
        let mut partition = TopicPartitionList::new();
        // A topic that was made again starts below what is known.
        let start =
            self.known_to.filter(|known| *known <= end).map_or(Offset::Beginning, Offset::Offset);
        partition.add_partition_offset(&self.topic, 0, start)?;
        consumer.assign(&partition)?;
        let (key_start, mut found) = (self.key_start(), HashMap::new());
        let (mut moved, mut failure) = (Instant::now(), None::<KafkaError>);
        while moved.elapsed() < STALL {
            let message = match consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => message,
                Some(Err(error)) if is_denied(&error) => {
                    return Err(format!(
                        "cannot read the topic {:?} ({error}); grant Read on it",
                        self.topic
                    )
                    .into());
                }
                polled => {
                    failure = polled.and_then(Result::err).or(failure);
                    continue;
                }
            };
            if message.offset() >= end {
                found.into_iter().for_each(|(key, xids): (String, Vec<_>)| self.add(&key, &xids));
                self.known_to = Some(end);
                return Ok(());
            }
            moved = Instant::now();
            let key = message.key_view::<str>().and_then(Result::ok);
            match (key.filter(|key| key.starts_with(&key_start)), message.payload()) {
                (Some(key), Some(value)) => drop(found.insert(key.into(), self.decode(value)?)),
                (Some(key), None) => drop(found.remove(key)),
                (None, _) => {}
            }
        }
        let why = failure
            .map_or("another producer's transaction may be open".into(), |it| it.to_string());
        Err(format!("cannot read the topic {:?} to its end: {why}", self.topic).into())
    }

    fn key_start(&self) -> String {
        format!("{}:{}:", self.log, self.store)
    }

    fn decode(&self, value: &[u8]) -> Result<Vec<Xid>, BoxError> {
        let [VERSION, marks @ ..] = value else {
            return Err("a mark is of a later version; upgrade dtm".into());
        };
        let decode = |mark: &[u8]| {
            let (txn, run) = mark.split_at_checked(16).ok_or("a mark is cut short")?;
            let (txn, run) =
                (u128::from_be_bytes(txn.try_into()?), u64::from_be_bytes(run.try_into()?));
            Ok(format!("dtm1:{txn:032x}:{}:{run:016x}:{}", self.log, self.store).parse()?)
        };
        marks.chunks(MARK_BYTES).map(decode).collect()
    }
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
