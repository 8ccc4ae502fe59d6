//! dtm's consumer, with the default options.

use anyhow::Result;
use dtm_core::Node;
use dtm_rm::inbox::Consumer;
use dtm_rm::kafka::Kafka;
use dtm_rm::postgres::Postgres;
use rdkafka::ClientConfig;
use rdkafka::message::OwnedMessage;
use sqlx::PgPool;

use super::Handler;
use crate::kafka;

const FAILED: &str = "failed";

pub async fn consume(
    pool: PgPool,
    settings: ClientConfig,
    topic: &str,
    handler: Handler,
    concurrency: usize,
) -> Result<()> {
    let (node, server) = (Node::new(topic), kafka::settings()?);
    kafka::make_topic(&server, FAILED).await?;
    let db = Postgres::declare(&node, "db", pool).await?;
    let broker = Kafka::declare(&node, "broker", &server).await?;
    let inbox = db.inbox(topic);
    inbox.create_table().await?;
    let consumer = Consumer::new(&node, inbox, FAILED).concurrency(concurrency);
    let (db, handler) = (&db, &handler);
    let handle = |record: OwnedMessage| async move {
        handler.handle(&record, db).await;
        anyhow::Ok(())
    };
    Ok(broker.consume(&consumer, &settings, &[topic], handle).await?)
}
