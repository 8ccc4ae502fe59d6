//! A node of dtm with a database and a broker.

use std::time::Instant;

use anyhow::Result;
use dtm_core::Node;
use dtm_rm::kafka::{self, Kafka, Record};
use dtm_rm::nats::Nats;
use dtm_rm::postgres::Postgres;

use super::broker::{Broker, Server};
use crate::measure::Case;
use crate::works::{options, pool, update, urls};

#[derive(Clone)]
pub struct Replica {
    pub node: Node,
    db: Postgres,
    store: Store,
    /// The subject or the topic.
    to: String,
}

#[derive(Clone)]
enum Store {
    Nats(Nats),
    Kafka(Kafka),
}

impl Replica {
    pub async fn start(node: Node, case: &Case, broker: Broker) -> Result<Self> {
        let pool = pool(&urls()?[0], case.clients)?;
        let db = Postgres::declare_with(&node, "db", pool, options(case)).await?;
        let store = match broker.server {
            Server::Nats(jetstream) => {
                Store::Nats(Nats::declare(&node, "broker", jetstream).await?)
            }
            Server::Kafka(settings) => {
                let options = match &*case.system {
                    "dtm-at-least-once" => kafka::Options::new().at_least_once(),
                    _ => kafka::Options::new(),
                };
                Store::Kafka(Kafka::declare_with(&node, "broker", &settings, options).await?)
            }
        };
        Ok(Self { node, db, store, to: broker.name })
    }

    /// Commits an update and a message, and gives the time at which the update was done.
    pub async fn write(&self, row: i32, body: &[u8]) -> Result<Instant> {
        let txn = self.node.begin().await?;
        update(&self.db, &txn, row).await?;
        let updated = Instant::now();
        match &self.store {
            Store::Nats(nats) => nats.publish(&txn, &self.to, body).await?,
            Store::Kafka(kafka) => kafka.publish(&txn, Record::new(&self.to, body)).await?,
        }
        txn.commit().await?;
        Ok(updated)
    }
}
