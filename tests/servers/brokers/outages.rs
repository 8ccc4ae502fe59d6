//! With no SQL store, a broker that is down costs only the transactions that need it, or with
//! `Options::outbox` none.

use dtm_cluster::Cluster;
use dtm_core::{AbortKind, Node, Unsynced};
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::Database;
use dtm_tests::server::{self, Server};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says, eventually, ms, node_with, soon};
use futures::future::join_all;

use super::numbers;

const OUTBOX: How = How { outbox: Some(100_000), is_lazy: true };

for_each_broker!(
    a_silent_broker_aborts_by_default_and_fills_an_outbox_up_to_its_limit,
    a_hundred_thousand_messages_outlast_a_restart_and_a_takeover,
    a_lazy_store_takes_no_work_until_it_is_reached,
);

/// A node on which `end` would hang, if it waited for a broker that is down.
fn patient() -> dtm_core::NodeBuilder {
    Node::builder().acknowledgement_timeout(ms(600_000))
}

async fn behind_a_proxy_that_is_down(kind: &str) -> (Place, Proxy, String) {
    let place = Place::new(&server::shared(kind), &["a"]).await;
    let (proxy, url) = Proxy::for_url(&place.url).await;
    proxy.set_down(true);
    (place, proxy, url)
}

async fn a_silent_broker_aborts_by_default_and_fills_an_outbox_up_to_its_limit(kind: &'static str) {
    let server = Server::start(kind, &[]).await;
    let (place, (_folder, node)) =
        (Place::new(&server.url, &["a", "b"]).await, node_with(patient()).await);
    let (_other_folder, other) = node_with(patient()).await;
    let store = Store::declare(&node, &server.url, How::default()).await.unwrap();
    let outbox = Store::declare(&other, &server.url, How { outbox: Some(50), is_lazy: false })
        .await
        .unwrap();
    let rows = Mock::new("rows").on(&node).await;
    eventually!(store.send(&node, &place.at("a"), "before").await.is_ok());

    server.set_paused(true).await;
    let order = async |_| {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&rows]).await;
        store.publish(&txn, &place.at("a"), "never").await.unwrap();
        aborted(txn.end().await)
    };
    for reason in soon(join_all((0..40).map(order))).await {
        assert_eq!((reason.kind(), reason.participant()), (AbortKind::CommFail, Some("broker")));
        assert_says!(reason, "Options::outbox");
    }
    assert!(!rows.calls().contains(&"commit"));
    assert_says!(node.health().problems[0], "`broker` is held up", "cannot be reached");

    for number in 0..50 {
        soon(outbox.send(&other, &place.at("b"), number.to_string())).await.unwrap();
    }
    assert_says!(
        outbox.send(&other, &place.at("b"), "over").await.unwrap_err(),
        "limit of 50 messages"
    );
    assert_eq!((other.backlogs()[0].messages, other.unfinished().len()), (50, 50));

    server.set_paused(false).await;
    eventually!(other.unfinished().is_empty() && node.health().is_ok());
    eventually!(store.send(&node, &place.at("a"), "after").await.is_ok());
    assert_eq!(place.bodies("a").await, ["before", "after"]);
    assert_eq!(place.bodies("b").await, numbers(0..50));
    assert_eq!(other.backlogs()[0].messages, 0);
}

async fn a_hundred_thousand_messages_outlast_a_restart_and_a_takeover(kind: &str) {
    let (place, proxy, url) = behind_a_proxy_that_is_down(kind).await;
    let fill = async |node: &Node, store: &Store, numbers: std::ops::Range<usize>| {
        for first in numbers.step_by(50) {
            let txn = node.begin().await.unwrap();
            for number in first..first + 50 {
                store.publish(&txn, &place.at("a"), number.to_string()).await.unwrap();
            }
            soon(txn.commit()).await.unwrap();
        }
    };
    let left = |node: &Node| node.backlogs()[0].messages;
    let db = Database::new("postgres").await;
    let member = async || {
        let cluster = Cluster::builder().node(patient()).open(&db.url).await.unwrap();
        (soon(Store::declare(cluster.node(), &url, OUTBOX)).await.unwrap(), cluster)
    };
    let (store, first) = member().await;
    fill(first.node(), &store, 0..90_000).await;
    first.node().shutdown().await;
    let (_store, second) = member().await;
    eventually!(left(second.node()) == 90_000);

    let (folder, node) = node_with(patient()).await;
    fill(&node, &Store::declare(&node, &url, OUTBOX).await.unwrap(), 90_000..95_000).await;
    dtm_core::testing::crash(&node);

    // The second member dies part way, so the third repeats what the second had not ended.
    proxy.set_down(false);
    eventually!(left(second.node()) < 80_000, "{:?}", second.node().backlogs());
    let (_store, third) = member().await;
    dtm_core::testing::crash(second.node());
    let members = async || third.node().members().await.unwrap();
    while members().await.iter().any(|it| it.log == first.node().log_id() && !it.retired) {
        let before = left(third.node());
        let is_retired =
            async || members().await.iter().all(|it| it.log != first.node().log_id() || it.retired);
        eventually!(
            left(third.node()) != before || is_retired().await,
            "{:?}",
            third.node().backlogs()
        );
    }

    proxy.set_down(true);
    let node = patient().open(folder.path()).await.unwrap();
    fill(&node, &Store::declare(&node, &url, OUTBOX).await.unwrap(), 95_000..100_000).await;
    assert_eq!(left(&node), 10_000);
    proxy.set_down(false);
    eventually!(node.unfinished().is_empty(), "{:?}", node.backlogs());
    assert!(
        place.bodies("a").await == numbers(0..100_000),
        "they are not all there once, in order"
    );
}

async fn a_lazy_store_takes_no_work_until_it_is_reached(kind: &str) {
    let ((place, proxy, url), (_folder, node)) =
        (behind_a_proxy_that_is_down(kind).await, dtm_tests::node().await);
    let store = Store::declare(&node, &url, How { outbox: None, is_lazy: true }).await.unwrap();
    assert_says!(
        store.send(&node, &place.at("a"), "never").await.unwrap_err(),
        "cannot be reached"
    );
    assert_says!(node.health().problems[0], "`broker`", "cannot be reached");
    proxy.set_down(false);
    eventually!(node.health().is_ok());
    eventually!(store.send(&node, &place.at("a"), "0").await.is_ok());
    eventually!(node.unfinished().is_empty());
    assert_eq!(place.bodies("a").await, ["0"]);
}

#[tokio::test]
async fn a_caller_does_not_wait_for_its_callees_outbox_which_outlasts_the_callers_record() {
    let (place, proxy, url) = behind_a_proxy_that_is_down("nats").await;
    let (caller, callee) = (Site::new().await, Site::new().await);
    let store = Store::declare(&callee.node, &url, OUTBOX).await.unwrap();
    let txn = caller.node.begin().await.unwrap();
    let branch = callee.start::<Unsynced>(&txn).await;
    store.publish(&branch, &place.at("a"), "0").await.unwrap();
    branch.leave();
    txn.commit().await.unwrap();
    eventually!(caller.node.unfinished().is_empty());

    let callee = callee.restart().await;
    proxy.set_down(false);
    Store::declare(&callee.node, &url, OUTBOX).await.unwrap();
    eventually!(callee.node.unfinished().is_empty());
    assert_eq!(place.bodies("a").await, ["0"]);
}
