//! Kafka as a broker: its checks, and one publisher for each log or outbox that this node publishes for.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, LogId, Name, Node, TxnId, Xid};
use parking_lot::Mutex;
use rdkafka::ClientConfig;

use super::blocking::{Detached, base_settings, on_thread};
use super::marks;
use super::producer::Producer;
use super::publisher::Publisher;
use super::record::Staged;
use super::topics::{Asking, Topic, Topics};
use crate::PendingMessage;
use crate::broker::{Batch, Broker, FRESH_CHECK, OutboxId, Resumed, Source, Unanswered};
use crate::staged::Format;

/// The identity of a store that was declared before its cluster had ever been reached.
const UNKNOWN: &str = "Kafka";
/// A topic that was seen within this time is published to without another question.
const FRESH_TOPIC: Duration = Duration::from_secs(1);
/// With no more publishers than this, none is closed.
const FEW: usize = 4;
/// Otherwise any but that of the node's own log is closed after this long unused.
const IDLE: Duration = Duration::from_secs(60);

pub(super) struct Cluster {
    store: Name,
    settings: ClientConfig,
    topics: Topics,
    /// The node's own publisher.
    own: PublisherKey,
    has_log: bool,
    /// What the log knows the store by, if it has had it before.
    logged: Option<String>,
    /// The identity that the node was given, and the one that the cluster has turned out to have.
    declared: OnceLock<String>,
    found: OnceLock<String>,
    publishers: Mutex<HashMap<PublisherKey, Arc<Mutex<Publisher>>>>,
    /// The prefixes other than its own whose topic of marks is known to exist.
    other_prefixes: Mutex<HashSet<String>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct PublisherKey {
    source: Source,
    /// The prefix of its marks, if it has any.
    marks: Option<String>,
}

impl Cluster {
    pub fn new(
        node: &Node,
        store: Name,
        settings: &ClientConfig,
        marks: Option<String>,
    ) -> Result<Self, Error> {
        let settings = base_settings(settings);
        let topics = Topics::new(store, &settings).map_err(|error| Error::store(store, error))?;
        // Settings that no ordered producer can have must show now, and not after a vote.
        let trial = Producer::ordered(&settings, None, topics.batch_size());
        drop(Detached::new(trial.map_err(|error| Error::store(store, error))?));
        let (own, node) =
            (PublisherKey { source: Source::Log(node.log_id()), marks }, NodeRef::of(node));
        let (has_log, logged) = (node.has_log(), node.logged_identity(store));
        let mut publisher = Publisher::new(&settings, own.source, store, own.marks.as_deref());
        publisher.is_new = logged.is_none();
        let publishers = Mutex::new([(own.clone(), Arc::new(Mutex::new(publisher)))].into());
        let (declared, found, other_prefixes) = Default::default();
        Ok(Self {
            store,
            settings,
            topics,
            own,
            has_log,
            logged,
            declared,
            found,
            publishers,
            other_prefixes,
        })
    }

    /// Runs `work` on a thread of its own, once the publisher is free.
    async fn with_publisher<T: Send + 'static>(
        &self,
        key: PublisherKey,
        work: impl FnOnce(&mut Publisher, usize) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let (publisher, batch_size) = (self.publisher(key), self.topics.batch_size());
        on_thread(move || work(&mut publisher.lock(), batch_size)).await
    }

    fn publisher(&self, key: PublisherKey) -> Arc<Mutex<Publisher>> {
        let mut publishers = self.publishers.lock();
        let are_few = publishers.len() <= FEW;
        publishers.retain(|other, publisher| {
            let is_idle =
                Arc::strong_count(publisher) == 1 && publisher.lock().last_used.elapsed() > IDLE;
            are_few || !is_idle || other.source == self.own.source || other.source == key.source
        });
        let new = |key: &PublisherKey| {
            Publisher::new(&self.settings, key.source, self.store, key.marks.as_deref())
        };
        publishers.entry(key).or_insert_with_key(|key| Arc::new(Mutex::new(new(key)))).clone()
    }

    fn key_for(&self, source: Source) -> PublisherKey {
        PublisherKey { source, marks: self.own.marks.clone() }
    }

    /// The publishers in which `log` may have marks.
    fn marking_publishers(&self, log: LogId) -> Vec<PublisherKey> {
        let source = Source::Log(log);
        self.publisher(self.key_for(source));
        let publishers = self.publishers.lock();
        publishers
            .keys()
            .filter(|key| key.source == source && key.marks.is_some())
            .cloned()
            .collect()
    }

    /// Makes the topic of marks that a payload names. The store that staged it may have had other
    /// options than this one, and may never have reached the cluster.
    async fn ensure_marks_of(&self, prefix: &str) -> Result<(), BoxError> {
        if self.own.marks.as_deref() != Some(prefix) && !self.other_prefixes.lock().contains(prefix)
        {
            self.topics.ensure_for_marks(&marks::topic(prefix)).await?;
            self.other_prefixes.lock().insert(prefix.into());
        }
        Ok(())
    }

    /// Why a topic would refuse `record`, if it would. `seen` has this check's earlier answers.
    async fn refusal(
        &self,
        record: &Staged,
        asking: Asking,
        seen: &mut HashMap<String, Result<Topic, String>>,
    ) -> Result<Option<String>, BoxError> {
        if !seen.contains_key(&record.topic) {
            seen.insert(record.topic.clone(), self.topics.look_up(&record.topic, asking).await?);
        }
        let topic = seen[&record.topic].clone();
        Ok(topic.and_then(|topic| self.topics.admit(Some(topic), record)).err())
    }

    async fn publish_by(&self, key: PublisherKey, batch: &Batch<Staged>) -> Result<(), BoxError> {
        let batch = self.admit(batch).await?;
        if batch.letters.is_empty() {
            return Ok(());
        }
        self.with_publisher(key, move |publisher, size| publisher.publish(&batch, size)).await
    }

    /// The part of `batch` that may go. A record that cannot would spoil the transaction for all, so
    /// it is refused here, and those behind it in its lane are left for later.
    async fn admit(&self, batch: &Batch<Staged>) -> Result<Batch<Staged>, BoxError> {
        let (mut admitted, mut held, mut seen) = (Vec::new(), HashSet::new(), HashMap::new());
        // A pause would hold up all of an outbox, which tries again soon anyway.
        let asking =
            Asking { fresh: FRESH_TOPIC, is_patient: matches!(batch.source, Source::Log(_)) };
        for unit in batch.units() {
            let lanes = || unit.iter().map(|letter| letter.lane());
            let mut may_go = held.is_empty() || !lanes().any(|lane| held.contains(lane));
            for letter in unit {
                if may_go
                    && let Some(why) = self.refusal(&letter.message, asking, &mut seen).await?
                {
                    letter.refuse(why);
                    may_go = false;
                }
            }
            match may_go {
                true => admitted.extend_from_slice(unit),
                false => held.extend(lanes()),
            }
        }
        Ok(batch.with_only(admitted))
    }
}

impl Broker for Cluster {
    type Message = Staged;
    type Hold = ();

    const FORMAT: u8 = Format::KAFKA.0;
    /// Their mark is then under 50 KB.
    const BATCH: usize = 2_000;

    fn lane(record: &Staged) -> Vec<u8> {
        record.topic.as_bytes().into()
    }

    fn key(record: &Staged) -> Vec<u8> {
        let place = match (record.partition, &record.key) {
            (Some(partition), _) => format!("#{partition}").into_bytes(),
            (None, Some(key)) => [b"=", &key[..]].concat(),
            (None, None) => Vec::new(),
        };
        [record.topic.as_bytes(), &place].concat()
    }

    fn show(record: &Staged) -> PendingMessage {
        record.to_pending()
    }

    async fn inspect(&self) -> Result<(), BoxError> {
        let found = format!("Kafka cluster {}", self.topics.cluster_id().await?);
        if let Some(declared) =
            self.declared.get().filter(|it| ![UNKNOWN, &found].contains(&it.as_str()))
        {
            return Err(format!("it is the {found}, and the log's is the {declared}; point the store back, or declare it without an outbox once").into());
        }
        let _ = self.found.set(found);
        if let Some(prefix) = &self.own.marks {
            let needs_zstd = self.topics.ensure_for_marks(&marks::topic(prefix)).await?;
            let open = move |publisher: &mut Publisher, batch_size| {
                // A client that cannot read the marks must find that out before it writes any.
                publisher.is_new &= !needs_zstd;
                publisher.list_marks(batch_size)
            };
            if self.has_log {
                self.with_publisher(self.own.clone(), open).await?;
            }
        }
        Ok(())
    }

    async fn ping(&self) -> Result<(), BoxError> {
        self.topics.ping().await
    }

    async fn check(&self, _: TxnId, records: &[Staged], is_busy: bool) -> Result<(), BoxError> {
        let fresh = if is_busy { FRESH_CHECK } else { Duration::ZERO };
        let (asking, mut seen) = (Asking { fresh, is_patient: true }, HashMap::new());
        for record in records {
            if let Some(why) = self.refusal(record, asking, &mut seen).await.map_err(Unanswered)? {
                return Err(why.into());
            }
        }
        Ok(())
    }

    fn check_from_memory(&self, records: &[Staged]) -> Result<(), BoxError> {
        Ok(records
            .iter()
            .try_for_each(|it| self.topics.admit(self.topics.remembered(&it.topic), it))?)
    }

    async fn learn(&self, records: &[Staged], fresh: Duration) {
        for topic in HashSet::<&str>::from_iter(records.iter().map(|record| &*record.topic)) {
            if fresh.is_zero() {
                self.topics.doubt(topic);
            }
            let _ = self.topics.look_up(topic, Asking { fresh, is_patient: false }).await;
        }
    }

    async fn resume(
        &self,
        outbox: OutboxId,
        mark: Option<i64>,
    ) -> Result<Option<Resumed>, BoxError> {
        if self.own.marks.is_none() {
            return Ok(None);
        }
        let resume = move |publisher: &mut Publisher, size| publisher.resume(outbox, mark, size);
        self.with_publisher(self.key_for(Source::Outbox(outbox)), resume).await.map(Some)
    }

    async fn publish(&self, batch: &Batch<Staged>) -> Result<(), BoxError> {
        if let Source::Outbox(_) = batch.source {
            return self.publish_by(self.key_for(batch.source), batch).await;
        }
        let marks = batch.letters.first().and_then(|letter| letter.message.marks.clone());
        if let Some(prefix) = &marks {
            self.ensure_marks_of(prefix).await?;
        }
        // The rest goes in the next batch.
        let alike = batch.letters.iter().take_while(|letter| letter.message.marks == marks);
        let mut letters = Vec::from_iter(alike.cloned());
        let key = PublisherKey { source: batch.source, marks };
        // What has been published must not be refused now, as when its topic has gone since.
        if letters.iter().any(|letter| letter.is_repeat) {
            let marked = self.with_publisher(key.clone(), Publisher::list_marks).await?;
            let marked = HashSet::<Xid>::from_iter(marked);
            letters
                .extract_if(.., |it| it.xid().is_some_and(|xid| marked.contains(&xid)))
                .for_each(|it| it.confirm());
        }
        self.publish_by(key, &batch.with_only(letters)).await
    }

    fn identity(&self) -> String {
        let best = self.found.get().or(self.logged.as_ref().filter(|it| it.starts_with(UNKNOWN)));
        self.declared.get_or_init(|| best.map_or(UNKNOWN.into(), Clone::clone)).clone()
    }

    fn had_identity(&self, identity: &str) -> bool {
        identity == UNKNOWN || self.found.get().is_some_and(|found| found == identity)
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let mut all = Vec::new();
        for key in self.marking_publishers(log) {
            all.extend(self.with_publisher(key, Publisher::list_marks).await?);
        }
        Ok(all)
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        for key in marks.first().map(|xid| self.marking_publishers(xid.log())).unwrap_or_default() {
            let marks = marks.to_vec();
            self.with_publisher(key, move |publisher, size| publisher.remove_marks(&marks, size))
                .await?;
        }
        Ok(())
    }
}
