//! The topic of Kafka's marks, as operators make it and as services share it.

use dtm_core::Node;
use dtm_rm::kafka::{Kafka, Options};
use dtm_tests::broker::{Place, Store, clients, make_topic};
use dtm_tests::rig::{self, Database};
use dtm_tests::{assert_says, node, server, soon};
use rdkafka::admin::{NewTopic, TopicReplication::Fixed};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

/// With marks of its own, under the place's name.
async fn declare(node: &Node, place: &Place, prefix: &str) -> Result<Store, dtm_core::Error> {
    let (settings, options) =
        (clients::kafka(&place.url), Options::new().prefix(&place.at(prefix)));
    Ok(Store::Kafka(Kafka::declare_with(node, "k", &settings, options).await?, settings))
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operators_topic_is_taken_unless_it_lets_marks_expire() {
    let (place, (_folder, node)) =
        (Place::new(&server::shared("kafka"), &["a"]).await, node().await);
    let (expiring, compact) = (place.at("1.dtm_marks_v1"), place.at("2.dtm_marks_v1"));
    make_topic(&place.url, NewTopic::new(&expiring, 1, Fixed(1))).await;
    make_topic(&place.url, NewTopic::new(&compact, 6, Fixed(1)).set("cleanup.policy", "compact"))
        .await;
    assert_says!(declare(&node, &place, "1.").await.err().unwrap(), "cleanup.policy=compact");
    declare(&node, &place, "2.").await.unwrap().send(&node, &place.at("a"), "0").await.unwrap();
    assert_eq!(place.bodies("a").await, ["0"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_service_waits_for_the_open_transaction_of_one_that_has_died() {
    let (place, db) =
        (Place::new(&server::shared("kafka"), &["a"]).await, Database::new("postgres").await);
    let (folder, first) = node().await;
    let store = declare(&first, &place, "").await.unwrap();
    let (mut settings, marks) = (clients::kafka(&place.url), place.at("dtm_marks_v1"));
    settings.set("transactional.id", &place.name).set("transaction.timeout.ms", "600000");
    let open = move || {
        let dead: BaseProducer = settings.create().unwrap();
        dead.init_transactions(dtm_tests::PATIENCE)
            .and_then(|()| dead.begin_transaction())
            .unwrap();
        dead.send(BaseRecord::to(&marks).key("other").payload("mark")).unwrap();
        dead.flush(dtm_tests::PATIENCE).unwrap();
    };
    tokio::task::spawn_blocking(open).await.unwrap();
    store.send(&first, &place.at("a"), "0").await.unwrap();
    first.shutdown().await;

    let second = Node::open(folder.path()).await.unwrap();
    let store = soon(declare(&second, &place, "")).await.unwrap();
    store.send(&second, &place.at("a"), "1").await.unwrap();
    for number in ["2", "3"] {
        let replica = Node::new("shop");
        let _rows = rig::Store::declare(&replica, "db", &db.url, 2).await.unwrap();
        let store = declare(&replica, &place, "").await.unwrap();
        store.send(&replica, &place.at("a"), number).await.unwrap();
        soon(replica.outboxes_emptied()).await.unwrap();
        replica.shutdown().await;
    }
    assert_eq!(place.bodies("a").await, ["0", "1", "2", "3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mark_whose_transaction_was_aborted_stops_nothing() {
    // The user may not read this topic's limit, so only the cluster refuses the record.
    let place = Place::new(&server::shared("kafka"), &[]).await;
    let topic = place.name.replace("app.", "blind.");
    make_topic(&place.url, NewTopic::new(&topic, 1, Fixed(1)).set("max.message.bytes", "30000"))
        .await;
    let (db, (_folder, with_log)) = (Database::new("postgres").await, node().await);
    let with_outbox = Node::new("shop");
    let _rows = rig::Store::declare(&with_outbox, "db", &db.url, 2).await.unwrap();
    for node in [with_log, with_outbox] {
        let store = Store::declare(&node, &place.url, Default::default()).await.unwrap();
        let txn = node.begin().await.unwrap();
        // Each fits, and a batch of them does not.
        for _ in 0..10 {
            store.publish(&txn, &topic, [b'x'; 5000]).await.unwrap();
        }
        let handle = txn.clone();
        txn.commit().await.unwrap();
        soon(handle.delivered()).await.unwrap();
    }
    assert_eq!(dtm_tests::broker::read(&place.url, &topic).await.len(), 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_no_log_does_not_start_without_the_right_to_transactions() {
    let (place, node) = (Place::new(&server::shared("kafka"), &[]).await, Node::new("shop"));
    declare(&node, &place, "").await.unwrap();
    let settings = clients::kafka(&server::as_user(&place.url, "app"));
    let refused =
        Kafka::declare_with(&node, "other", &settings, Options::new().prefix(&place.at(""))).await;
    assert_says!(refused.unwrap_err(), "grant Write on that transactional id");
}
