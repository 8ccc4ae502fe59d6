//! Consumes from a broker, writes to PostgreSQL and publishes, with each message's effect once.
//!
//! Run it with `cargo run --features servers --example pipeline -- POSTGRES_URL BROKER_URL NAME`, as
//! often as you like. It reads `NAME.in`, adds each message to the table `effects (body text)`, and
//! publishes it to `NAME.out`, or if it keeps failing to `NAME.failed`. Those subjects, topics or queues
//! must exist. It handles 16 messages at once, and those that start with the same word in order.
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
    let argument =
        |place| std::env::args().nth(place).context("usage: pipeline POSTGRES_URL BROKER_URL NAME");
    let (node, url, name) = (Node::new("pipeline"), argument(2)?, argument(3)?);
    let (input, output) = (format!("{name}.in"), format!("{name}.out"));

    let pool =
        sqlx::postgres::PgPoolOptions::new().max_connections(16).connect(&argument(1)?).await?;
    let db = Postgres::declare(&node, "db", pool).await?;
    let consumer = Consumer::new(&node, db.inbox("pipeline"), &format!("{name}.failed"))
        .concurrency(16)
        .key(|message| message.body.split(|byte| *byte == b' ').next().map(Vec::from));
    let write = async |body: &[u8]| {
        let insert =
            sqlx::query("insert into effects (body) values ($1)").bind(str::from_utf8(body)?);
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
            // The others take over this soon after one has died.
            settings
                .set("group.id", &name)
                .set("session.timeout.ms", "6000")
                .set("heartbeat.interval.ms", "500");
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
