//! Kafka's and RabbitMQ's payloads, and the inbox, must keep opening.
//!
//! The test leaves this release's archive in Cargo's folder for tests, as `brokers.tar.gz`. If a format
//! changes, add that to `tests/fixtures/brokers`. Never replace an old one.

use std::fs;
use std::path::Path;
use std::time::Duration;

use dtm_core::{Node, Preparation};
use dtm_rm::kafka::{self, Kafka, Record};
use dtm_rm::rabbitmq::{self, Message, RabbitMq};
use dtm_rm::sqlite::Sqlite;
use dtm_tests::broker::{self, clients};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{decider, pool};
use dtm_tests::{eventually, server};

use crate::fixtures::tar;

async fn declare(node: &Node, folder: &Path, urls: [&str; 2]) -> (Kafka, RabbitMq, Sqlite) {
    let (settings, outbox) = (clients::kafka(urls[0]), kafka::Options::new().outbox(9));
    let pool = pool(&format!("sqlite:{}/sqlite?mode=rwc", folder.display()), 1);
    (
        Kafka::declare_lazy(node, "kafka", &settings, outbox).await.unwrap(),
        RabbitMq::declare_lazy(node, "rabbitmq", urls[1], rabbitmq::Options::new().outbox(9))
            .await
            .unwrap(),
        Sqlite::declare_with(node, "sqlite", pool, decider()).await.unwrap(),
    )
}

/// The brokers are down, so that the log is tied to neither.
async fn write(folder: &Path) {
    let ((kafka_proxy, kafka), (amqp_proxy, amqp)) = (
        Proxy::for_url(&server::shared("kafka")).await,
        Proxy::for_url(&server::shared("rabbitmq")).await,
    );
    kafka_proxy.set_down(true);
    amqp_proxy.set_down(true);
    let node = Node::builder().log_space(0).open(folder.join("log")).await.unwrap();
    let (kafka, rabbitmq, sqlite) = declare(&node, folder, [&kafka, &amqp]).await;
    let (inbox, name) =
        (sqlite.inbox("fixture").keep_for(Duration::MAX), format!("fixture{}", node.log_id()));
    inbox.create_table().await.unwrap();
    let txn = node.begin().await.unwrap();
    assert!(inbox.mark(&txn, "seen").await.unwrap());
    txn.commit().await.unwrap();
    let txn = node.import("foreign").await.unwrap();
    kafka
        .publish(&txn, Record::new(&name, "staged").key("k").partition(0).header("h", "v"))
        .await
        .unwrap();
    rabbitmq.publish(&txn, Message::to_queue(&name, "staged")).await.unwrap();
    assert!(matches!(txn.prepare().await, Preparation::Prepared(_)));
    dtm_core::testing::crash(&node);
    sqlite.pool().close().await;
}

async fn open(archive: &Path) {
    let (folder, urls) =
        (tempfile::tempdir().unwrap(), [server::shared("kafka"), server::shared("rabbitmq")]);
    tar(&["-xzf"], archive, folder.path());
    let node = Node::open(folder.path().join("log")).await.unwrap();
    let name = format!("fixture{}", node.log_id());
    for url in &urls {
        broker::make(url, &name).await;
    }
    let (_, _, sqlite) = declare(&node, folder.path(), [&urls[0], &urls[1]]).await;
    drop(node.find_prepared("foreign").unwrap().commit().await.unwrap());
    eventually!(node.unfinished().is_empty());
    let (records, messages) =
        (broker::read(&urls[0], &name).await, broker::read(&urls[1], &name).await);
    assert_eq!(
        [&*records[0].body, records[0].header("key"), records[0].header("h")],
        ["staged", "k", "v"]
    );
    assert_eq!((records.len(), &*messages[0].body), (1, "staged"));
    assert!(!sqlite.inbox("fixture").mark(&node.begin().await.unwrap(), "seen").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn this_release_opens_what_it_and_earlier_ones_wrote() {
    let (folder, own) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("brokers.tar.gz"),
    );
    write(folder.path()).await;
    tar(&["--owner=0", "--group=0", "--numeric-owner", "-czf"], &own, folder.path());
    open(&own).await;
    for archive in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/brokers")).unwrap() {
        open(&archive.unwrap().path()).await;
    }
}
