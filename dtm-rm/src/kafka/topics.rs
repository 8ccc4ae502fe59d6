//! What each topic would refuse.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::{BoxError, Name};
use lru::LruCache;
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use tokio::time::{Instant, sleep};

use super::blocking::{Detached, on_thread, without_secrets};
use super::producer::{Outgoing, Producer};
use super::record::Staged;
use crate::broker::remembered;

const PATIENCE: Duration = Duration::from_secs(5);
/// How long a topic's settings, and the right to write to it, are taken to stay as they are.
const SETTINGS_LAST: Duration = Duration::from_secs(10);
/// The `max.message.bytes` of a broker as it is shipped, and librdkafka's `message.max.bytes`.
const USUAL_MAX_BYTES: usize = 1_048_588;
const CLIENTS_MAX_BYTES: usize = 1_000_000;
/// No topic can have this name, so asking about it makes none.
const NO_TOPIC: &str = "..";

pub(super) struct Topics {
    store: Name,
    admin: Detached<AdminClient<LastError>>,
    /// It asks for metadata, since an admin client does not say why it cannot connect.
    asker: Arc<Detached<BaseProducer<LastError>>>,
    /// It asks for `acks=2`. A broker refuses that only after it has checked the right to write.
    prober: Arc<Mutex<Option<Detached<Producer>>>>,
    settings: ClientConfig,
    known: Mutex<LruCache<String, Topic>>,
    /// The least `max.message.bytes` of any. It limits a whole batch.
    smallest_limit: AtomicUsize,
    has_warned: AtomicBool,
}

#[derive(Clone, Copy)]
pub(super) struct Topic {
    partitions: usize,
    /// When the cluster last said that it exists.
    seen: Instant,
    terms: Terms,
}

#[derive(Clone, Copy)]
struct Terms {
    max_bytes: usize,
    needs_keys: bool,
    /// `None` once they are in doubt.
    read: Option<Instant>,
}

/// How to look a topic up.
#[derive(Clone, Copy)]
pub(super) struct Asking {
    /// An answer that is this recent serves again.
    pub fresh: Duration,
    /// A topic that is missing is given a moment to appear.
    pub is_patient: bool,
}

/// Keeps the client's last word on why it cannot connect.
#[derive(Default)]
pub(super) struct LastError(Mutex<Option<String>>);

impl Topics {
    pub fn new(store: Name, settings: &ClientConfig) -> Result<Self, BoxError> {
        let admin = settings.create_with_context(LastError::default()).map_err(without_secrets)?;
        let mut plain = settings.clone();
        plain.set("enable.idempotence", "false").remove("enable.gapless.guarantee");
        let asker = plain.create_with_context(LastError::default()).map_err(without_secrets)?;
        Ok(Self {
            store,
            admin: Detached::new(admin),
            asker: Arc::new(Detached::new(asker)),
            prober: Arc::default(),
            settings: settings.clone(),
            known: remembered(),
            smallest_limit: AtomicUsize::new(usize::MAX),
            has_warned: AtomicBool::new(false),
        })
    }

    /// The largest batch that every topic so far would take.
    pub fn batch_size(&self) -> usize {
        self.smallest_limit.load(Relaxed).min(CLIENTS_MAX_BYTES)
    }

    pub async fn ping(&self) -> Result<(), BoxError> {
        self.partitions(NO_TOPIC, Duration::from_secs(2)).await.map(drop)
    }

    pub async fn cluster_id(&self) -> Result<String, BoxError> {
        let asker = self.asker.clone();
        on_thread(move || {
            Ok(asker.client().fetch_cluster_id(PATIENCE).ok_or("it gave no cluster id")?)
        })
        .await
    }

    /// Makes a compacted topic, unless it exists. It warns if one that exists would lose records.
    /// True if it is compressed with zstd, which not every client can read.
    pub async fn ensure_for_marks(&self, name: &str) -> Result<bool, BoxError> {
        let topic = NewTopic::new(name, 1, TopicReplication::Fixed(-1))
            .set("cleanup.policy", "compact")
            .set("compression.type", "uncompressed")
            .set("segment.ms", "600000")
            .set("delete.retention.ms", "600000");
        // This comes first, since a question about it could make it with the wrong settings.
        let made = self.admin.create_topics([&topic], &admin_options()).await?;
        let failure = made.into_iter().find_map(Result::err).map(|(_, code)| code);
        if failure.is_some_and(|code| code != RDKafkaErrorCode::TopicAlreadyExists)
            && self.partitions(name, PATIENCE).await?.is_err()
        {
            let why = failure.map(|code| code.to_string()).unwrap_or_default();
            return Err(format!("cannot make the topic {name:?} ({why}); make it with `cleanup.policy=compact`, and grant Read and Write on it").into());
        }
        if failure.is_none() {
            return Ok(false);
        }
        let settings = self.settings_of(name).await?;
        if settings.get("cleanup.policy").is_some_and(|it| it != "compact") {
            tracing::warn!(store = %self.store, "marks expire with their topic's retention, after which a crash can repeat records; give that topic `cleanup.policy=compact`");
        }
        Ok(settings.get("compression.type").is_some_and(|it| it == "zstd"))
    }

    /// What is known of a topic. The inner `Err` is the cluster's refusal.
    pub async fn look_up(
        &self,
        name: &str,
        Asking { fresh, is_patient }: Asking,
    ) -> Result<Result<Topic, String>, BoxError> {
        let known = self.remembered(name);
        if let Some(topic) = known.filter(|topic| topic.seen.elapsed() < fresh) {
            return Ok(Ok(topic));
        }
        let (seen, mut found) = (Instant::now(), self.partitions(name, PATIENCE).await?);
        // A topic that has just been made, perhaps by this very question, takes a moment to be seen.
        for pause in [50, 150, 300] {
            if is_patient
                && found.is_err_and(|code| code != RDKafkaErrorCode::TopicAuthorizationFailed)
            {
                sleep(Duration::from_millis(pause)).await;
                found = self.partitions(name, PATIENCE).await?;
            }
        }
        let terms = match (
            found,
            known.filter(|topic| topic.terms.read.is_some_and(|at| at.elapsed() < SETTINGS_LAST)),
        ) {
            (Err(code), _) => Err(format!("{code}; make it, and grant Write on it")),
            (Ok(_), Some(topic)) => Ok(topic.terms),
            (Ok(_), None) => Box::pin(self.read_terms(name)).await?,
        };
        let topic = terms.map(|terms| Topic { partitions: found.unwrap_or_default(), seen, terms });
        let mut all = self.known.lock();
        match &topic {
            Ok(topic) => all.put(name.into(), *topic),
            Err(_) => all.pop(name),
        };
        Ok(topic.map_err(|why| format!("the topic {name:?} cannot be written to: {why}")))
    }

    /// Has its settings read again at the next look.
    pub fn doubt(&self, name: &str) {
        if let Some(topic) = self.known.lock().peek_mut(name) {
            topic.terms.read = None;
        }
    }

    pub fn remembered(&self, name: &str) -> Option<Topic> {
        self.known.lock().get(name).copied()
    }

    /// Says why `topic`, or the client, would refuse `record`.
    pub fn admit(&self, topic: Option<Topic>, record: &Staged) -> Result<(), String> {
        let clients = self.settings.get("message.max.bytes").and_then(|it| it.parse().ok());
        let topics = topic.map_or(usize::MAX, |topic| topic.terms.max_bytes);
        let (size, clients) = (record.size(), clients.unwrap_or(CLIENTS_MAX_BYTES));
        let lacks =
            |topic: &Topic| record.partition.is_some_and(|it| it as usize >= topic.partitions);
        let why = if size > topics {
            format!(
                "it takes up to {size} bytes, and the topic's `max.message.bytes` allows {topics}"
            )
        } else if size > clients {
            format!(
                "it takes up to {size} bytes, and the client's `message.max.bytes` is {clients}"
            )
        } else if let Some(topic) = topic.filter(lacks) {
            format!("the topic has only {} partitions", topic.partitions)
        } else if topic.is_some_and(|topic| topic.terms.needs_keys) && record.key.is_none() {
            "the topic is compacted; give the record a key".into()
        } else {
            return Ok(());
        };
        Err(format!("a record for {:?} would be refused: {why}", record.topic))
    }

    async fn partitions(
        &self,
        name: &str,
        limit: Duration,
    ) -> Result<Result<usize, RDKafkaErrorCode>, BoxError> {
        let (asker, name) = (self.asker.clone(), name.to_owned());
        on_thread(move || {
            let metadata = asker.client().fetch_metadata(Some(&name), limit);
            asker.poll(if metadata.is_ok() { Duration::ZERO } else { Duration::from_millis(10) });
            asker.context().0.lock().take_if(|_| metadata.is_ok());
            let metadata = metadata.map_err(|error| {
                let said = asker.context().0.lock().clone();
                format!(
                    "{}; check that the cluster is up, and the client's settings",
                    said.unwrap_or(error.to_string())
                )
            })?;
            let topic = metadata.topics().first().ok_or("it did not describe the topic")?;
            Ok(topic.error().map_or(Ok(topic.partitions().len()), |code| Err(code.into())))
        })
        .await
    }

    async fn read_terms(&self, name: &str) -> Result<Result<Terms, String>, BoxError> {
        let read = Some(Instant::now());
        let (settings, may_write) = tokio::try_join!(self.settings_of(name), self.may_write(name))?;
        if !may_write {
            return Ok(Err("the user lacks the right; grant Write on it".into()));
        }
        let max_bytes = settings.get("max.message.bytes").and_then(|it| it.parse().ok());
        if max_bytes.is_none() && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!(store = %self.store, topic = name, "a topic's limits cannot be checked before a vote; grant DescribeConfigs on it");
        }
        let mut max_bytes = max_bytes.unwrap_or(USUAL_MAX_BYTES);
        // The limit holds after the broker's own compression, which makes random bytes longer.
        let compression = settings.get("compression.type").map(String::as_str);
        if !matches!(compression, None | Some("producer" | "uncompressed")) {
            max_bytes = max_bytes.saturating_sub(max_bytes / 100 + 64);
        }
        self.smallest_limit.fetch_min(max_bytes, Relaxed);
        let needs_keys = settings.get("cleanup.policy").is_some_and(|it| it.contains("compact"));
        Ok(Ok(Terms { max_bytes, needs_keys, read }))
    }

    /// It is empty if the user may not ask.
    async fn settings_of(&self, name: &str) -> Result<HashMap<String, String>, BoxError> {
        let described = self
            .admin
            .describe_configs(&[ResourceSpecifier::Topic(name)], &admin_options())
            .await?;
        let entries = described.into_iter().flatten().flat_map(|resource| resource.entries);
        Ok(entries.filter_map(|entry| Some((entry.name, entry.value?))).collect())
    }

    async fn may_write(&self, name: &str) -> Result<bool, BoxError> {
        let (prober, mut settings) = (self.prober.clone(), self.settings.clone());
        settings
            .remove("request.required.acks")
            .remove("retries")
            .remove("enable.gapless.guarantee");
        settings
            .set("acks", "2")
            .set("enable.idempotence", "false")
            .set("message.send.max.retries", "2");
        let headers = vec![("dtm-probe".into(), Vec::new())];
        let record = Staged { topic: name.into(), headers, ..Staged::default() };
        on_thread(move || {
            let mut kept = prober.lock();
            let prober =
                kept.take().map_or_else(|| Producer::new(settings).map(Detached::new), Ok)?;
            let delivery = prober.send(&[Outgoing { record: &record, id: None }])?.pop();
            let code = delivery.and_then(Result::err).and_then(|error| error.rdkafka_error_code());
            // A client remembers a refusal, so after one it is made anew.
            *kept = Some(prober).filter(|_| code == Some(RDKafkaErrorCode::InvalidRequiredAcks));
            Ok(code != Some(RDKafkaErrorCode::TopicAuthorizationFailed))
        })
        .await
    }
}

impl ClientContext for LastError {
    fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.lock() = Some(reason.into());
        }
    }
}

impl ProducerContext for LastError {
    type DeliveryOpaque = ();

    fn delivery(&self, _: &DeliveryResult<'_>, (): ()) {}
}

fn admin_options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE * 2)).operation_timeout(Some(PATIENCE))
}
