//! Topics that change under a running store, and rights that only a publish finds missing.

use dtm_core::Node;
use dtm_rm::kafka::Record;
use dtm_tests::broker::{self, How, Place, Store, clients};
use dtm_tests::rig::{self, Database};
use dtm_tests::{assert_says, eventually, node, server, soon};
use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions};
use rdkafka::client::DefaultClientContext;
use tempfile::TempDir;

/// A node whose messages ride in its log, and one whose messages ride in a database.
async fn nodes() -> (TempDir, [Node; 2], rig::Store) {
    let ((folder, with_log), with_outbox) = (node().await, Node::new("shop"));
    let rows =
        rig::Store::declare(&with_outbox, "db", &Database::new("postgres").await.url, 4).await;
    (folder, [with_log, with_outbox], rows.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn partitions_are_added_and_a_topic_is_made_again() {
    let (_folder, nodes, _rows) = nodes().await;
    for node in &nodes {
        let place = Place::new(&server::shared("kafka"), &["a"]).await;
        let Ok(Store::Kafka(kafka, _)) = Store::declare(node, &place.url, How::default()).await
        else {
            panic!("it cannot be declared")
        };
        let admin: AdminClient<DefaultClientContext> = clients::kafka(&place.url).create().unwrap();
        let (topic, options) =
            (place.at("a"), AdminOptions::new().operation_timeout(Some(dtm_tests::PATIENCE)));
        let send = async |partition| {
            let txn = node.begin().await.unwrap();
            kafka.publish(&txn, Record::new(&topic, "x").partition(partition)).await.unwrap();
            let handle = txn.clone();
            txn.commit().await?;
            soon(handle.delivered()).await
        };
        send(0).await.unwrap();
        admin.create_partitions([&NewPartitions::new(&topic, 2)], &options).await.unwrap();
        // The broker itself learns of it a moment after the controller has answered.
        eventually!(send(1).await.is_ok());
        assert_eq!(broker::read_partition(&place.url, &topic, 1).await.len(), 1);

        admin.delete_topics(&[&topic], &options).await.unwrap();
        place.add("a").await;
        eventually!(send(0).await.is_ok());
        assert_eq!(place.bodies("a").await, ["x"]);
        eventually!(node.health().is_ok());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_topic_that_may_not_be_written_gets_nothing_and_holds_up_no_other() {
    let (_folder, nodes, _rows) = nodes().await;
    for node in &nodes {
        let place = Place::new(&server::shared("kafka"), &["a"]).await;
        let foreign = place.name.replace("app.", "read.");
        broker::make(&place.url, &foreign).await;
        let store = Store::declare(node, &place.url, How::default()).await.unwrap();
        // All of them are in the first batch, or in the second.
        let send = async |to: String| {
            let txn = node.begin().await.unwrap();
            store.publish(&txn, &to, "x").await.unwrap();
            assert!(txn.end_no_wait().await.unwrap().is_commit());
        };
        let places = [place.at("a"), foreign.clone()].into_iter().cycle().take(20);
        futures::future::join_all(places.map(send)).await;
        eventually!(place.bodies("a").await.len() == 10, "{:?}", node.backlogs());
        eventually!(node.backlogs().iter().any(|it| it.messages == 10 && it.held_up.is_some()));
        assert_says!(node.health().problems.concat(), &foreign, "grant Write");
        assert_eq!(broker::read(&place.url, &foreign).await, []);
    }
}
