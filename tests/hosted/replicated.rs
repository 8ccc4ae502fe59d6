//! Three servers that restart one by one. Run these with `scripts/test replicated`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dtm_core::Node;
use dtm_rm::kafka::{Kafka, Options};
use dtm_tests::broker::{self, How, Place, Store, clients};
use dtm_tests::replicated::{Replicated, SERVERS};
use dtm_tests::rig::{self, Database};
use dtm_tests::{assert_says, eventually, ms, node, soon};
use futures::future::join_all;
use rdkafka::admin::{NewTopic, TopicReplication::Fixed};
use tempfile::TempDir;

const WORDS: [&str; 3] = ["a", "b", "c"];

/// A node with default options, and a place of its own.
struct Service {
    node: Node,
    store: Store,
    place: Place,
    _folder: Option<TempDir>,
    _rows: Option<rig::Store>,
}

/// What one client's transactions came to.
#[derive(Default)]
struct Sent {
    committed: Vec<String>,
    aborts: Vec<String>,
    slowest: Duration,
}

impl Service {
    /// The first one's messages ride in its log, and the second one's in a database.
    async fn both(servers: &Replicated) -> [Self; 2] {
        let ((folder, with_log), with_outbox) = (node().await, Node::new("shop"));
        let db = Database::new("postgres").await;
        let rows = rig::Store::declare(&with_outbox, "db", &db.url, 4).await.unwrap();
        let new = async |node: Node, _folder, _rows| {
            let place = servers.place(&WORDS).await;
            let store = Store::declare(&node, &place.url, How::default()).await.unwrap();
            Self { node, store, place, _folder, _rows }
        };
        [new(with_log, Some(folder), None).await, new(with_outbox, None, Some(rows)).await]
    }

    async fn send_until(&self, word: &str, is_done: &AtomicBool) -> Sent {
        let mut sent = Sent::default();
        for body in (0..).map(|it: u32| it.to_string()).take_while(|_| !is_done.load(Relaxed)) {
            let start = Instant::now();
            match soon(self.store.send(&self.node, &self.place.at(word), &body)).await {
                Ok(()) => sent.committed.push(body),
                Err(error) => sent.aborts.push(format!("{error:?}")),
            }
            sent.slowest = sent.slowest.max(start.elapsed());
            tokio::time::sleep(ms(30)).await;
        }
        sent
    }

    async fn delivered(&self) {
        soon(self.node.outboxes_emptied()).await.unwrap();
        eventually!(self.node.unfinished().is_empty(), "{:?}", self.node.health());
    }
}

/// Requires that just what committed arrives, in order. Gives the aborts with a log, and with an outbox.
async fn roll_under_load(kind: &'static str) -> [Vec<String>; 2] {
    let mut servers = Replicated::start(kind).await;
    let (services, is_done) = (Service::both(&servers).await, AtomicBool::new(false));
    let load = |index: usize| join_all(WORDS.map(|it| services[index].send_until(it, &is_done)));
    let roll = async {
        servers.roll(ms(3000)).await;
        is_done.store(true, Relaxed);
    };
    let (in_log, in_outbox, ()) = tokio::join!(load(0), load(1), roll);
    let mut aborts = [Vec::new(), Vec::new()];
    for ((service, clients), aborts) in services.iter().zip([in_log, in_outbox]).zip(&mut aborts) {
        service.delivered().await;
        for (word, Sent { committed, aborts: own, slowest }) in WORDS.iter().zip(clients) {
            let (commits, failures) = (committed.len(), own.len());
            println!(
                "{kind}: {commits} committed, {failures} aborted, the slowest in {slowest:.1?}"
            );
            assert!(commits > 0);
            assert_eq!(soon(service.place.bodies(word)).await, committed);
            aborts.extend(own);
        }
        soon(service.store.send(&service.node, &service.place.at("a"), "after")).await.unwrap();
    }
    aborts
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it starts three servers; run `scripts/test replicated`"]
async fn a_rolling_restart_of_kafka_aborts_nothing() {
    assert_eq!(roll_under_load("kafka").await.concat(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it starts three servers; run `scripts/test replicated`"]
async fn a_rolling_restart_of_nats_loses_nothing() {
    let [_, with_outbox] = roll_under_load("nats").await;
    assert_eq!(with_outbox, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it starts three servers; run `scripts/test replicated`"]
async fn a_rolling_restart_of_rabbitmq_loses_nothing() {
    let [_, with_outbox] = roll_under_load("rabbitmq").await;
    assert_eq!(with_outbox, [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it starts three servers; run `scripts/test replicated`"]
async fn kafkas_marks_outlast_any_one_broker_and_weaker_ones_are_refused() {
    let mut servers = Replicated::start("kafka").await;
    let services = Service::both(&servers).await;
    let partitions = servers.partitions().await.unwrap();
    let marks = partitions.iter().find(|(topic, ..)| topic == "dtm_marks_v1");
    assert_eq!(marks.map(|(_, replicas, _)| *replicas), Some(3));

    let weak = NewTopic::new("weak.dtm_marks_v1", 1, Fixed(1)).set("cleanup.policy", "compact");
    broker::make_topic(&servers.url, weak).await;
    let ((_folder, other), settings) = (node().await, clients::kafka(&servers.url));
    let refusal = Kafka::declare_with(&other, "k", &settings, Options::new().prefix("weak.")).await;
    assert_says!(refusal.unwrap_err(), "1 of the 3 replicas", "kafka-reassign-partitions");

    // One of them is the broker that the store asks its questions.
    for server in &servers.servers {
        let (Service { node, store, .. }, to) = (&services[0], services[0].place.at("b"));
        server.set_paused(true).await;
        let resume = async {
            tokio::time::sleep(ms(3000)).await;
            server.set_paused(false).await;
        };
        tokio::join!(store.send(node, &to, "meanwhile"), resume).0.unwrap();
        services[0].delivered().await;
    }

    let mut sent = Vec::new();
    for index in 0..SERVERS {
        servers.stop(index).await;
        sent.push(index.to_string());
        for service @ Service { node, store, place, .. } in &services {
            soon(store.send(node, &place.at("a"), index.to_string())).await.unwrap();
            service.delivered().await;
            eventually!(place.bodies("a").await == sent);
        }
        let (_folder, newcomer) = node().await;
        soon(Store::declare(&newcomer, &servers.url, How::default())).await.unwrap();
        newcomer.shutdown().await;
        servers.restart(index).await;
    }
}
