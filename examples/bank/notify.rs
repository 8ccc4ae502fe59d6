//! Places that hear of each transfer, inside its transaction.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_nats::jetstream::{self, stream};
use dtm_core::{Node, TxnRef};
use dtm_rm::kafka::{Kafka, Record};
use dtm_rm::rabbitmq::{Message, RabbitMq};
use dtm_rm::{files::Files, nats::Nats, redis::Redis};
use rdkafka::ClientConfig;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;

use crate::clients;

const PATIENCE: Duration = Duration::from_secs(10);

pub enum Listener {
    Nats(Nats),
    Kafka(Kafka),
    RabbitMq(RabbitMq),
    Redis(Redis),
    Files(Files),
}

impl Listener {
    pub async fn open(node: &Node, url: &str) -> Result<Self> {
        Ok(match url.split_once(':') {
            Some(("nats", _)) => {
                let jetstream = jetstream::new(clients::nats(url, Default::default()).await?);
                let (name, subjects) = ("transfers".into(), vec!["transfers.*".into()]);
                let stream = stream::Config { name, subjects, ..Default::default() };
                jetstream.get_or_create_stream(stream).await?;
                Self::Nats(Nats::declare(node, "nats", jetstream).await?)
            }
            Some(("kafka", _)) => {
                let settings = clients::kafka(url);
                let kafka = Kafka::declare(node, "kafka", &settings).await?;
                make_topic(&settings).await?;
                Self::Kafka(kafka)
            }
            Some(("amqp", _)) => {
                let rabbitmq = RabbitMq::declare(node, "rabbitmq", url).await?;
                make_queue(url).await?;
                Self::RabbitMq(rabbitmq)
            }
            Some(("redis", _)) => {
                let client = redis::Client::open(url).ok().context("the URL is malformed")?;
                Self::Redis(
                    Redis::declare(node, "redis", client.get_connection_manager().await?).await?,
                )
            }
            Some(("files", path)) => Self::Files(Files::declare(node, "files", path).await?),
            _ => bail!(
                "the URL is not understood; give nats://…, kafka://…, amqp://…, redis://… or files:PATH"
            ),
        })
    }

    /// A message has the transfer's id as its body, and the account as its subject, key or correlation id.
    pub async fn tell(&self, txn: &TxnRef, account: u32, amount: i64) -> Result<()> {
        let (id, account) = (txn.id().to_string(), account.to_string());
        match self {
            Self::Nats(nats) => nats.publish(txn, &format!("transfers.{account}"), id).await?,
            Self::Kafka(kafka) => {
                kafka.publish(txn, Record::new("transfers", id).key(account)).await?
            }
            Self::RabbitMq(rabbitmq) => {
                let about = lapin::BasicProperties::default().with_correlation_id(account.into());
                rabbitmq.publish(txn, Message::to_queue("transfers", id).properties(about)).await?
            }
            Self::Redis(redis) => redis.stream_add(txn, "transfers", [("id", id)]).await?,
            Self::Files(files) => files.create(txn, id, amount.to_string()).await?,
        }
        Ok(())
    }
}

/// It may exist, or the user may lack the right. The first transfer says if it is missing.
async fn make_topic(settings: &ClientConfig) -> Result<()> {
    let admin: AdminClient<DefaultClientContext> =
        settings.create().ok().context("the URL is malformed")?;
    let topic = NewTopic::new("transfers", 1, TopicReplication::Fixed(-1));
    admin.create_topics([&topic], &AdminOptions::new().request_timeout(Some(PATIENCE))).await?;
    Ok(())
}

/// As [`make_topic`].
async fn make_queue(url: &str) -> Result<()> {
    let connection = lapin::Connection::connect(url, Default::default()).await?;
    let durable = lapin::options::QueueDeclareOptions { durable: true, ..Default::default() };
    let channel = connection.create_channel().await?;
    let _ = channel.queue_declare("transfers".into(), durable, Default::default()).await;
    Ok(())
}
