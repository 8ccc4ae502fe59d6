//! What the tools say that work waits for.

use dtm_core::{Node, Unsynced};
use dtm_lock::{LockManager, Mode};
use dtm_net::Link;
use dtm_tests::mock::{Mock, pair, work};
use dtm_tests::site::SECRET;
use dtm_tests::{assert_says, eventually, ms, node_with};

use crate::{admin, brief, dtm, json};

#[tokio::test]
async fn other_nodes_are_shown_by_name_and_address() {
    let (_shop, shop) = node_with(Node::builder().name("shop")).await;
    let (_stock, stock) = node_with(Node::builder().name("stock")).await;
    let mut addresses = Vec::new();
    for node in [&shop, &stock] {
        let link = Link::builder().secret(SECRET).listen(node, "127.0.0.1:0").await.unwrap();
        addresses.push(link.address().to_owned());
    }
    let txn = shop.begin().await.unwrap();
    stock.start_branch::<Unsynced>(txn.add_branch().unwrap()).await.unwrap().leave();
    let (at_shop, at_stock) = (admin(&shop).await, admin(&stock).await);
    assert_says!(
        dtm(0, format!("show {} {at_shop}", txn.id())).await,
        format!("stock at {}", addresses[1])
    );
    assert_says!(dtm(0, format!("list {at_stock}")).await, "its caller", addresses[0]);
    assert_says!(dtm(0, format!("status {at_shop}")).await, "Node `shop`", addresses[0]);
}

#[tokio::test]
async fn an_active_transaction_names_whom_it_waits_for() {
    let ((_folder, node), locks) = (node_with(brief()).await, LockManager::new());
    let (holder, waiter) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    let _held = locks.owner_for(&holder).unwrap().lock("key", Mode::EX).await.unwrap();
    let owner = locks.owner_for(&waiter).unwrap();
    tokio::spawn(async move { owner.lock("key", Mode::EX).await.map(drop) });
    eventually!(node.waits().await.len() == 1 && waiter.id().began().elapsed().unwrap() > ms(400));
    let shown = dtm(0, format!("show {} {}", waiter.id(), admin(&node).await)).await;
    assert_says!(shown, format!("a lock, behind transaction {}", holder.id()));
}

#[tokio::test]
async fn retry_says_what_finished_and_what_did_not() {
    let (_folder, node) = node_with(brief()).await;
    let ((a, b), txn, admin) = (pair(&node).await, node.begin().await.unwrap(), admin(&node).await);
    work(&txn, &[&a, &b]).await;
    let id = txn.id();
    b.store().down = true;
    txn.commit().await.unwrap();
    assert_says!(
        dtm(0, format!("retry {admin}")).await,
        "0 finished, 1 still",
        id,
        "the store is down"
    );
    // The gate keeps the node's own next attempt from finishing it before the command asks.
    b.store().down = false;
    let gate = b.hold("commit");
    let retry = tokio::spawn(dtm(0, format!("retry {id} {admin}")));
    tokio::time::sleep(ms(2000)).await;
    gate.open();
    assert_says!(retry.await.unwrap(), "1 finished, 0 still", id);
}

#[tokio::test]
async fn a_store_that_has_voted_or_is_not_yet_asked_is_not_waited_for() {
    let ((_folder, node), slow) = (node_with(brief()).await, Mock::new("to"));
    let (from, to) = (Mock::new("from").on(&node).await, slow.on(&node).await);
    let (txn, _vote, admin) =
        (node.begin().await.unwrap(), slow.hold("prepare"), admin(&node).await);
    let mut last = Mock::new("last");
    last.decider = true;
    work(&txn, &[&from, &to, &last.on(&node).await]).await;
    let id = txn.id();
    tokio::spawn(txn.end());
    eventually!(json(format!("show {id} {admin}")).await["waits_for"] == "the vote of `to`");
    assert!(node.find(id).unwrap().to_string().ends_with("is preparing; it waits for `to`"));
}

#[tokio::test]
async fn a_retry_answers_while_a_store_is_silent() {
    let ((_folder, node), silent) =
        (node_with(brief().call_timeout(ms(600_000))).await, Mock::new("b"));
    let (_store, admin) = (silent.on(&node).await, admin(&node).await);
    let _listing = silent.hold("recover");
    assert_says!(dtm_tests::soon(dtm(0, format!("retry {admin}"))).await, "0 still unfinished");
}
