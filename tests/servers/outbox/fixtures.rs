//! The outbox's tables, and Kafka's marks for them, must keep opening.
//!
//! The test leaves this release's archive in Cargo's folder for tests, as `outbox.tar.gz`. If a format
//! changes, add that to `tests/fixtures/outbox`. Never replace an old one.

use std::fs;
use std::path::Path;

use dtm_core::Node;
use dtm_rm::kafka::{Kafka, Record};
use dtm_rm::nats::Nats;
use dtm_rm::rabbitmq::{Message, RabbitMq};
use dtm_rm::sqlite::Sqlite;
use dtm_tests::broker::{self, Place, clients};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::pool;
use dtm_tests::{server, soon};

use crate::fixtures::tar;

const KINDS: [&str; 3] = ["kafka", "nats", "rabbitmq"];

async fn declare(node: &Node, folder: &Path, urls: [String; 3]) -> (Sqlite, Kafka, Nats, RabbitMq) {
    let pool = pool(&format!("sqlite:{}/sqlite?mode=rwc", folder.display()), 1);
    let lazily = async_nats::ConnectOptions::new().retry_on_initial_connect();
    let context = async_nats::jetstream::new(clients::nats(&urls[1], lazily).await.unwrap());
    (
        Sqlite::declare(node, "sqlite", pool).await.unwrap(),
        Kafka::declare_lazy(node, "kafka", &clients::kafka(&urls[0]), Default::default())
            .await
            .unwrap(),
        Nats::declare_lazy(node, "nats", context, Default::default()).await.unwrap(),
        RabbitMq::declare_lazy(node, "rabbitmq", &urls[2], Default::default()).await.unwrap(),
    )
}

/// The brokers are down, so that the rows stay.
async fn write(folder: &Path) {
    let (mut proxies, mut urls) = (Vec::new(), KINDS.map(server::shared));
    for url in &mut urls {
        let proxy;
        (proxy, *url) = Proxy::for_url(url).await;
        proxy.set_down(true);
        proxies.push(proxy);
    }
    let node = Node::builder().shutdown_grace(dtm_tests::ms(1)).without_log("fixture");
    let (sqlite, kafka, nats, rabbitmq) = declare(&node, folder, urls).await;
    let name = format!("app.f{:x}", fastrand::u64(..));
    fs::write(folder.join("name"), &name).unwrap();
    let (txn, to) = (node.begin().await.unwrap(), format!("{name}.a"));
    kafka.publish(&txn, Record::new(&to, "stored").key("k")).await.unwrap();
    nats.publish(&txn, &to, "stored").await.unwrap();
    rabbitmq.publish(&txn, Message::to_queue(&to, "stored")).await.unwrap();
    txn.commit().await.unwrap();
    node.shutdown().await;
    sqlite.pool().close().await;
}

/// The second opening is of the same rows, which Kafka's marks must then account for.
async fn open(archive: &Path) {
    let mut places = Vec::new();
    for opening in 0..2 {
        let (folder, node) = (tempfile::tempdir().unwrap(), Node::new("fixture"));
        tar(&["-xzf"], archive, folder.path());
        for kind in KINDS.iter().filter(|_| opening == 0) {
            let name = fs::read_to_string(folder.path().join("name")).unwrap();
            places.push(Place { url: server::shared(kind), name }.with(&["a"]).await);
        }
        let _stores = declare(&node, folder.path(), KINDS.map(server::shared)).await;
        soon(node.outboxes_emptied()).await.unwrap();
        node.shutdown().await;
    }
    for place in places {
        assert_eq!(broker::bodies(&place.url, place.read("a").await), ["stored"], "{}", place.name);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn this_release_opens_what_it_and_earlier_ones_wrote() {
    let (folder, own) = (
        tempfile::tempdir().unwrap(),
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("outbox.tar.gz"),
    );
    write(folder.path()).await;
    tar(&["--owner=0", "--group=0", "--numeric-owner", "-czf"], &own, folder.path());
    open(&own).await;
    for archive in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/outbox")).unwrap() {
        open(&archive.unwrap().path()).await;
    }
}
