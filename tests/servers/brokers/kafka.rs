//! Kafka's records, limits, rights and marks.

use dtm_core::{FullText, Node};
use dtm_rm::kafka::{Kafka, Options, Record};
use dtm_tests::broker::{self, How, Place, Store, clients, make_topic};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Proxy;
use dtm_tests::server::{self, as_user};
use dtm_tests::{aborted, assert_says, eventually, ms};
use futures::future::join_all;
use rdkafka::admin::{NewTopic, TopicReplication::Fixed};

use super::{Rig, numbers};

/// How many records of marks the node has written, and how many of those it has removed.
async fn marks(node: &Node) -> (usize, usize) {
    let mut records = broker::read(&server::shared("kafka"), "dtm_marks_v1").await;
    records.retain(|it| it.header("key").starts_with(&node.log_id().to_string()));
    let (tombstones, marks): (Vec<_>, Vec<_>) =
        records.into_iter().partition(|it| it.body.is_empty());
    let is_removed =
        |mark: &&broker::Found| tombstones.iter().any(|it| it.header("key") == mark.header("key"));
    (marks.len(), marks.iter().filter(is_removed).count())
}

#[tokio::test]
async fn keys_headers_and_partitions_arrive_and_what_a_topic_would_refuse_aborts() {
    let Rig { node, store: Store::Kafka(kafka, _), place, .. } = &Rig::new("kafka", &[]).await
    else {
        unreachable!()
    };
    let (small, compact) = (place.at("small"), place.at("compact"));
    make_topic(&place.url, NewTopic::new(&small, 2, Fixed(1)).set("max.message.bytes", "2000"))
        .await;
    make_topic(&place.url, NewTopic::new(&compact, 1, Fixed(1)).set("cleanup.policy", "compact"))
        .await;
    let gzip = place.at("gzip");
    let topic = NewTopic::new(&gzip, 1, Fixed(1)).set("compression.type", "gzip");
    make_topic(&place.url, topic.set("max.message.bytes", "1000000")).await;
    for (record, why) in [
        (Record::new(&place.at("missing"), ""), "make it"),
        (Record::new("secret", ""), "grant Write"),
        (Record::new(&small, [0; 2000]), "`max.message.bytes` allows 2000"),
        (Record::new(&compact, [0; 1_000_001]).key("k"), "`message.max.bytes`"),
        (Record::new(&gzip, vec![0; 999_600]), "`max.message.bytes` allows"),
        (Record::new(&small, "").partition(2), "only 2 partitions"),
        (Record::new(&compact, ""), "give the record a key"),
    ] {
        let txn = node.begin().await.unwrap();
        kafka.publish(&txn, record).await.unwrap();
        assert_says!(aborted(txn.end().await), why);
    }

    let txn = node.begin().await.unwrap();
    for bad in [Record::new("a b", ""), Record::new("", ""), Record::new(&small, "").partition(-1)]
    {
        kafka.publish(&txn, bad).await.unwrap_err();
    }
    // Together they are far over the topic's limit, which a batch of the client's must keep too.
    for _ in 0..20 {
        let record =
            Record::new(&small, "x".repeat(1000)).key("key").header("h\0", "v").partition(1);
        kafka.publish(&txn, record).await.unwrap();
    }
    kafka.publish(&txn, Record::tombstone(&compact, "gone")).await.unwrap();
    txn.commit().await.unwrap();
    eventually!(node.unfinished().is_empty(), "{:?}", node.backlogs());
    let found = broker::read_partition(&place.url, &small, 1).await;
    assert_eq!((found.len(), found[0].header("key"), found[0].header("h")), (20, "key", "v"));
    assert_eq!(broker::read(&place.url, &small).await, [], "a check has left a record");
    assert_eq!(broker::read(&place.url, &compact).await[0].header("key"), "gone");
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_share_marks_which_stop_a_repeat_in_any_mode_and_then_go() {
    let Rig { node, store, place, folder } = &Rig::new("kafka", &["a"]).await;
    let other = Mock::new("other");
    let declared = other.on(node).await;
    let commit = async |number: String| {
        let txn = node.begin().await.unwrap();
        store.publish(&txn, &place.at("a"), number).await.unwrap();
        work(&txn, &[&declared]).await;
        assert!(txn.end_no_wait().await.unwrap().is_commit());
    };
    // The other store never acknowledges, so the log keeps every payload.
    let _held: Vec<_> = (0..100).map(|_| other.hold("commit")).collect();
    join_all(numbers(0..100).into_iter().map(commit)).await;
    eventually!(node.backlogs()[0].messages == 0);
    dtm_core::testing::crash(node);
    let (written, removed) = marks(node).await;
    // How many share a mark depends on how fast the broker is.
    assert!(written < 100 && removed == 0, "{written} marks, of which {removed} are removed");

    let node = Node::builder().recovery_interval(ms(200)).open(folder.path()).await.unwrap();
    let settings = clients::kafka(&as_user(&place.url, "app"));
    let kafka = Kafka::declare_with(&node, "broker", &settings, Options::new().at_least_once())
        .await
        .unwrap();
    other.on(&node).await;
    let txn = node.begin().await.unwrap();
    kafka.publish(&txn, Record::new(&place.at("a"), "100")).await.unwrap();
    txn.commit().await.unwrap();
    eventually!(node.unfinished().is_empty());
    let mut bodies = place.bodies("a").await;
    bodies.sort_by_key(|body| body.parse::<u32>().unwrap());
    assert_eq!(bodies, numbers(0..101));
    kafka.forget();
    Store::declare(&node, &place.url, How::default()).await.unwrap();
    eventually!(marks(&node).await == (written, written));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_that_never_reached_the_cluster_is_published_under_other_options() {
    let place = Place::new(&server::shared("kafka"), &["a"]).await;
    let ((proxy, url), (folder, node)) =
        (Proxy::for_url(&place.url).await, dtm_tests::node().await);
    proxy.set_down(true);
    let options = Options::new().outbox(10).prefix(&place.at("new."));
    let kafka = Kafka::declare_lazy(&node, "k", &clients::kafka(&url), options).await.unwrap();
    let txn = node.begin().await.unwrap();
    kafka.publish(&txn, Record::new(&place.at("a"), "pay")).await.unwrap();
    txn.commit().await.unwrap();
    node.shutdown().await;

    let (node, settings) = (Node::open(folder.path()).await.unwrap(), clients::kafka(&place.url));
    Kafka::declare_with(&node, "k", &settings, Options::new().at_least_once()).await.unwrap();
    eventually!(node.unfinished().is_empty());
    assert_eq!(place.bodies("a").await, ["pay"]);
}

#[tokio::test]
async fn what_is_missing_is_named_and_no_secret_is() {
    let ((_folder, node), url) =
        (dtm_tests::node().await, as_user(&server::shared("kafka"), "app"));
    let declare = async |change: (&str, &str), options| {
        let declared =
            Kafka::declare_with(&node, "k", clients::kafka(&url).set(change.0, change.1), options)
                .await;
        let error = declared.unwrap_err();
        assert!(!format!("{} {error:?}", error.full_text()).contains("hunter2"));
        error
    };
    assert_says!(
        declare(("sasl.password", "hunter2"), Options::new()).await,
        "Authentication failed"
    );
    assert_says!(declare(("sasl.pasword", "hunter2"), Options::new()).await, "sasl.pasword");
    assert_says!(
        declare(("client.id", "a"), Options::new().prefix("other.")).await,
        "other.dtm_marks_v1"
    );
    assert_says!(declare(("client.id", "a"), Options::new().prefix("a b")).await, "prefix");
    assert_says!(declare(("retries", "0"), Options::new().at_least_once()).await, "retries");
    let mut patient = clients::kafka(&url);
    Kafka::declare(&node, "k", patient.set("socket.timeout.ms", "30000")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_producer_that_connects_after_its_node_has_shut_down_publishes_nothing() {
    let place = Place::new(&server::shared("kafka"), &[]).await;
    // Its low limit makes the store open a new producer for the first record.
    let topic = place.at("a");
    make_topic(&place.url, NewTopic::new(&topic, 1, Fixed(1)).set("max.message.bytes", "100000"))
        .await;
    let ((proxy, url), folder) = (Proxy::for_url(&place.url).await, tempfile::tempdir().unwrap());
    let builder = || Node::builder().acknowledgement_timeout(ms(500)).recovery_interval(ms(300));
    let node = builder().open(folder.path()).await.unwrap();
    let store = Store::declare(&node, &url, How::default()).await.unwrap();
    store.send(&node, &topic, vec![0; 100_000]).await.unwrap_err();
    proxy.set_down(true);
    store.send(&node, &topic, "pay").await.unwrap();
    node.shutdown().await;

    let node = builder().open(folder.path()).await.unwrap();
    Store::declare(&node, &place.url, How::default()).await.unwrap();
    eventually!(marks(&node).await == (1, 1));
    proxy.set_down(false);
    tokio::time::sleep(ms(6000)).await;
    assert_eq!(place.bodies("a").await, ["pay"]);
}

#[tokio::test]
async fn an_id_is_set_on_purpose_and_never_by_copying_headers() {
    let Rig { node, store: Store::Kafka(kafka, _), place, .. } = &Rig::new("kafka", &["a"]).await
    else {
        unreachable!()
    };
    let (txn, record) = (node.begin().await.unwrap(), Record::new(&place.at("a"), ""));
    kafka.publish(&txn, record.clone().header("dtm-id", "copied")).await.unwrap();
    kafka.publish(&txn, record.id("chosen")).await.unwrap();
    txn.commit().await.unwrap();
    let found = place.read("a").await;
    assert_says!(found[0].id, "dtm1:");
    assert_eq!(found[1].id, "chosen");
}
