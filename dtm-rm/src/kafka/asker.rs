//! Questions to the cluster. However many are asked, they take only a few threads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use dtm_core::BoxError;
use futures::FutureExt;
use futures::future::select_ok;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier};
use rdkafka::client::Client;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::producer::{Producer as _, ThreadedProducer};
use tokio::sync::Semaphore;
use tokio::time::sleep;

use super::blocking::{Detached, on_thread};
use super::settings::{Context, Settings};

const PATIENCE: Duration = Duration::from_secs(4);
const THREADS: usize = 4;
/// How long a ping waits for the usual broker before it also asks others.
const HEAD_START: Duration = Duration::from_millis(100);
/// No topic can have this name, so asking about it makes none.
const NO_TOPIC: &str = "..";

/// It asks for metadata. An admin client would not say why it cannot connect.
pub(super) struct Asker {
    client: Arc<Detached<ThreadedProducer<Context>>>,
    threads: Arc<Semaphore>,
    /// A ping waits for no other question.
    pings: Arc<Semaphore>,
    settings: Settings,
    /// One question at a time goes to each of two brokers, of which at least one is not the usual one.
    witnesses: [Arc<Semaphore>; 2],
}

pub(super) struct Admin {
    client: Arc<Detached<AdminClient<Context>>>,
    threads: Arc<Semaphore>,
}

/// What the cluster says of a topic.
#[derive(Clone, Copy)]
pub(super) struct Described {
    /// How many brokers are up.
    pub brokers: usize,
    pub topic: Result<Shape, RDKafkaErrorCode>,
}

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub partitions: usize,
    /// Of its first partition.
    pub replicas: usize,
}

impl Asker {
    pub fn new(settings: &Settings) -> Result<Self, BoxError> {
        let (threads, pings) = (Semaphore::new(THREADS).into(), Semaphore::new(2).into());
        let (settings, witnesses) =
            (for_questions(settings), [1, 1].map(|it| Semaphore::new(it).into()));
        Ok(Self { client: settings.create().map(Arc::new)?, threads, pings, settings, witnesses })
    }

    /// The client keeps to one broker, whose silence says nothing of the others.
    pub async fn ping(&self) -> Result<(), BoxError> {
        let usual = self.ask(&self.pings, |client| describe(client, NO_TOPIC).map(drop));
        let brokers = self.client.client().context().brokers.lock().clone();
        if brokers.len() < 2 {
            return usual.await;
        }
        let others = brokers.into_iter().zip(&self.witnesses);
        let others = others.map(|(address, thread)| self.ping_at(address, thread).boxed());
        select_ok(others.chain([usual.boxed()])).await.map(drop)
    }

    /// Only a new client can be told which broker to ask.
    async fn ping_at(&self, address: String, thread: &Arc<Semaphore>) -> Result<(), BoxError> {
        sleep(HEAD_START).await;
        let (mut settings, thread) = (self.settings.clone(), thread.clone().acquire_owned().await?);
        settings.config.remove("metadata.broker.list").set("bootstrap.servers", address);
        on_thread(move || {
            let (witness, _thread) = (settings.create::<ThreadedProducer<Context>>()?, thread);
            describe(witness.client(), NO_TOPIC).map(drop)
        })
        .await
    }

    pub async fn cluster_id(&self) -> Result<String, BoxError> {
        let missing = "it gave no cluster id";
        self.ask(&self.threads, move |client| {
            Ok(client.fetch_cluster_id(PATIENCE).ok_or(missing)?)
        })
        .await
    }

    pub async fn describe(&self, topic: &str) -> Result<Described, BoxError> {
        let topic = topic.to_owned();
        self.ask(&self.threads, move |client| describe(client, &topic)).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        threads: &Arc<Semaphore>,
        question: impl FnOnce(&Client<Context>) -> Result<T, BoxError> + Send + 'static,
    ) -> Result<T, BoxError> {
        let (asker, thread) = (self.client.clone(), threads.clone().acquire_owned().await?);
        on_thread(move || (question(asker.client()), thread).0).await
    }
}

impl Admin {
    /// `None` if it could not log in, since rdkafka never asks for an admin client's token.
    pub fn new(settings: &Settings) -> Result<Option<Self>, BoxError> {
        if settings.needs_polling() {
            return Ok(None);
        }
        let mut settings = for_questions(settings);
        // Nothing reads its events, so they would pile up.
        settings.config.set_log_level(RDKafkaLogLevel::Emerg).remove("statistics.interval.ms");
        Ok(Some(Self { client: Arc::new(settings.create()?), threads: Semaphore::new(1).into() }))
    }

    /// It is empty if the user may not ask.
    pub async fn settings_of(&self, topic: &str) -> Result<HashMap<String, String>, BoxError> {
        let options = self.find_controller().await?;
        let topic = [ResourceSpecifier::Topic(topic)];
        let described = self.client.describe_configs(&topic, &options).await?;
        let entries = described.into_iter().flatten().flat_map(|resource| resource.entries);
        Ok(entries.filter_map(|entry| Some((entry.name, entry.value?))).collect())
    }

    /// Gives the cluster's refusal, if there is one.
    pub async fn make(&self, topic: &NewTopic<'_>) -> Result<Option<RDKafkaErrorCode>, BoxError> {
        let options = self.find_controller().await?.request_timeout(Some(PATIENCE * 4));
        let options = options.operation_timeout(Some(PATIENCE * 3));
        let made = self.client.create_topics([topic], &options).await?;
        Ok(made.into_iter().find_map(Result::err).map(|(_, code)| code))
    }

    /// The client sends to the controller that its last metadata named, which may have stopped since.
    async fn find_controller(&self) -> Result<AdminOptions, BoxError> {
        let (admin, thread) = (self.client.clone(), self.threads.clone().acquire_owned().await?);
        on_thread(move || (describe(admin.inner(), NO_TOPIC), thread).0).await?;
        Ok(AdminOptions::new().request_timeout(Some(PATIENCE)))
    }
}

fn for_questions(settings: &Settings) -> Settings {
    let mut settings = settings.clone();
    settings.config.set("enable.idempotence", "false").remove("enable.gapless.guarantee");
    // The client keeps asking the broker that it asked last, until that connection times out.
    settings.suggest("socket.timeout.ms", "5000");
    settings
}

fn describe(client: &Client<Context>, topic: &str) -> Result<Described, BoxError> {
    let (metadata, said) =
        (client.fetch_metadata(Some(topic), PATIENCE), &client.context().last_error);
    let metadata = metadata.map_err(|error| {
        let why = said.lock().clone().unwrap_or(error.to_string());
        format!("{why}; check that the cluster is up, and the client's settings")
    })?;
    said.lock().take();
    let addresses = metadata.brokers().iter().map(|it| match it.host().contains(':') {
        true => format!("[{}]:{}", it.host(), it.port()),
        false => format!("{}:{}", it.host(), it.port()),
    });
    *client.context().brokers.lock() = addresses.collect();
    let topic = metadata.topics().first().ok_or("it did not describe the topic")?;
    let replicas = topic.partitions().first().map_or(0, |first| first.replicas().len());
    let shape = Shape { partitions: topic.partitions().len(), replicas };
    let topic = topic.error().map_or(Ok(shape), |code| Err(code.into()));
    Ok(Described { brokers: metadata.brokers().len(), topic })
}
