//! Kafka as a broker: its checks, and one publisher for each log or outbox that this node publishes for.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Error, LogId, Name, Node, TxnId, Xid};
use parking_lot::Mutex;

use super::admission::{admit, review};
use super::blocking::on_thread;
use super::marks;
use super::marks_topic::MarksTopic;
use super::producer::{Fit, Producer, USUAL_TERM};
use super::publisher::Publisher;
use super::record::Staged;
use super::settings::Settings;
use super::topics::{Asking, Topics};
use crate::PendingMessage;
use crate::broker::answers::{ago, fresh_for_check};
use crate::broker::identity::{Identity, Likeness};
use crate::broker::{Batch, Broker, OutboxId, Resumed, Source, Unanswered};
use crate::staged::Format;

/// With no more publishers than this, none is closed.
const FEW: usize = 4;
/// Otherwise any but that of the node's own log is closed after this long unused.
const IDLE: Duration = Duration::from_secs(60);
/// A large transaction may stay open for as long as it takes at this many bytes a millisecond.
const SLOWEST: usize = 16;

pub(super) struct Cluster {
    store: Name,
    settings: Settings,
    topics: Topics,
    /// The node's own publisher.
    own: PublisherKey,
    has_log: bool,
    is_nameless: bool,
    /// Its one trait is the cluster's id.
    identity: Mutex<Identity>,
    publishers: Mutex<HashMap<PublisherKey, Arc<tokio::sync::Mutex<Publisher>>>>,
    /// The prefixes whose topic of marks has been seen since the last failure.
    marked_prefixes: Mutex<HashSet<String>>,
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
        settings: Settings,
        marks: Option<String>,
    ) -> Result<Self, Error> {
        let topics = Topics::new(&settings).map_err(|error| Error::store(store, error))?;
        // Settings that no ordered producer can have must show now, and not after a vote.
        let fit = Fit { batch_size: topics.batch_size(), term: None };
        Producer::check(&settings, fit).map_err(|error| Error::store(store, error))?;
        let (own, node) =
            (PublisherKey { source: Source::Log(node.log_id()), marks }, NodeRef::of(node));
        let mut publisher = Publisher::new(&settings, own.source, store, own.marks.as_deref());
        publisher.is_new = node.logged_identity(store).is_none();
        let servers =
            ["bootstrap.servers", "metadata.broker.list"].map(|it| settings.config.get(it));
        let mut servers =
            Vec::from_iter(servers.iter().flatten().flat_map(|it| it.split([',', ' '])));
        servers.retain(|server| !server.is_empty());
        servers.sort_unstable();
        Ok(Self {
            store,
            identity: Identity { kind: "Kafka", address: servers.join(","), traits: Vec::new() }
                .into(),
            settings,
            topics,
            publishers: Mutex::new([(own.clone(), Arc::new(publisher.into()))].into()),
            own,
            has_log: node.has_log(),
            is_nameless: node.service().is_empty(),
            marked_prefixes: Mutex::default(),
        })
    }

    /// Runs `work` on a thread of its own, once the publisher is free and its topic of marks is there.
    async fn with_publisher<T: Send + 'static>(
        &self,
        key: PublisherKey,
        work: impl FnOnce(&mut Publisher, Fit) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        if let Some(prefix) =
            key.marks.as_ref().filter(|it| !self.marked_prefixes.lock().contains(*it))
        {
            Box::pin(self.marks_topic(prefix)).await?;
        }
        let mut publisher = self.publisher(key).lock_owned().await;
        let fit = Fit { batch_size: self.topics.batch_size(), term: None };
        let done = on_thread(move || work(&mut publisher, fit)).await;
        done.inspect_err(|_| self.marked_prefixes.lock().clear())
    }

    /// The store that staged a payload may have had another prefix, and may never have reached the cluster.
    async fn marks_topic(&self, prefix: &str) -> Result<MarksTopic, BoxError> {
        let (admin, name) = (self.topics.admin.as_ref(), marks::topic(prefix));
        let topic = MarksTopic::ensure(&self.settings, admin, name).await?;
        self.marked_prefixes.lock().insert(prefix.into());
        Ok(topic)
    }

    fn publisher(&self, key: PublisherKey) -> Arc<tokio::sync::Mutex<Publisher>> {
        let mut publishers = self.publishers.lock();
        let are_few = publishers.len() <= FEW;
        publishers.retain(|other, publisher| {
            let is_idle = Arc::strong_count(publisher) == 1
                && publisher.try_lock().is_ok_and(|it| it.last_used.elapsed() > IDLE);
            are_few || !is_idle || other.source == self.own.source || other.source == key.source
        });
        let new = |key: &PublisherKey| {
            Publisher::new(&self.settings, key.source, self.store, key.marks.as_deref())
        };
        publishers.entry(key).or_insert_with_key(|key| Arc::new(new(key).into())).clone()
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

    async fn publish_by(&self, key: PublisherKey, batch: &Batch<Staged>) -> Result<(), BoxError> {
        let bytes = || batch.letters.iter().map(|letter| letter.message.size()).sum::<usize>();
        let term = batch.is_oversized.then(|| USUAL_TERM + bytes() / SLOWEST);
        // What has been published must not be refused now, as when its topic has gone since.
        if batch.letters.iter().any(|letter| letter.is_repeat) {
            let all = batch.clone();
            let confirm =
                move |it: &mut Publisher, fit| it.confirm_marked(&all, Fit { term, ..fit });
            self.with_publisher(key.clone(), confirm).await?;
        }
        let admitted = admit(&self.topics, batch).await?;
        if admitted.letters.is_empty() {
            return Ok(());
        }
        let sent = admitted.clone();
        let publish = move |it: &mut Publisher, fit| it.publish(&sent, Fit { term, ..fit });
        review(&self.topics, &admitted, self.with_publisher(key, publish).await)
    }
}

impl Broker for Cluster {
    type Message = Staged;
    type Hold = ();

    const FORMAT: u8 = Format::KAFKA.0;
    /// Their mark is then under 50 KB.
    const BATCH: usize = 2_000;
    /// A mark stands for all of a transaction's records.
    const TAKES_WHOLE_UNITS: bool = true;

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
        let id = self.topics.asker.cluster_id().await?;
        self.identity.lock().traits = vec![id];
        let Some(prefix) = &self.own.marks else { return Ok(()) };
        let topic = self.marks_topic(prefix).await?;
        topic.judge()?;
        let open = move |publisher: &mut Publisher, fit| {
            // A client that cannot read the marks must find that out before it writes any.
            publisher.is_new &= !topic.has_zstd();
            publisher.list_marks(fit)
        };
        if self.has_log {
            self.with_publisher(self.own.clone(), open).await?;
        } else {
            let id = format!("{prefix}dtm1-rights");
            self.with_publisher(self.own.clone(), move |it, fit| it.check_right_to(&id, fit))
                .await?;
        }
        Ok(())
    }

    async fn ping(&self) -> Result<(), BoxError> {
        self.topics.asker.ping().await
    }

    async fn check(&self, _: TxnId, records: &[Staged], is_busy: bool) -> Result<(), BoxError> {
        let asking = Asking { since: fresh_for_check(is_busy), is_patient: true };
        for record in records {
            if let Some(why) = self.topics.refusal(record, asking).await.map_err(Unanswered)? {
                return Err(why.into());
            }
        }
        Ok(())
    }

    fn check_from_memory(&self, records: &[Staged]) -> Result<(), BoxError> {
        let refusal = records.iter().find_map(|record| self.topics.known_refusal(record));
        refusal.map_or(Ok(()), |why| Err(why.into()))
    }

    async fn learn(&self, records: &[Staged], fresh: Duration) {
        let asking = Asking { since: ago(fresh), is_patient: false };
        for record in records {
            if self.topics.refusal(record, asking).await.is_err() {
                return;
            }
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
        let resume = move |publisher: &mut Publisher, fit| publisher.resume(outbox, mark, fit);
        self.with_publisher(self.key_for(Source::Outbox(outbox)), resume).await.map(Some)
    }

    async fn publish(&self, batch: &Batch<Staged>) -> Result<(), BoxError> {
        if let Source::Outbox(_) = batch.source {
            return self.publish_by(self.key_for(batch.source), batch).await;
        }
        let marks = batch.letters.first().and_then(|letter| letter.message.marks.clone());
        // The rest goes in the next batch.
        let alike = batch.letters.iter().take_while(|letter| letter.message.marks == marks);
        let alike = batch.with_only(alike.cloned().collect());
        self.publish_by(PublisherKey { source: batch.source, marks }, &alike).await
    }

    fn identity(&self) -> String {
        self.identity.lock().to_string()
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.identity.lock().compare(identity).is_some_and(
            |Likeness { is_elsewhere, shares_a_trait }| {
                shares_a_trait.unwrap_or(!(is_elsewhere && self.is_nameless))
            },
        )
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
            self.with_publisher(key, move |publisher, fit| publisher.remove_marks(&marks, fit))
                .await?;
        }
        Ok(())
    }
}
