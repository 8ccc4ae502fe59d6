//! Services with no name that share a cluster and a database, and have brokers of their own.

use dtm_cluster::Cluster;
use dtm_core::Node;
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{self, Database};
use dtm_tests::server::{self, Server};
use dtm_tests::{assert_says, eventually, ms, node, soon};

const OUTBOX: How = How { outbox: Some(10), is_lazy: false };

#[tokio::test(flavor = "multi_thread")]
async fn nats() {
    none_publishes_anothers_messages("nats").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rabbitmq() {
    none_publishes_anothers_messages("rabbitmq").await;
}

async fn none_publishes_anothers_messages(kind: &'static str) {
    let (ours, other) =
        (Place::new(&server::shared(kind), &["a"]).await, Server::start(kind, &[]).await);
    let theirs = Place { url: other.url.clone(), name: ours.name.clone() }.with(&["a"]).await;
    let (db, (proxy, url)) = (Database::new("postgres").await, Proxy::for_url(&ours.url).await);
    let member = async |url: &str| {
        let node = Node::builder().shutdown_grace(ms(100));
        let cluster = Cluster::builder().node(node).lease(ms(4000)).open(&db.url).await.unwrap();
        let rows = rig::Store::declare(cluster.node(), "db", &db.url, 2).await.unwrap();
        (Store::declare(cluster.node(), url, OUTBOX).await.unwrap(), rows, cluster)
    };
    let (store, rows, first) = member(&url).await;
    proxy.set_down(true);
    store.send(first.node(), &ours.at("a"), "in the log").await.unwrap();
    let txn = first.node().begin().await.unwrap();
    rows.insert(&txn, 1).await.unwrap();
    store.publish(&txn, &ours.at("a"), "in the outbox").await.unwrap();
    txn.commit().await.unwrap();
    first.node().shutdown().await;

    // Once it has finished a later log, it has also looked at the first.
    let ((store, rows, stranger), (_, _, later)) =
        (member(&theirs.url).await, member(&theirs.url).await);
    dtm_core::testing::crash(later.node());
    let is_left = async |member: &Cluster| {
        let members = stranger.node().members().await.unwrap();
        members.iter().any(|it| it.log == member.node().log_id() && !it.retired)
    };
    eventually!(!is_left(&later).await);
    let txn = stranger.node().begin().await.unwrap();
    rows.insert(&txn, 2).await.unwrap();
    store.publish(&txn, &theirs.at("a"), "their own").await.unwrap();
    txn.commit().await.unwrap();
    soon(stranger.node().outboxes_emptied()).await.unwrap();
    assert_eq!(theirs.bodies("a").await, ["their own"]);
    assert!(is_left(&first).await);

    proxy.set_down(false);
    let (_store, _rows, replica) = member(&url).await;
    soon(replica.node().outboxes_emptied()).await.unwrap();
    eventually!(!is_left(&first).await);
    let mut bodies = ours.bodies("a").await;
    bodies.sort();
    assert_eq!(bodies, ["in the log", "in the outbox"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_follows_its_broker_to_another_address_and_to_no_other_broker() {
    let (ours, other) =
        (Place::new(&server::shared("nats"), &["a"]).await, Server::start("nats", &[]).await);
    let theirs = Place { url: other.url.clone(), name: ours.name.clone() }.with(&["a"]).await;
    let ((proxy, url), (folder, node)) = (Proxy::for_url(&ours.url).await, node().await);
    let store = Store::declare(&node, &url, OUTBOX).await.unwrap();
    proxy.set_down(true);
    store.send(&node, &ours.at("a"), "0").await.unwrap();
    dtm_core::testing::crash(&node);

    let node = Node::open(folder.path()).await.unwrap();
    let refused = Store::declare(&node, &theirs.url, OUTBOX).await.err().unwrap();
    assert_says!(refused, "NATS JetStream at");
    let (to_theirs, url) = Proxy::for_url(&theirs.url).await;
    to_theirs.set_down(true);
    let _lazy = Store::declare(&node, &url, How { is_lazy: true, ..OUTBOX }).await.unwrap();
    to_theirs.set_down(false);
    eventually!(node.health().problems.concat().contains("point the store back"));
    dtm_core::testing::crash(&node);

    let node = Node::open(folder.path()).await.unwrap();
    let _store = Store::declare(&node, &ours.url, OUTBOX).await.unwrap();
    eventually!(node.unfinished().is_empty());
    assert_eq!((ours.bodies("a").await, theirs.bodies("a").await), (vec!["0".into()], vec![]));
}
