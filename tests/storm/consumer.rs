//! A consumer that reads the broker throughout a round, and selects the row that each message names.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use dtm_tests::broker::{How, Store, clients};
use dtm_tests::rig::{Client, Database};
use dtm_tests::{PATIENCE, ms};
use futures::{StreamExt, TryStreamExt};
use rdkafka::consumer::{Consumer as _, StreamConsumer};
use rdkafka::message::Headers;
use rdkafka::{Message, Offset, TopicPartitionList};
use sqlx::{Connection, MySqlConnection, PgConnection};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::arrivals::{Arrival, Arrivals};
use crate::place::Place;
use crate::plan::Kind;

/// The body of the message that is sent after all others.
const END: &str = "end";

pub struct Consumer {
    db: Database,
    /// The broker's.
    url: String,
    kind: Kind,
    count: Arc<AtomicUsize>,
    _reading: JoinSet<()>,
    selecting: JoinSet<(Vec<Arrival>, Vec<String>)>,
}

impl Consumer {
    /// It also has the database number the transfers, in a column that the bank does not see. A
    /// transfer is inserted while its account is locked, so one account's numbers are in order.
    pub async fn start(store: &Place, broker: &Place) -> Self {
        let db = Database { url: store.direct_url() };
        let numbered = match store.plan.kind {
            Kind::MariaDb => "NOT NULL AUTO_INCREMENT UNIQUE INVISIBLE",
            _ => "GENERATED ALWAYS AS IDENTITY",
        };
        db.run(&format!("alter table transfers add column turn bigint {numbered}")).await;
        let (url, kind, count) =
            (broker.direct_url(), broker.plan.kind, Arc::<AtomicUsize>::default());
        let (mut reading, mut selecting, (sender, receiver)) =
            (JoinSet::new(), JoinSet::new(), unbounded_channel());
        reading.spawn(read(kind, url.clone(), sender));
        selecting.spawn(select_rows(db.url.clone(), receiver, count.clone()));
        Self { db, url, kind, count, _reading: reading, selecting }
    }

    /// How many messages it has dealt with.
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// Reads to the end. Nothing else may publish any more.
    pub async fn finish(mut self) -> Result<Arrivals> {
        let (_folder, node) = dtm_tests::node().await;
        let to = if self.kind == Kind::Nats { "transfers.end" } else { "transfers" };
        Store::declare(&node, &self.url, How::default()).await?.send(&node, to, END).await?;
        let ended = timeout(PATIENCE, self.selecting.join_next()).await;
        let (all, early) = ended.context("the broker cannot be read to its end")?.unwrap()?;
        let mut turns = HashMap::new();
        for row in self.db.run("select concat(id, ' ', turn) from transfers").await {
            let (transfer, turn) = row.split_once(' ').unwrap();
            turns.insert(transfer.into(), turn.parse()?);
        }
        Ok(Arrivals { all, early, turns, may_repeat: self.kind == Kind::RabbitMq })
    }
}

/// Gives all arrivals up to the end, and the transfers whose row was missing as they came.
async fn select_rows(
    url: String,
    mut receiver: UnboundedReceiver<Arrival>,
    count: Arc<AtomicUsize>,
) -> (Vec<Arrival>, Vec<String>) {
    let (mut all, mut early, mut client) = (Vec::<Arrival>::new(), Vec::new(), None);
    loop {
        let mut new = Vec::new();
        assert!(receiver.recv_many(&mut new, 500).await > 0, "the broker's reader has ended");
        let ids = Vec::from_iter(new.iter().map(|it| it.transfer.as_str())).join("', '");
        let sql = format!("select id from transfers where id in ('{ids}')");
        let found = loop {
            match ask(&mut client, &url, &sql).await {
                Ok(found) => break found,
                Err(_) => sleep(ms(50)).await,
            }
        };
        count.fetch_add(new.len(), Relaxed);
        for arrival in new {
            if arrival.transfer == END {
                return (all, early);
            }
            early.extend((!found.contains(&arrival.transfer)).then(|| arrival.transfer.clone()));
            all.push(arrival);
        }
    }
}

/// It keeps the connection only if that has answered.
async fn ask(kept: &mut Option<Client>, url: &str, sql: &str) -> Result<Vec<String>> {
    let mut client = match kept.take() {
        Some(client) => client,
        None if url.starts_with("postgres") => Client::Postgres(PgConnection::connect(url).await?),
        None => {
            let mut client = Client::MySql(MySqlConnection::connect(url).await?);
            client.send("set autocommit = 1").await?;
            client
        }
    };
    let found = client.send(sql).await?;
    *kept = Some(client);
    Ok(found)
}

/// Never ends, and connects again whenever the broker has failed.
async fn read(kind: Kind, url: String, sender: UnboundedSender<Arrival>) {
    let (mut next_in_stream, mut ids) = (1, HashSet::new());
    loop {
        let _ = match kind {
            Kind::Nats => read_nats(&url, &mut next_in_stream, &sender).await,
            Kind::Kafka => read_kafka(&url, &sender).await,
            _ => read_rabbitmq(&url, &mut ids, &sender).await,
        };
        sleep(ms(100)).await;
    }
}

/// It goes by the stream's own numbers, so it gives each stored message once.
async fn read_nats(url: &str, next: &mut u64, sender: &UnboundedSender<Arrival>) -> Result<()> {
    let jetstream = async_nats::jetstream::new(clients::nats(url, Default::default()).await?);
    let config = pull::Config {
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: *next },
        ack_policy: AckPolicy::None,
        ..Default::default()
    };
    let consumer = jetstream.create_consumer_on_stream(config, "transfers").await?;
    let mut messages = consumer.messages().await?;
    // A server that has restarted may have forgotten the consumer, and says nothing.
    while let Some(message) = timeout(ms(500), messages.try_next()).await?? {
        let sequence = message.info().map_err(anyhow::Error::from_boxed)?.stream_sequence;
        anyhow::ensure!(sequence == *next, "the consumer has lost its place");
        *next += 1;
        let id = message.headers.as_ref().and_then(|it| it.get("Nats-Msg-Id"));
        sender.send(Arrival {
            transfer: text(&message.payload),
            account: message.subject.to_string(),
            id: id.map(ToString::to_string).unwrap_or_default(),
        })?;
    }
    Ok(())
}

/// The client connects again by itself, and keeps its offset.
async fn read_kafka(url: &str, sender: &UnboundedSender<Arrival>) -> Result<()> {
    let (mut settings, mut partition) = (clients::kafka(url), TopicPartitionList::new());
    settings.set("group.id", "storm").set("enable.auto.commit", "false");
    settings.set("isolation.level", "read_committed").set("fetch.wait.max.ms", "50");
    settings.set("reconnect.backoff.max.ms", "200").set("fetch.error.backoff.ms", "50");
    partition.add_partition_offset("transfers", 0, Offset::Beginning)?;
    let consumer: StreamConsumer = settings.create()?;
    consumer.assign(&partition)?;
    loop {
        let Ok(record) = consumer.recv().await else { continue };
        let id = record.headers().and_then(|all| all.iter().find(|it| it.key == "dtm-id")?.value);
        sender.send(Arrival {
            transfer: text(record.payload().unwrap_or_default()),
            account: text(record.key().unwrap_or_default()),
            id: text(id.unwrap_or_default()),
        })?;
    }
}

/// It leaves out what the broker delivers again, since that is no repeat of the relay's.
async fn read_rabbitmq(
    url: &str,
    ids: &mut HashSet<String>,
    sender: &UnboundedSender<Arrival>,
) -> Result<()> {
    let connection = lapin::Connection::connect(url, Default::default()).await?;
    let (channel, options) = (connection.create_channel().await?, Default::default());
    let deliveries =
        channel.basic_consume("transfers".into(), "".into(), options, Default::default());
    let mut deliveries = deliveries.await?;
    while let Some(delivery) = deliveries.next().await {
        let delivery = delivery?;
        let [account, id] =
            [delivery.properties.correlation_id(), delivery.properties.message_id()]
                .map(|it| it.as_ref().map(ToString::to_string).unwrap_or_default());
        if ids.insert(id.clone()) || !delivery.redelivered {
            sender.send(Arrival { transfer: text(&delivery.data), account, id })?;
        }
        delivery.acker.ack(Default::default()).await?;
    }
    Ok(())
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
