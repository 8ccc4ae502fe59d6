//! Stores that cannot prepare decide without being told, and a node with no log refuses what needs one.

use dtm_core::{FullText, Node};
use dtm_rm::sqlite::Sqlite;
use dtm_tests::broker::{self, How, Place};
use dtm_tests::mock::{Mock, work};
use dtm_tests::rig::{Database, Store};
use dtm_tests::server::{self, Server};
use dtm_tests::{aborted, assert_says, node, soon};

use super::Shop;

#[tokio::test(flavor = "multi_thread")]
async fn postgres_as_shipped_decides_and_any_number_may_be_read() {
    let server = Server::start("postgres", &["max_prepared_transactions=0"]).await;
    let shop = Shop::on(Database::on(&server.url).await, "nats").await;
    let (second_db, (_folder, with_log)) = (Database::on(&server.url).await, node().await);
    for (id, node) in [(1, Node::new("shop")), (2, with_log)] {
        let replica = shop.replica_on(node).await;
        let (node, first) = (&replica.node, &replica.rows);
        let second = Store::declare(node, "second", &second_db.url, 2).await.unwrap();
        soon(shop.count(&replica, "a").await.delivered()).await.unwrap();

        let txn = node.begin().await.unwrap();
        first.send(&txn, "select * from t").await.unwrap();
        second.insert(&txn, id).await.unwrap();
        replica.events.publish(&txn, &shop.place.at("b"), "second").await.unwrap();
        txn.commit().await.unwrap();
        replica.emptied().await;

        let txn = node.begin().await.unwrap();
        first.execute(&txn, "insert into t values (9, 0)").await.unwrap();
        let refused = second.execute(&txn, "insert into t values (9, 0)").await.unwrap_err();
        assert_says!(format!("{refused:#}"), "`db` already does");
        // What the store does not see is found at the vote.
        second.insert(&txn, 8).await.unwrap();
        assert_says!(aborted(txn.end().await).full_text(), "`db` already does");
    }
    assert_eq!([shop.db.ids().await, second_db.ids().await].concat(), ["0", "1", "2"]);
    assert_eq!(shop.place.bodies("b").await, ["second"; 2]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_decider_that_only_reads_writes_no_marker() {
    let (db, (_folder, node)) = (Database::new("postgres").await, node().await);
    let (rows, other) =
        (Store::decider(&node, "db", &db.url).await.unwrap(), Mock::new("other").on(&node).await);
    db.run("alter table dtm_markers_v1 add check (value <> 'commit')").await;
    let txn = node.begin().await.unwrap();
    rows.send(&txn, "select * from t").await.unwrap();
    work(&txn, &[&other]).await;
    txn.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_no_log_refuses_what_needs_one() {
    let (node, place) = (Node::new("shop"), Place::new(&server::shared("nats"), &["a"]).await);
    let durable = Mock::new("durable").on(&node).await;
    let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
    let txn = node.begin().await.unwrap();
    assert_says!(durable.join(&txn).await.unwrap_err(), "the store `durable` needs a log");
    assert_says!(node.import("foreign").await.unwrap_err(), "needs a log");
    assert_says!(
        events.send(&node, &place.at("a"), "").await.unwrap_err(),
        "keeps messages in a SQL store"
    );
    assert!(place.read("a").await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlite_carries_messages() {
    let (folder, node) = (tempfile::tempdir().unwrap(), Node::new("shop"));
    let place = Place::new(&server::shared("nats"), &["a"]).await;
    let db = Sqlite::declare(&node, "db", crate::sqlite::pool(&folder).await).await.unwrap();
    let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
    for (word, id) in [("late", 0), ("a", 1), ("late", 2), ("a", 3)] {
        let txn = node.begin().await.unwrap();
        crate::sqlite::send(&db, &txn, &format!("insert into t (id) values ({id})")).await.unwrap();
        events.publish(&txn, &place.at(word), id.to_string().repeat(3_000)).await.unwrap();
        txn.commit().await.unwrap();
    }
    dtm_tests::eventually!(node.backlogs()[0].held == 2, "{:?}", node.backlogs());
    place.add("late").await;
    soon(node.outboxes_emptied()).await.unwrap();
    let bodies = [place.bodies("late").await, place.bodies("a").await].concat();
    assert!(bodies == ["0", "2", "1", "3"].map(|id| id.repeat(3_000)));
}
