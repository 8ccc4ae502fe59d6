//! Bursts, slow links, and a start beside a broker that is well.

use dtm_core::Node;
use dtm_rm::kafka::Kafka;
use dtm_tests::broker::{How, Place, Store, clients};
use dtm_tests::lines::Lines;
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{self, Database};
use dtm_tests::server::{self, as_user};
use dtm_tests::{eventually, ms, node, soon};
use futures::future::join_all;

use super::Rig;

for_each_broker!(
    a_thousand_at_once_all_commit_on_a_few_threads,
    a_large_transaction_in_the_log_passes_a_slow_link_once,
    a_large_transaction_in_an_outbox_passes_a_slow_link_once,
);

async fn a_thousand_at_once_all_commit_on_a_few_threads(kind: &str) {
    let Rig { node, store, place, .. } = &Rig::new(kind, &["a"]).await;
    let send = |number: usize| {
        let (node, store, to) = (node.clone(), store.clone(), place.at("a"));
        tokio::spawn(async move { store.send(&node, &to, number.to_string()).await })
    };
    let (sends, mut most) = (Vec::from_iter((0..1000).map(send)), 0);
    while !sends.iter().all(|send| send.is_finished()) {
        let name = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("comm")).ok();
        let names = std::fs::read_dir("/proc/self/task").unwrap().flatten().filter_map(name);
        most = most.max(names.filter(|name| name.starts_with("dtm-kafka")).count());
        tokio::time::sleep(ms(5)).await;
    }
    join_all(sends).await.into_iter().for_each(|sent| sent.unwrap().unwrap());
    eventually!(node.unfinished().is_empty());
    assert_eq!(place.bodies("a").await.len(), 1000);
    // Other tests run in this process too.
    assert!(most < 100, "{most} threads");
}

async fn a_large_transaction_in_the_log_passes_a_slow_link_once(kind: &str) {
    let (_folder, node) = node().await;
    pass_a_slow_link(kind, &node).await;
}

async fn a_large_transaction_in_an_outbox_passes_a_slow_link_once(kind: &str) {
    let (node, db) = (Node::new("shop"), Database::new("postgres").await);
    let _rows = rig::Store::declare(&node, "db", &db.url, 4).await.unwrap();
    pass_a_slow_link(kind, &node).await;
}

/// At 256 KiB a second, it takes longer than any fixed time that a client would give it.
async fn pass_a_slow_link(kind: &str, node: &Node) {
    let place = Place::new(&server::shared(kind), &["a", "b"]).await;
    let (proxy, url) = Proxy::for_url(&place.url).await;
    let (store, count) = if kind == "kafka" {
        // Its clients leave a proxy, so it has a quota, which each user has apart.
        let user = if dtm_core::kit::NodeRef::of(node).has_log() { "app" } else { "admin" };
        let mut settings = clients::kafka(&as_user(&place.url, user));
        settings.set("client.id", format!("slow-{user}"));
        (Store::Kafka(Kafka::declare(node, "broker", &settings).await.unwrap(), settings), 32)
    } else {
        proxy.slow_to(256 << 10);
        (Store::declare(node, &url, How::default()).await.unwrap(), 12)
    };
    let bodies = Vec::from_iter((0..count).map(|number| format!("{number:02}").repeat(128 << 10)));
    let txn = node.begin().await.unwrap();
    for body in &bodies {
        store.publish(&txn, &place.at("a"), body).await.unwrap();
    }
    let large = txn.clone();
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    store.send(node, &place.at("b"), "meanwhile").await.unwrap();
    soon(large.delivered()).await.unwrap();
    soon(node.outboxes_emptied()).await.unwrap();
    eventually!(node.unfinished().is_empty());
    assert!(place.read("a").await.into_iter().map(|it| it.body).eq(bodies), "not once, in order");
    assert_eq!(place.read("b").await.len(), 1);
}

/// It has one thread, so that it sees what the node logs.
#[tokio::test]
async fn a_lazy_start_is_quiet_when_the_broker_is_well() {
    for kind in ["nats", "kafka", "rabbitmq"] {
        let (place, lines) = (Place::new(&server::shared(kind), &["a"]).await, Lines::default());
        let (_collecting, (_folder, node)) = (lines.collect(), node().await);
        let (proxy, url) = Proxy::for_url(&place.url).await;
        let greeting = proxy.trap_when(dtm_tests::proxy::Fault::Hold, |_, _| true);
        let store = Store::declare(&node, &url, How { outbox: None, is_lazy: true }).await.unwrap();
        assert_eq!(node.health().problems, [""; 0]);
        drop(greeting);
        store.send(&node, &place.at("a"), "first").await.unwrap();
        assert_eq!((node.health().problems, lines.with("WARN")), (vec![], vec![]));
    }
}
