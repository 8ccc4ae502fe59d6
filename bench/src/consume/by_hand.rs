//! A consumer with no manager, as a careful team would write it: one record at a time, an inbox table
//! in the handler's transaction, and the offset stored after the commit.

use anyhow::Result;
use rdkafka::consumer::{Consumer, StreamConsumer};
use rdkafka::{ClientConfig, Message};
use sqlx::{Connection, Executor, PgPool, query};

use super::Handler;

const INBOX: &str = "create table if not exists inbox \
    (id text primary key, seen timestamptz not null default now())";
const MARK: &str = "insert into inbox (id) values ($1) on conflict do nothing";

pub async fn consume(
    pool: PgPool,
    mut settings: ClientConfig,
    topic: &str,
    handler: Handler,
) -> Result<()> {
    let mut connection = pool.acquire().await?;
    connection.execute(INBOX).await?;
    settings.set("auto.offset.reset", "earliest").set("enable.auto.offset.store", "false");
    let consumer: StreamConsumer = settings.create()?;
    consumer.subscribe(&[topic])?;
    loop {
        let record = consumer.recv().await?;
        let id = format!("{topic}/{}/{}", record.partition(), record.offset());
        let mut txn = connection.begin().await?;
        if query(MARK).bind(id).execute(&mut *txn).await?.rows_affected() == 1 {
            handler.handle(&record, &mut *txn).await;
        }
        txn.commit().await?;
        consumer.store_offset_from_message(&record)?;
    }
}
