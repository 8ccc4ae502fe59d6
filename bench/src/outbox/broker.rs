//! A new subject or topic, and its consumer.

use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::consumer::push::OrderedConfig;
use async_nats::jetstream::{self, stream};
use futures::TryStreamExt;
use rdkafka::consumer::{BaseConsumer, Consumer, StreamConsumer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use super::start_of;
use crate::kafka;
use crate::measure::METER;
use crate::works::url;

#[derive(Clone)]
pub struct Broker {
    pub server: Server,
    pub name: String,
}

#[derive(Clone)]
pub enum Server {
    Nats(jetstream::Context),
    Kafka(ClientConfig),
}

impl Broker {
    /// Makes the subject or the topic.
    pub async fn open(work: &str) -> Result<Self> {
        let broker = Self::connect(work, format!("bench{}", std::process::id())).await?;
        broker.make().await?;
        Ok(broker)
    }

    pub async fn connect(work: &str, name: String) -> Result<Self> {
        let server = if work == "outbox-kafka" {
            Server::Kafka(kafka::settings()?)
        } else {
            Server::Nats(jetstream::new(async_nats::connect(url("DTM_BENCH_NATS")?).await?))
        };
        Ok(Self { server, name })
    }

    pub async fn make(&self) -> Result<()> {
        match &self.server {
            Server::Kafka(settings) => kafka::make_topic(settings, &self.name).await?,
            Server::Nats(jetstream) => {
                jetstream.create_stream(stream::Config::from(&*self.name)).await?;
            }
        }
        Ok(())
    }

    /// How many messages it has. Kafka counts the ends of its transactions too.
    pub async fn count(&self) -> Result<u64> {
        Ok(match &self.server {
            Server::Kafka(settings) => {
                let client: BaseConsumer = settings.create()?;
                client.fetch_watermarks(&self.name, 0, Duration::from_secs(10))?.1.try_into()?
            }
            Server::Nats(jetstream) => {
                jetstream.get_stream(&self.name).await?.cached_info().state.messages
            }
        })
    }

    pub async fn consume(self) -> Result<()> {
        match self.server {
            Server::Nats(jetstream) => {
                let config = OrderedConfig {
                    deliver_subject: jetstream.client().new_inbox(),
                    ..Default::default()
                };
                let consumer = jetstream.create_consumer_on_stream(config, &self.name).await?;
                let mut messages = consumer.messages().await?;
                while let Some(message) = messages.try_next().await? {
                    METER.count_elsewhere(start_of(&message.payload)?);
                }
                Ok(())
            }
            Server::Kafka(mut settings) => {
                settings.set("group.id", &self.name).set("enable.auto.commit", "false");
                let (consumer, mut partition) =
                    (settings.create::<StreamConsumer>()?, TopicPartitionList::new());
                partition.add_partition_offset(&self.name, 0, Offset::Beginning)?;
                consumer.assign(&partition)?;
                loop {
                    METER.count_elsewhere(start_of(
                        consumer.recv().await?.payload().unwrap_or_default(),
                    )?);
                }
            }
        }
    }
}
