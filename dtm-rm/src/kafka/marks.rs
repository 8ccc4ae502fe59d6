//! The records in a compacted topic that say what has been published.
//!
//! For a log, each Kafka transaction writes one that lists its dtm transactions. A tombstone removes it
//! once the log has durably finished with them all. For an outbox, each writes one that lists its rows,
//! and that replaces the one before.
//!
//! A reader of committed records waits for every open transaction on the topic, whoever's it is. So marks
//! are first read whether or not they are committed, and again only if it matters.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use dtm_core::{BoxError, LogId, Name, TxnId, Xid};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::record::Staged;
use super::settings::{Context, Settings};
use crate::broker::{OutboxId, RowId};

const TOPIC: &str = "dtm_marks_v1";
const VERSION: u8 = 1;
/// A transaction's id, and an incarnation or the number of a row.
const MARK_BYTES: usize = 24;
/// How long a read may make no progress.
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
    /// The records that may be of aborted transactions, by their offsets.
    unsure: BTreeMap<i64, Unsure>,
    /// All of this store's records below this offset are known.
    pub known_to: Option<i64>,
}

struct Unsure {
    key: String,
    /// Those that are still needed.
    xids: HashSet<Xid>,
}

/// A stretch of the topic. It has both of its ends.
#[derive(Clone, Copy)]
struct Stretch {
    /// `None` for the start of the topic.
    first: Option<i64>,
    last: i64,
    is_committed_only: bool,
}

impl Marks {
    pub fn new(log: LogId, store: Name, prefix: &str) -> Self {
        let (topic, keys, counts) = (topic(prefix), HashMap::new(), HashMap::new());
        Self { log, store, topic, keys, counts, unsure: BTreeMap::new(), known_to: None }
    }

    /// Whether it is sure to be committed. See [`Self::make_sure_of`].
    pub fn has(&self, xid: &Xid) -> bool {
        self.keys.contains_key(xid)
    }

    pub fn list(&self) -> Vec<Xid> {
        let unsure = self.unsure.values().flat_map(|record| &record.xids);
        Vec::from_iter(HashSet::<Xid>::from_iter(self.keys.keys().chain(unsure).copied()))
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
        let xids = HashSet::from_iter(xids.iter().copied());
        let unsure = self.unsure.values().filter(|it| it.xids.is_subset(&xids)).map(|it| &it.key);
        going.into_iter().filter(is_spent).map(|(key, _)| key).chain(unsure).cloned().collect()
    }

    pub fn remove(&mut self, xids: &[Xid]) {
        for key in xids.iter().filter_map(|xid| self.keys.remove(xid)) {
            self.counts.entry(key).and_modify(|count| *count -= 1);
        }
        self.counts.retain(|_, count| *count > 0);
        let xids = HashSet::<&Xid>::from_iter(xids);
        self.unsure.retain(|_, record| {
            record.xids.retain(|xid| !xids.contains(xid));
            !record.xids.is_empty()
        });
    }

    /// Reads the records that are not known yet, up to the offset `end`. It blocks.
    pub fn read_to(&mut self, settings: &Settings, end: i64) -> Result<(), BoxError> {
        let (key_start, mut found) = (self.key_start(), HashMap::new());
        read(settings, &self.topic, Stretch::behind(self.known_to, end), |offset, key, value| {
            match value {
                _ if !key.starts_with(&key_start) => {}
                Some(value) => drop(found.insert(key.to_owned(), (offset, self.decode(value)?))),
                // Even if it was aborted, it shows that the log had finished with that mark.
                None => drop(found.remove(key)),
            }
            Ok(())
        })?;
        let unsure = |(key, (offset, xids))| (offset, Unsure { key, xids });
        self.unsure.extend(found.into_iter().map(unsure));
        self.known_to = Some(end);
        Ok(())
    }

    /// Finds out whether the marks that these may have are committed. It blocks.
    pub fn make_sure_of(
        &mut self,
        settings: &Settings,
        xids: &HashSet<Xid>,
    ) -> Result<(), BoxError> {
        let mut offsets = self.unsure.iter().filter(|(_, it)| !it.xids.is_disjoint(xids));
        let Some((&first, _)) = offsets.next() else { return Ok(()) };
        let last = offsets.next_back().map_or(first, |(offset, _)| *offset);
        let mut committed = HashSet::new();
        let stretch = Stretch { first: Some(first), last, is_committed_only: true };
        read(settings, &self.topic, stretch, |offset, _, _| {
            committed.insert(offset);
            Ok(())
        })?;
        for (offset, record) in Vec::from_iter(self.unsure.extract_if(first..=last, |_, _| true)) {
            if committed.contains(&offset) {
                self.add(&record.key, &Vec::from_iter(record.xids));
            }
        }
        Ok(())
    }

    fn key_start(&self) -> String {
        format!("{}:{}:", self.log, self.store)
    }

    fn decode(&self, value: &[u8]) -> Result<HashSet<Xid>, BoxError> {
        let xid = |(txn, run): (TxnId, u64)| {
            let txn = hex::encode(txn.to_bytes());
            Ok(format!("dtm1:{txn}:{}:{run:016x}:{}", self.log, self.store).parse()?)
        };
        decode(value)?.into_iter().map(xid).collect()
    }
}

impl Stretch {
    /// From behind the offset `known` up to `last`, committed or not.
    fn behind(known: Option<i64>, last: i64) -> Self {
        // A topic that was made again starts below what is known.
        let first = known.filter(|known| *known < last).map(|known| known + 1);
        Self { first, last, is_committed_only: false }
    }
}

pub(super) fn tombstone(topic: &str, key: &str) -> Staged {
    Staged { topic: topic.into(), partition: Some(0), key: Some(key.into()), ..Staged::default() }
}

/// The mark of a batch from `outbox`.
pub(super) fn of_rows(topic: &str, outbox: OutboxId, rows: impl Iterator<Item = RowId>) -> Staged {
    record(topic, &key_of(outbox), rows.map(|row| (row.txn, row.number.cast_unsigned())))
}

/// The rows in the committed marks of `outbox` behind the offset `known`, up to `end`. It blocks.
pub(super) fn read_rows(
    settings: &Settings,
    topic: &str,
    outbox: OutboxId,
    known: Option<i64>,
    end: i64,
) -> Result<Vec<RowId>, BoxError> {
    let (own_key, mut unsure, mut rows) = (key_of(outbox), None::<Stretch>, Vec::new());
    read(settings, topic, Stretch::behind(known, end), |last, key, _| {
        if key == own_key {
            unsure
                .get_or_insert(Stretch { first: Some(last), last, is_committed_only: true })
                .last = last;
        }
        Ok(())
    })?;
    let Some(unsure) = unsure else { return Ok(rows) };
    read(settings, topic, unsure, |_, key, value| {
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

/// Shows `visit` the offset, the key and the value of each record. A committed one must lie at the
/// stretch's end or behind it.
fn read(
    settings: &Settings,
    topic: &str,
    Stretch { first, last, is_committed_only }: Stretch,
    mut visit: impl FnMut(i64, &str, Option<&[u8]>) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let mut settings = settings.clone();
    // The client needs a group's name to be given a partition. It never joins that group.
    (settings.suggest("group.id", TOPIC).config)
        .set(
            "isolation.level",
            if is_committed_only { "read_committed" } else { "read_uncommitted" },
        )
        .set("auto.offset.reset", "earliest")
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        .set("enable.partition.eof", "false")
        .set("fetch.wait.max.ms", "50")
        .set("fetch.queue.backoff.ms", "10");
    let (consumer, mut partition) =
        (settings.create::<BaseConsumer<Context>>()?, TopicPartitionList::new());
    partition.add_partition_offset(topic, 0, first.map_or(Offset::Beginning, Offset::Offset))?;
    consumer.assign(&partition)?;
    let (mut moved, mut failure) = (Instant::now(), None::<KafkaError>);
    while moved.elapsed() < STALL {
        match consumer.poll(Duration::from_millis(100)) {
            Some(Ok(message)) => {
                let key = message.key_view().and_then(Result::ok).unwrap_or_default();
                if message.offset() <= last {
                    visit(message.offset(), key, message.payload())?;
                }
                if message.offset() >= last {
                    return Ok(());
                }
                moved = Instant::now();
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

fn is_denied(error: &KafkaError) -> bool {
    error.rdkafka_error_code() == Some(rdkafka::error::RDKafkaErrorCode::TopicAuthorizationFailed)
}
