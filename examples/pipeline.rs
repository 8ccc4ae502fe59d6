//! Consumes from a broker, writes to PostgreSQL and publishes, with each message's effect once.
//!
//! Run it with `cargo run --features servers --example pipeline -- LOG POSTGRES_URL BROKER_URL NAME`.
//! It reads `NAME.in`, adds each message to the table `effects (body text)`, and publishes it to
//! `NAME.out`, or after five failures to `NAME.failed`. Those subjects, topics or queues must exist.
//! NATS also needs a durable pull consumer `pipeline` of `NAME.in`, on a stream `NAME` with `_` for `.`.

mod clients;

use anyhow::{Context, Result, bail};
use dtm_core::{Node, current};
use dtm_rm::inbox::Consumer;
use dtm_rm::kafka::{Kafka, Record};
use dtm_rm::nats::Nats;
use dtm_rm::postgres::Postgres;
use dtm_rm::rabbitmq::{Message, RabbitMq};
use rdkafka::Message as _;

#[tokio::main]
async fn main() -> Result<()> {
    let argument = |place| {
        std::env::args().nth(place).context("usage: pipeline LOG POSTGRES_URL BROKER_URL NAME")
    };
    let (node, url, name) = (Node::open(argument(1)?).await?, argument(3)?, argument(4)?);
    let (input, output) = (format!("{name}.in"), format!("{name}.out"));

    let db = Postgres::declare(&node, "db", sqlx::PgPool::connect(&argument(2)?).await?).await?;
    let inbox = db.inbox("pipeline");
    inbox.create_table().await?;
    let consumer = Consumer::new(&node, inbox, &format!("{name}.failed"));
    let write = async |body: &[u8]| {
        let insert = sqlx::query("insert into effects values ($1)").bind(str::from_utf8(body)?);
        anyhow::Ok(insert.execute(&db).await?)
    };

    let consumed = match url.split_once(':') {
        Some(("nats", _)) => {
            let jetstream =
                async_nats::jetstream::new(clients::nats(&url, Default::default()).await?);
            let source =
                jetstream.get_consumer_from_stream("pipeline", name.replace('.', "_")).await?;
            let nats = Nats::declare(&node, "broker", jetstream).await?;
            let handler = async |message: async_nats::Message| {
                write(&message.payload).await?;
                anyhow::Ok(nats.publish(&current()?, &output, &message.payload).await?)
            };
            nats.consume(&consumer, &source, handler).await
        }
        Some(("kafka", _)) => {
            let mut settings = clients::kafka(&url);
            let kafka = Kafka::declare(&node, "broker", &settings).await?;
            // With an id of its own, it gets its partitions back at once after a restart.
            settings.set("group.id", &name).set("group.instance.id", node.log_id().to_string());
            let handler = async |message: rdkafka::message::OwnedMessage| {
                let body = message.payload().unwrap_or_default();
                write(body).await?;
                anyhow::Ok(kafka.publish(&current()?, Record::new(&output, body)).await?)
            };
            kafka.consume(&consumer, &settings, &[&input], handler).await
        }
        Some(("amqp", _)) => {
            let rabbitmq = RabbitMq::declare(&node, "broker", &url).await?;
            let handler = async |message: dtm_rm::rabbitmq::Received| {
                write(&message.body).await?;
                anyhow::Ok(
                    rabbitmq
                        .publish(&current()?, Message::to_queue(&output, &message.body))
                        .await?,
                )
            };
            rabbitmq.consume(&consumer, &input, handler).await
        }
        _ => bail!("the broker's URL is not understood; give nats://…, kafka://… or amqp://…"),
    };
    // This lets the outbox drain.
    node.shutdown().await;
    Ok(consumed?)
}
