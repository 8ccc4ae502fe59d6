//! The three brokers behind one interface.

use std::collections::HashSet;

use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::{self, stream};
use dtm_core::{BoxError, Error, Node, TxnRef};
use dtm_rm::broker::SetAsideMessage;
use dtm_rm::inbox::Consumer;
use dtm_rm::kafka::{self, Kafka, Record};
use dtm_rm::nats::{self, Nats};
use dtm_rm::rabbitmq::{self, Message, RabbitMq};
use futures::StreamExt;
use lapin::options::{BasicConsumeOptions, QueueDeclareOptions};
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer as _};
use rdkafka::error::KafkaError;
use rdkafka::message::Headers;
use rdkafka::{ClientConfig, Message as _, Offset, TopicPartitionList};

use crate::server::as_user;
use crate::{PATIENCE, ms};

#[path = "../../examples/clients.rs"]
pub mod clients;

#[derive(Clone)]
pub enum Store {
    Nats(Nats),
    Kafka(Kafka, ClientConfig),
    RabbitMq(RabbitMq),
}

/// How a test declares its store.
#[derive(Clone, Copy, Default)]
pub struct How {
    pub outbox: Option<u64>,
    pub is_lazy: bool,
}

/// A stream, some topics or some queues, which its methods reach as the administrator.
pub struct Place {
    pub url: String,
    /// Each subject, topic or queue is this, a dot and a word.
    pub name: String,
}

/// A message as a consumer finds it.
#[derive(Clone, Debug, PartialEq)]
pub struct Found {
    pub body: String,
    pub id: String,
    pub headers: Vec<(String, String)>,
}

impl Place {
    pub async fn new(url: &str, words: &[&str]) -> Self {
        Self { url: url.into(), name: format!("app.p{:x}", fastrand::u64(..)) }.with(words).await
    }

    /// Makes it, with these words.
    pub async fn with(self, words: &[&str]) -> Self {
        if self.url.starts_with("nats") {
            let subjects = words.iter().map(|word| self.at(word)).collect();
            let config = stream::Config { name: self.stream(), subjects, ..Default::default() };
            self.jetstream().await.create_stream(config).await.unwrap();
        } else {
            for word in words {
                make(&self.url, &self.at(word)).await;
            }
        }
        self
    }

    /// Makes one more subject, topic or queue.
    pub async fn add(&self, word: &str) {
        if !self.url.starts_with("nats") {
            return make(&self.url, &self.at(word)).await;
        }
        let jetstream = self.jetstream().await;
        let mut config =
            jetstream.get_stream(self.stream()).await.unwrap().cached_info().config.clone();
        config.subjects.push(self.at(word));
        jetstream.update_stream(config).await.unwrap();
    }

    pub fn at(&self, word: &str) -> String {
        format!("{}.{word}", self.name)
    }

    /// The durable consumer `pipeline` of the subject `in`.
    pub async fn make_nats_consumer(&self) {
        self.make_nats_consumer_with("pipeline", ms(2000)).await;
    }

    pub async fn make_nats_consumer_with(&self, name: &str, ack_wait: std::time::Duration) {
        let (durable_name, filter_subject) = (Some(name.into()), self.at("in"));
        let config = pull::Config { durable_name, filter_subject, ack_wait, ..Default::default() };
        self.jetstream().await.create_consumer_on_stream(config, self.stream()).await.unwrap();
    }

    /// All that is there, in its order. From RabbitMQ it takes the messages away.
    pub async fn read(&self, word: &str) -> Vec<Found> {
        match self.url.starts_with("nats") {
            true => self.read_nats(self.at(word)).await,
            false => read(&self.url, &self.at(word)).await,
        }
    }

    /// As [`Self::read`], but only the bodies, and with RabbitMQ's repeats left out.
    pub async fn bodies(&self, word: &str) -> Vec<String> {
        bodies(&self.url, self.read(word).await)
    }

    async fn read_nats(&self, filter_subject: String) -> Vec<Found> {
        let config = pull::Config {
            filter_subject,
            ack_policy: jetstream::consumer::AckPolicy::None,
            ..Default::default()
        };
        let consumer =
            self.jetstream().await.create_consumer_on_stream(config, self.stream()).await.unwrap();
        let count = consumer.cached_info().num_pending as usize;
        let found = consumer.messages().await.unwrap().take(count).map(|message| {
            let message = message.unwrap().message;
            let headers = message.headers.iter().flat_map(|it| it.iter());
            let headers = headers.map(|(name, values)| (name.to_string(), values[0].to_string()));
            Found::new(&message.payload, "Nats-Msg-Id", headers.collect())
        });
        found.collect().await
    }

    pub async fn jetstream(&self) -> jetstream::Context {
        jetstream::new(clients::nats(&self.url, Default::default()).await.unwrap())
    }

    pub fn stream(&self) -> String {
        self.name.replace('.', "_")
    }
}

impl Found {
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(own, _)| own == name).map_or("", |(_, value)| value)
    }

    fn new(body: &[u8], id_header: &str, headers: Vec<(String, String)>) -> Self {
        let mut found = Self { body: text(body), id: String::new(), headers };
        found.id = found.header(id_header).into();
        found
    }
}

impl Store {
    /// As the user `app`.
    pub async fn declare(node: &Node, url: &str, how: How) -> Result<Self, Error> {
        let (url, name) = (&as_user(url, "app"), "broker");
        Ok(if url.starts_with("nats") {
            let eager = async_nats::ConnectOptions::new().reconnect_delay_callback(|_| ms(50));
            let connect = if how.is_lazy { eager.retry_on_initial_connect() } else { eager };
            let context = jetstream::new(clients::nats(url, connect).await.unwrap());
            let options = how.outbox.into_iter().fold(nats::Options::new(), nats::Options::outbox);
            Self::Nats(match how.is_lazy {
                true => Nats::declare_lazy(node, name, context, options).await?,
                false => Nats::declare_with(node, name, context, options).await?,
            })
        } else if url.starts_with("kafka") {
            let settings = clients::kafka(url);
            let options =
                how.outbox.into_iter().fold(kafka::Options::new(), kafka::Options::outbox);
            let store = match how.is_lazy {
                true => Kafka::declare_lazy(node, name, &settings, options).await?,
                false => Kafka::declare_with(node, name, &settings, options).await?,
            };
            Self::Kafka(store, settings)
        } else {
            let options =
                how.outbox.into_iter().fold(rabbitmq::Options::new(), rabbitmq::Options::outbox);
            Self::RabbitMq(match how.is_lazy {
                true => RabbitMq::declare_lazy(node, name, url, options).await?,
                false => RabbitMq::declare_with(node, name, url, options).await?,
            })
        })
    }

    pub async fn publish(
        &self,
        txn: &TxnRef,
        to: &str,
        body: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        match self {
            Self::Nats(store) => store.publish(txn, to, body).await,
            Self::Kafka(store, _) => store.publish(txn, Record::new(to, body)).await,
            Self::RabbitMq(store) => store.publish(txn, Message::to_queue(to, body)).await,
        }
    }

    /// In a transaction of its own.
    pub async fn send(&self, node: &Node, to: &str, body: impl AsRef<[u8]>) -> Result<(), Error> {
        let txn = node.begin().await?;
        self.publish(&txn, to, body).await?;
        txn.commit().await
    }

    pub async fn list_set_aside(&self, place: &Place) -> Vec<SetAsideMessage> {
        let place = &place.at("failed");
        match self {
            Self::Nats(store) => store.list_set_aside(place, 100).await,
            Self::Kafka(store, _) => store.list_set_aside(place, 100).await,
            Self::RabbitMq(store) => store.list_set_aside(place, 100).await,
        }
        .unwrap()
    }

    pub async fn replay_all(&self, place: &Place) -> usize {
        let place = &place.at("failed");
        match self {
            Self::Nats(store) => store.replay_all(place).await,
            Self::Kafka(store, _) => store.replay_all(place).await,
            Self::RabbitMq(store) => store.replay_all(place).await,
        }
        .unwrap()
    }

    /// Handles the bodies of the place's `in`.
    pub async fn consume<F>(
        &self,
        consumer: &Consumer,
        place: &Place,
        handler: impl Fn(String) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        match self {
            Self::Nats(store) => {
                let source: PullConsumer = store
                    .context()
                    .get_consumer_from_stream("pipeline", place.stream())
                    .await
                    .unwrap();
                store.consume(consumer, &source, |message| handler(text(&message.payload))).await
            }
            Self::Kafka(store, settings) => {
                let mut settings = settings.clone();
                settings.set("group.id", &place.name).set("heartbeat.interval.ms", "200");
                let handler = |message: rdkafka::message::OwnedMessage| {
                    handler(text(message.payload().unwrap()))
                };
                store.consume(consumer, &settings, &[&place.at("in")], handler).await
            }
            Self::RabbitMq(store) => {
                store.consume(consumer, &place.at("in"), |it| handler(text(&it.body))).await
            }
        }
    }
}

/// Makes a topic or a durable queue.
pub async fn make(url: &str, name: &str) {
    if url.starts_with("kafka") {
        return make_topic(url, NewTopic::new(name, 1, TopicReplication::Fixed(1))).await;
    }
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    let (_connection, channel) = channel(url).await;
    channel.queue_declare(name.into(), durable, Default::default()).await.unwrap();
}

pub async fn make_topic(url: &str, topic: NewTopic<'_>) {
    let admin: AdminClient<DefaultClientContext> = clients::kafka(url).create().unwrap();
    let options = AdminOptions::new().operation_timeout(Some(PATIENCE));
    admin.create_topics([&topic], &options).await.unwrap().remove(0).unwrap();
}

pub async fn channel(url: &str) -> (lapin::Connection, lapin::Channel) {
    let connection = lapin::Connection::connect(url, Default::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    (connection, channel)
}

/// What is committed in a topic's first partition, or all that a queue has, which it takes away.
pub async fn read(url: &str, name: &str) -> Vec<Found> {
    match url.starts_with("kafka") {
        true => read_partition(url, name, 0).await,
        false => read_queue(url, name).await,
    }
}

pub fn bodies(url: &str, mut found: Vec<Found>) -> Vec<String> {
    let mut ids = HashSet::new();
    found.retain(|it| !url.starts_with("amqp") || ids.insert(it.id.clone()));
    found.into_iter().map(|it| it.body).collect()
}

/// Each record's key counts as its header `key`.
pub async fn read_partition(url: &str, topic: &str, partition: i32) -> Vec<Found> {
    let (mut settings, mut assigned) = (clients::kafka(url), TopicPartitionList::new());
    settings
        .set("group.id", "test")
        .set("enable.partition.eof", "true")
        .set("fetch.wait.max.ms", "10");
    assigned.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
    let read = move || {
        let consumer: BaseConsumer = settings.set("enable.auto.commit", "false").create().unwrap();
        consumer.assign(&assigned).unwrap();
        let (mut found, start) = (Vec::new(), std::time::Instant::now());
        loop {
            assert!(start.elapsed() < PATIENCE, "the topic cannot be read to its end");
            match consumer.poll(ms(100)) {
                Some(Err(KafkaError::PartitionEOF(_))) => return found,
                Some(Ok(record)) => {
                    let headers = record.headers().into_iter().flat_map(Headers::iter);
                    let headers =
                        headers.map(|it| (it.key.into(), text(it.value.unwrap_or_default())));
                    let headers = headers.chain(record.key().map(|key| ("key".into(), text(key))));
                    found.push(Found::new(
                        record.payload().unwrap_or_default(),
                        "dtm-id",
                        headers.collect(),
                    ));
                }
                _ => {}
            }
        }
    };
    tokio::task::spawn_blocking(read).await.unwrap()
}

async fn read_queue(url: &str, queue: &str) -> Vec<Found> {
    let (connection, channel) = channel(url).await;
    let passive = QueueDeclareOptions { passive: true, ..Default::default() };
    let count = channel
        .queue_declare(queue.into(), passive, Default::default())
        .await
        .unwrap()
        .message_count();
    let options = BasicConsumeOptions::default();
    let mut deliveries =
        channel.basic_consume(queue.into(), "".into(), options, Default::default()).await.unwrap();
    let found = deliveries.by_ref().take(count as usize).then(|delivery| async move {
        let lapin::message::Delivery { data, properties, acker, .. } = delivery.unwrap();
        // A quorum queue stops at 2,000 that are not acknowledged.
        acker.ack(Default::default()).await.unwrap();
        let headers = properties.headers().iter().flatten();
        let headers = headers.filter_map(|(name, value)| {
            Some((name.to_string(), value.as_long_string()?.to_string()))
        });
        let id = properties.message_id().iter().map(|id| ("id".into(), id.to_string()));
        Found::new(&data, "id", headers.chain(id).collect())
    });
    let found = found.collect().await;
    // To drop the consumer first would send a cancellation, which lapin races with the closing.
    channel.close(200, "".into()).await.unwrap();
    connection.close(200, "".into()).await.unwrap();
    found
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
