//! An outbox as a careful team would write it: an insert in the same transaction, and a relay that
//! `NOTIFY` wakes and that publishes in batches.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use rdkafka::producer::{FutureProducer, FutureRecord};
use sqlx::postgres::PgListener;
use sqlx::{Connection, Executor, PgConnection, query, query_as};

use super::broker::{Broker, Server};
use super::next_body;
use crate::measure::{Case, measure};
use crate::works::{UPDATE, pool, urls};

const TABLE: &str = "drop table if exists outbox; \
    create table outbox (id bigint generated always as identity primary key, body bytea not null)";
const INSERT: &str = "insert into outbox (body) values ($1) returning pg_notify('outbox', '')";
const TAKE: &str = "delete from outbox where id = any(array(select id from outbox order by id limit 1000)) \
    returning id, body";

pub async fn run(case: &Case, broker: Broker) -> Result<()> {
    let [url, _] = urls()?;
    let pool = pool(&url, case.clients)?;
    pool.execute(TABLE).await?;
    let mut listener = PgListener::connect(&url).await?;
    listener.listen("outbox").await?;
    let relay = relay(listener, PgConnection::connect(&url).await?, broker.clone());
    let clients = measure(case, |row, mut lap| {
        let pool = pool.clone();
        broker.consume_once(&lap);
        async move {
            loop {
                let (body, mut txn) = (next_body(&mut lap).await, pool.begin().await?);
                query(UPDATE).bind(row).execute(&mut *txn).await?;
                query(INSERT).bind(body).execute(&mut *txn).await?;
                txn.commit().await?;
            }
        }
    });
    tokio::select! {
        ended = clients => ended,
        ended = tokio::spawn(relay) => ended?,
    }
}

/// Its deletes need not be durable, since a repeat is dropped by its id.
async fn relay(
    mut listener: PgListener,
    mut connection: PgConnection,
    broker: Broker,
) -> Result<()> {
    connection.execute("set synchronous_commit = off").await?;
    let producer: Option<FutureProducer> = match broker.server.clone() {
        Server::Kafka(mut settings) => {
            Some(settings.set("enable.idempotence", "true").set("linger.ms", "1").create()?)
        }
        Server::Nats(_) => None,
    };
    loop {
        while listener.next_buffered().is_some() {}
        let mut txn = connection.begin().await?;
        let mut rows: Vec<(i64, Vec<u8>)> = query_as(TAKE).fetch_all(&mut *txn).await?;
        rows.sort();
        if let Server::Nats(jetstream) = &broker.server {
            let mut acks = Vec::new();
            for (id, body) in &rows {
                let mut headers = async_nats::HeaderMap::new();
                headers.insert("Nats-Msg-Id", id.to_string());
                acks.push(
                    jetstream
                        .publish_with_headers(broker.name.clone(), headers, body.clone().into())
                        .await?
                        .into_future(),
                );
            }
            try_join_all(acks).await?;
        } else {
            let producer = producer.as_ref().context("Kafka has a producer")?;
            let sends = rows.iter().map(|(_, body)| {
                producer.send(FutureRecord::<(), _>::to(&broker.name).payload(body), Duration::ZERO)
            });
            try_join_all(sends).await.map_err(|(error, _)| error)?;
        }
        txn.commit().await?;
        if rows.len() < 1_000 {
            listener.recv().await?;
            // This reads the other notifications that have arrived, which the next round serves too.
            listener.execute("").await?;
        }
    }
}
