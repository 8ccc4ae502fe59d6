//! Publishers overlap, and their messages keep the order of the decisions.

use dtm_core::{Completion, Node, Preparation};
use dtm_rm::conformance::check;
use dtm_rm::kv::Kv;
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Proxy;
use dtm_tests::{eventually, ms, node_with, server, soon, waits};
use futures::future::join_all;

use super::{Rig, numbers};

for_each_broker!(
    it_passes_the_conformance_kit,
    publishers_overlap_and_the_first_decided_comes_first,
    those_that_share_a_lock_keep_its_order_through_lost_connections,
    one_in_doubt_keeps_its_place_through_a_restart,
);

async fn it_passes_the_conformance_kit(kind: &str) {
    let place = Place::new(&server::shared(kind), &["a"]).await;
    let seen = parking_lot::Mutex::new(std::collections::HashSet::new());
    let checked = check(
        async |node| Ok(Store::declare(node, &place.url, How::default()).await?),
        async |store, txn, item| Ok(store.publish(txn, &place.at("a"), item.to_string()).await?),
        async |_, _, item| {
            let mut found = place.read("a").await;
            found.retain(|it| it.body == item.to_string());
            // RabbitMQ promises only that a repeat has the same id.
            found.retain(|it| kind != "rabbitmq" || seen.lock().insert(it.id.clone()));
            Ok(found.len())
        },
    );
    checked.await.unwrap();
}

async fn publishers_overlap_and_the_first_decided_comes_first(kind: &str) {
    let Rig { node, store, place, .. } = &Rig::new(kind, &["a"]).await;
    let (gate, mut open) = (Mock::new("gate"), Vec::new());
    let (declared, slow) = (gate.on(node).await, node.begin().await.unwrap());
    store.publish(&slow, &place.at("a"), "20").await.unwrap();
    work(&slow, &[&declared]).await;
    let (vote, slow) = (gate.hold("prepare"), tokio::spawn(slow.commit()));
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    for number in (0..20).rev() {
        let txn = node.transaction().trace_parent(parent).begin().await.unwrap();
        soon(store.publish(&txn, &place.at("a"), number.to_string())).await.unwrap();
        open.push(txn);
    }
    while let Some(txn) = open.pop() {
        let handle = txn.clone();
        txn.commit().await.unwrap();
        soon(handle.delivered()).await.unwrap();
    }
    vote.open();
    slow.await.unwrap().unwrap();
    eventually!(node.unfinished().is_empty());
    let found = place.read("a").await;
    assert_eq!(Vec::from_iter(found.iter().map(|it| it.body.clone())), numbers(0..21));
    assert_eq!(found[0].header("traceparent"), parent);
}

async fn those_that_share_a_lock_keep_its_order_through_lost_connections(kind: &str) {
    let place = Place::new(&server::shared(kind), &["a"]).await;
    let ((folder, node), (proxy, url)) =
        (dtm_tests::node().await, Proxy::for_url(&place.url).await);
    let store =
        Store::declare(&node, &url, How { outbox: Some(10_000), is_lazy: false }).await.unwrap();
    let counts = Kv::declare(&node, "counts", folder.path().join("counts")).await.unwrap();
    let client = async |_| {
        for _ in 0..60 {
            let txn = node.begin().await.unwrap();
            let count = counts.get_for_update(&txn, "count").await.unwrap().unwrap_or_default();
            store.publish(&txn, &place.at("a"), count.len().to_string()).await.unwrap();
            counts.put(&txn, "count", [count, vec![0]].concat()).await.unwrap();
            txn.commit().await.unwrap();
        }
    };
    let cuts = async {
        loop {
            tokio::time::sleep(ms(fastrand::u64(100..400))).await;
            proxy.set_down(true);
            tokio::time::sleep(ms(10)).await;
            proxy.set_down(false);
        }
    };
    tokio::select! {
        _ = join_all((0..8).map(client)) => proxy.set_down(false),
        () = cuts => {}
    }
    eventually!(node.unfinished().is_empty(), "{:?}", node.backlogs());
    assert_eq!(place.bodies("a").await, numbers(0..480));
}

async fn one_in_doubt_keeps_its_place_through_a_restart(kind: &str) {
    let place = Place::new(&server::shared(kind), &["a", "b"]).await;
    let brief = || Node::builder().acknowledgement_timeout(ms(300));
    let (folder, node) = node_with(brief()).await;
    let store = Store::declare(&node, &place.url, How::default()).await.unwrap();
    let first = node.transaction().import("first").await.unwrap();
    store.publish(&first, &place.at("a"), "0").await.unwrap();
    let Preparation::Prepared(_first) = first.prepare().await else { panic!("it did not prepare") };
    store.send(&node, &place.at("a"), "1").await.unwrap();
    dtm_core::testing::crash(&node);

    let node = brief().open(folder.path()).await.unwrap();
    let store = Store::declare(&node, &place.url, How::default()).await.unwrap();
    let txn = node.begin().await.unwrap();
    store.publish(&txn, &place.at("a"), "2").await.unwrap();
    let last = txn.clone();
    txn.commit().await.unwrap();
    store.send(&node, &place.at("b"), "free").await.unwrap();
    eventually!(node.unfinished().len() == 3);
    eventually!(
        node.find(last.id()).unwrap().to_string().contains("is first in line, and is in doubt")
    );
    assert!(waits(last.delivered()).await && place.read("a").await.is_empty());

    let first = node.transaction().import("first").await.unwrap();
    let Preparation::Prepared(first) = first.prepare().await else { panic!("it is not prepared") };
    assert!(matches!(first.commit().await, Ok(Completion::AsTold)));
    soon(last.delivered()).await.unwrap();
    assert_eq!(place.bodies("a").await, numbers(0..3));
}
