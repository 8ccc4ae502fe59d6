//! One update and one message, counted when a consumer has the message.

mod broker;
mod by_hand;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use broker::Broker;
use dtm_core::Node;
use dtm_rm::kafka::{self, Kafka, Record};
use dtm_rm::nats::Nats;
use dtm_rm::postgres::{Options, Postgres};

use crate::measure::{Case, Lap, measure};
use crate::works::{pool, update, urls};

/// A message's body is the time since then at which its transaction began.
static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Clone)]
enum Store {
    Nats(Nats),
    Kafka(Kafka),
}

pub async fn run(case: &Case) -> Result<()> {
    let broker = Broker::open(&case.work).await?;
    if case.system == "by-hand" {
        return by_hand::run(case, broker).await;
    }
    let (node, mut options) = (Node::open("log").await?, Options::new().reuse_connections());
    if case.system == "dtm-decider" {
        options = options.decider().create_marker_table();
    }
    let db = Postgres::declare_with(&node, "db", pool(&urls()?[0], case.clients)?, options).await?;
    let store = match &broker.server {
        broker::Server::Nats(jetstream) => {
            Store::Nats(Nats::declare(&node, "broker", jetstream.clone()).await?)
        }
        broker::Server::Kafka(settings) => {
            let options = match &*case.system {
                "dtm-at-least-once" => kafka::Options::new().at_least_once(),
                _ => kafka::Options::new(),
            };
            Store::Kafka(Kafka::declare_with(&node, "broker", settings, options).await?)
        }
    };
    measure(case, |row, mut lap| {
        let (node, db, store, name) =
            (node.clone(), db.clone(), store.clone(), broker.name.clone());
        broker.consume_once(&lap);
        async move {
            loop {
                let (body, txn) = (next_body(&mut lap).await, node.begin().await?);
                update(&db, &txn, row).await?;
                match &store {
                    Store::Nats(nats) => nats.publish(&txn, &name, body).await?,
                    Store::Kafka(kafka) => kafka.publish(&txn, Record::new(&name, body)).await?,
                }
                txn.commit().await?;
            }
        }
    })
    .await
}

async fn next_body(lap: &mut Lap) -> [u8; 8] {
    lap.next_counted_elsewhere().await;
    (EPOCH.elapsed().as_nanos() as u64).to_be_bytes()
}

fn start_of(body: &[u8]) -> Result<Instant> {
    let nanos = u64::from_be_bytes(body.try_into().ok().context("a message is not ours")?);
    Ok(*EPOCH + Duration::from_nanos(nanos))
}
