//! dtm's own tables: `dtm schema` prints them, and no other command makes them.

use dtm_core::Node;
use dtm_tests::broker::{self, How, Place};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{Database, KINDS, Store};
use dtm_tests::server::{self, Server, as_user};
use dtm_tests::{assert_says, ms, node, node_with, soon};

use crate::databases::Db;
use crate::{dtm, dtm_with, json, log};

const ALL: [&str; 8] = [
    "dtm_clocks_v1",
    "dtm_inbox_v1",
    "dtm_jobs_v1",
    "dtm_markers_v1",
    "dtm_outbox_v1",
    "dtm_relays_v1",
    "dtm_responses_v1",
    "dtm_verdicts_v1",
];

#[tokio::test(flavor = "multi_thread")]
async fn the_schema_lets_a_user_who_may_not_create_declare() {
    for kind in KINDS {
        let db = Database::new(kind).await;
        let ((user, url), (_folder, node)) = (db.new_user().await, node().await);
        db.run(&match kind {
            "postgres" => "revoke create on schema public from public".into(),
            _ => format!("grant select on t to {user}"),
        })
        .await;
        assert_says!(Store::decider(&node, "db", &url).await.err().unwrap(), "cannot make");

        let script = dtm(0, format!("schema {kind}")).await;
        assert_eq!(dtm(0, format!("schema {url}")).await, script);
        db.run(&script).await;
        for grant in script.lines().filter(|line| line.starts_with("-- GRANT")) {
            db.run(&grant[3..].replace("SERVICE_USER", &user)).await;
        }
        let rows = Store::decider(&node, "db", &url).await.unwrap();
        let place = Place::new(&server::shared("nats"), &["a"]).await;
        let events = broker::Store::declare(&node, &place.url, How::default()).await.unwrap();
        let txn = node.begin().await.unwrap();
        assert!(rows.inbox("inbox").mark(&txn, "id").await.unwrap());
        events.publish(&txn, &place.at("a"), "sent").await.unwrap();
        txn.commit().await.unwrap();
        soon(node.outboxes_emptied()).await.unwrap();
        assert_eq!(place.bodies("a").await, ["sent"]);
        node.shutdown().await;
    }
}

#[tokio::test]
async fn the_schema_of_sqlite_comes_whole_or_in_parts() {
    let db = Db::new("sqlite").await;
    db.run(&dtm(0, "schema sqlite --tables=outbox,relays").await).await;
    assert_eq!(db.own_tables().await, ALL[4..6]);
    db.run(&dtm(0, "schema sqlite --tables=inbox,markers,jobs,clocks,responses,verdicts").await)
        .await;
    assert_eq!(db.own_tables().await, ALL);
    assert!(json("schema sqlite").await.as_object().unwrap().keys().eq(ALL));
    assert_says!(dtm(2, "schema oracle").await, "postgres, mysql");
}

#[tokio::test]
async fn looking_at_a_database_makes_nothing() {
    let as_shipped = Server::start("postgres", &["max_prepared_transactions=0"]).await;
    let (folder, node) = node().await;
    node.shutdown().await;
    let postgres = Db::Server(Database::on(&as_shipped.url).await);
    for db in [postgres, Db::new("mariadb").await, Db::new("sqlite").await] {
        let url = db.url();
        let report = dtm_with(0, &["doctor", &url], &[("TMPDIR", "/no/disk")]).await;
        assert_says!(report, "in order", "dtm schema");
        dtm(0, format!("doctor {url} {}", log(&folder))).await;
        assert_says!(dtm(0, format!("outbox {url}")).await, "no outbox");
        dtm(4, format!("resolve ffff --abort --yes --store={url}")).await;
        assert_eq!(db.own_tables().await, [""; 0]);
    }
    let absent = folder.path().join("absent");
    dtm(3, format!("outbox sqlite:{}?mode=rwc", absent.display())).await;
    assert!(!absent.exists());

    let (db, node) = (Db::Server(Database::on(&as_shipped.url).await), Node::new("shop"));
    db.declare(&node).await;
    broker::Store::declare(&node, &server::shared("nats"), How::default()).await.unwrap();
    assert_says!(dtm(0, format!("doctor {}", db.url())).await, "Messages in its outbox: 0");
    node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn finishing_a_log_publishes_its_messages_and_leaves_the_outbox_alone() {
    let (folder, node) = node_with(Node::builder().shutdown_grace(ms(50))).await;
    let (db, place) =
        (Database::new("postgres").await, Place::new(&server::shared("rabbitmq"), &["a"]).await);
    let (proxy, down) = Proxy::for_url(&place.url).await;
    proxy.set_down(true);
    let rows = Store::decider(&node, "db", &db.url).await.unwrap();
    let how = How { outbox: Some(10), is_lazy: true };
    let events = broker::Store::declare(&node, &down, how).await.unwrap();
    events.send(&node, &place.at("a"), "in the log").await.unwrap();
    let txn = node.begin().await.unwrap();
    rows.insert(&txn, 1).await.unwrap();
    events.publish(&txn, &place.at("a"), "in the outbox").await.unwrap();
    txn.commit().await.unwrap();
    node.shutdown().await;

    let stores = format!("{} db={} broker={}", log(&folder), db.url, as_user(&place.url, "app"));
    assert_says!(dtm(1, format!("doctor {stores}")).await, "only this log's node publishes");
    let heir = Node::new(&format!("log:{}", node.log_id()));
    Store::declare(&heir, "db", &db.url, 1).await.unwrap();
    broker::Store::declare(&heir, &place.url, How::default()).await.unwrap();
    soon(heir.outboxes_emptied()).await.unwrap();
    heir.shutdown().await;
    assert_eq!(place.bodies("a").await, ["in the outbox"]);

    // As the database of a log from before the outbox.
    let db = Db::Server(db);
    db.run("drop table dtm_outbox_v1, dtm_relays_v1").await;
    dtm(0, format!("doctor --finish --yes {stores}")).await;
    assert_eq!(place.bodies("a").await, ["in the log"]);
    assert_eq!(db.own_tables().await, ["dtm_markers_v1"]);

    db.run("drop table dtm_markers_v1").await;
    assert_says!(dtm(1, format!("doctor {stores}")).await, "knows it as a decider");
    dtm(3, format!("doctor --finish --yes {stores}")).await;
    assert_eq!(db.own_tables().await, [""; 0]);
}
