//! One Kafka partition with 500 keys, and a row for each record. `clients` is dtm's concurrency.
//!
//! Each round drains one batch of records, so the consumer never waits for the producer.

mod by_hand;
mod dtm;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use rdkafka::Message;
use rdkafka::producer::{FutureProducer, FutureRecord};
use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Executor, PgExecutor, query};

use crate::kafka;
use crate::measure::{Case, METER, drain, keep_running, stamp, time_of};
use crate::works::{pool, urls};

const KEYS: usize = 500;
const WAIT: Duration = Duration::from_millis(20);
/// A round of `consume` has so many records for each handler that runs at once.
const SLOW_ROUND: u64 = 100;
const QUICK_ROUND: u64 = 4_000;

/// How many records of each key have been handled.
static HANDLED: [AtomicU64; KEYS] = [const { AtomicU64::new(0) }; KEYS];

#[derive(Serialize, Deserialize)]
struct Body {
    key: usize,
    /// Among the records of its key.
    place: u64,
    stamp: u64,
}

struct Handler {
    insert: &'static str,
    waits: bool,
}

pub async fn run(case: &Case) -> Result<()> {
    // The systems share the servers, so each has its own topic, group and table.
    let name = &*format!("bench{}", std::process::id()).leak();
    let (pool, mut settings) = (pool(&urls()?[0], case.clients + 2)?, kafka::settings()?);
    let create = format!("create table {name} (key int not null, place bigint not null)");
    pool.execute(AssertSqlSafe(create)).await?;
    kafka::make_topic(&settings, name).await?;
    // It lingers until a round's records are one batch.
    let producer: FutureProducer = settings.clone().set("linger.ms", "100").create()?;
    settings.set("group.id", name);
    let insert = format!("insert into {name} values ($1, $2)").leak();
    let handler = Handler { insert, waits: case.work == "consume" };
    let is_dtm = case.system == "dtm";
    let at_once = if is_dtm { case.clients } else { 1 };
    let size = if handler.waits { SLOW_ROUND * at_once as u64 } else { QUICK_ROUND };
    if is_dtm {
        keep_running("the consumer", dtm::consume(pool, settings, name, handler, at_once));
    } else {
        keep_running("the consumer", by_hand::consume(pool, settings, name, handler));
    }
    let mut sent = [0; KEYS];
    let fill = async || {
        let mut deliveries = Vec::new();
        for _ in 0..size {
            // At random, so that records of one key are often close enough to overtake each other.
            let key = fastrand::usize(..KEYS);
            let body = serde_json::to_vec(&Body { key, place: sent[key], stamp: stamp() })?;
            sent[key] += 1;
            let key = key.to_string();
            let record = FutureRecord::to(name).key(&key).payload(&body);
            deliveries.push(producer.send_result(record).map_err(|(error, _)| error)?);
        }
        for delivered in try_join_all(deliveries).await? {
            delivered.map_err(|(error, _)| error)?;
        }
        Ok(())
    };
    drain(size, fill, async || Ok(true)).await
}

impl Handler {
    /// An error ends the process, since a consumer would hide it by trying again.
    async fn handle(&self, record: &impl Message, db: impl PgExecutor<'_>) {
        if let Err(error) = self.write(record.payload().unwrap_or_default(), db).await {
            eprintln!("the record at {}: {error:#}", record.offset());
            std::process::exit(1)
        }
    }

    async fn write(&self, body: &[u8], db: impl PgExecutor<'_>) -> Result<()> {
        let Body { key, place, stamp } = serde_json::from_slice(body)?;
        let due = HANDLED[key].load(Relaxed);
        ensure!(
            place == due,
            "order is broken: record {place} of key {key} began in place of {due}"
        );
        if self.waits {
            tokio::time::sleep(WAIT).await;
        }
        query(self.insert).bind(key as i32).bind(place as i64).execute(db).await?;
        ensure!(HANDLED[key].fetch_add(1, Relaxed) == place, "it was handled twice at once");
        METER.count_elsewhere(time_of(stamp));
        Ok(())
    }
}
