//! An outbox with no manager: an insert in the same transaction, and a relay that publishes in batches.
//!
//! `by-hand` is as a careful team would write it. `NOTIFY` wakes its relay, which publishes at least
//! once. `limit` is the least that dtm could do. It names its transaction, wakes its relay within the
//! process, and publishes to Kafka in transactions. It has no lanes, no lease and no marks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream;
use futures::future::try_join_all;
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use sqlx::postgres::PgListener;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, PgPool, query, query_as};
use tokio::sync::Notify;
use tokio::task::block_in_place;

use super::broker::{Broker, Server};
use crate::measure::{Case, keep_running};
use crate::works::{UPDATE, pool, urls};

const BATCH: usize = 1_000;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct ByHand {
    pool: PgPool,
    insert: Arc<str>,
    /// Only `limit` has one.
    waker: Option<Arc<Notify>>,
}

enum Alarm {
    Listener(PgListener),
    Waker(Arc<Notify>),
}

enum Publisher {
    Nats(Box<jetstream::Context>),
    Kafka { producer: FutureProducer, is_transactional: bool },
}

impl ByHand {
    /// Its table and its channel are named as its subject or topic is.
    pub async fn start(case: &Case, broker: Broker) -> Result<Self> {
        let ([url, _], name) = (urls()?, &broker.name);
        let (pool, waker) =
            (pool(&url, case.clients)?, (case.system == "limit").then(Arc::default));
        let columns = "id bigint generated always as identity primary key, body bytea not null";
        pool.execute(AssertSqlSafe(format!("create table {name} ({columns})"))).await?;
        let mut insert = format!("insert into {name} (body) values ($1)");
        let alarm = match waker.clone() {
            Some(waker) => Alarm::Waker(waker),
            None => {
                insert += &format!(" returning pg_notify('{name}', '')");
                let mut listener = PgListener::connect(&url).await?;
                listener.listen(name).await?;
                Alarm::Listener(listener)
            }
        };
        let publisher = Publisher::open(&broker, waker.is_some())?;
        let connection = PgConnection::connect(&url).await?;
        keep_running("the relay", async move {
            relay(alarm, connection, publisher, &broker.name).await
        });
        Ok(Self { pool, insert: insert.into(), waker })
    }

    /// As [`Replica::write`](super::Replica::write).
    pub async fn write(&self, row: i32, body: &[u8]) -> Result<Instant> {
        let named = || format!("BEGIN; SET LOCAL application_name = '{:063}'", fastrand::u128(..));
        let mut txn = match self.waker {
            Some(_) => self.pool.begin_with(AssertSqlSafe(named())).await?,
            None => self.pool.begin().await?,
        };
        query(UPDATE).bind(row).execute(&mut *txn).await?;
        let updated = Instant::now();
        query(AssertSqlSafe(self.insert.clone())).bind(body).execute(&mut *txn).await?;
        txn.commit().await?;
        self.waker.iter().for_each(|waker| waker.notify_one());
        Ok(updated)
    }
}

/// Its deletes need not be durable, since a repeat is dropped by its id.
async fn relay(
    mut alarm: Alarm,
    mut connection: PgConnection,
    publisher: Publisher,
    name: &str,
) -> Result<()> {
    connection.execute("set synchronous_commit = off").await?;
    let first = format!("array(select id from {name} order by id limit {BATCH})");
    let take =
        Arc::<str>::from(format!("delete from {name} where id = any({first}) returning id, body"));
    loop {
        if let Alarm::Listener(listener) = &mut alarm {
            while listener.next_buffered().is_some() {}
        }
        let mut txn = connection.begin().await?;
        let mut rows: Vec<(i64, Vec<u8>)> =
            query_as(AssertSqlSafe(take.clone())).fetch_all(&mut *txn).await?;
        rows.sort();
        publisher.publish(name, &rows).await?;
        txn.commit().await?;
        match &mut alarm {
            _ if rows.len() == BATCH => {}
            Alarm::Waker(waker) => waker.notified().await,
            Alarm::Listener(listener) => {
                listener.recv().await?;
                // This reads the other notifications that have arrived, which the next round serves too.
                listener.execute("").await?;
            }
        }
    }
}

impl Publisher {
    fn open(broker: &Broker, is_transactional: bool) -> Result<Self> {
        let mut settings = match broker.server.clone() {
            Server::Nats(jetstream) => return Ok(Self::Nats(jetstream.into())),
            Server::Kafka(settings) => settings,
        };
        settings.set("enable.idempotence", "true").set("linger.ms", "1");
        if is_transactional {
            settings.set("transactional.id", &broker.name);
        }
        let producer: FutureProducer = settings.create()?;
        if is_transactional {
            producer.init_transactions(PATIENCE)?;
        }
        Ok(Self::Kafka { producer, is_transactional })
    }

    async fn publish(&self, to: &str, rows: &[(i64, Vec<u8>)]) -> Result<()> {
        match self {
            _ if rows.is_empty() => {}
            Self::Nats(jetstream) => {
                let mut acks = Vec::new();
                for (id, body) in rows {
                    let mut headers = async_nats::HeaderMap::new();
                    headers.insert("Nats-Msg-Id", id.to_string());
                    let sent =
                        jetstream.publish_with_headers(to.to_owned(), headers, body.clone().into());
                    acks.push(sent.await?.into_future());
                }
                try_join_all(acks).await?;
            }
            Self::Kafka { producer, is_transactional } => {
                if *is_transactional {
                    producer.begin_transaction()?;
                }
                let sends = rows.iter().map(|(_, body)| {
                    producer.send(FutureRecord::<(), _>::to(to).payload(body), Duration::ZERO)
                });
                try_join_all(sends).await.map_err(|(error, _)| error)?;
                if *is_transactional {
                    block_in_place(|| producer.commit_transaction(PATIENCE))?;
                }
            }
        }
        Ok(())
    }
}
