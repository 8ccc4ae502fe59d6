//! Seeing, retrying and dropping a refused message, on a node with no log and on its database alone.

use dtm_core::{Node, TxnId};
use dtm_net::AdminRoutes;
use dtm_rm::kafka::Record;
use dtm_rm::rabbitmq::Message;
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::proxy::Proxy;
use dtm_tests::{assert_says, eventually, server, soon};
use lapin::types::{AMQPValue, FieldTable};
use serde_json::json;

use crate::databases::Db;
use crate::{HOSTILE, TOKEN, admin, dtm, dtm_with, json};

/// A service whose broker refuses all that it publishes, until the place gets the word `missing`.
pub struct Shop {
    pub node: Node,
    pub place: Place,
    events: Store,
}

impl Shop {
    pub async fn open(name: &str, db: &Db, broker: &str) -> Self {
        let (node, place) = (Node::new(name), Place::new(&server::shared(broker), &["a"]).await);
        db.declare(&node).await;
        let events = Store::declare(&node, &place.url, How::default()).await.unwrap();
        Self { node, place, events }
    }

    /// Commits messages of one key, each with the header `color`, and waits until they are held.
    pub async fn publish(&self, bodies: &[&[u8]]) -> Vec<TxnId> {
        let (to, mut ids) = (self.place.at("missing"), Vec::new());
        for body in bodies {
            let txn = self.node.begin().await.unwrap();
            match &self.events {
                Store::Nats(nats) => {
                    let mut headers = async_nats::HeaderMap::new();
                    headers.insert("color", "red");
                    nats.publish_with_headers(&txn, &to, &headers, body).await
                }
                Store::Kafka(kafka, _) => {
                    kafka
                        .publish(&txn, Record::new(&to, body).key("k").header("color", "red"))
                        .await
                }
                Store::RabbitMq(rabbitmq) => {
                    let mut headers = FieldTable::default();
                    headers.insert("color".into(), AMQPValue::LongString("red".into()));
                    let properties = lapin::BasicProperties::default().with_headers(headers);
                    rabbitmq
                        .publish(&txn, Message::to_queue(&to, body).properties(properties))
                        .await
                }
            }
            .unwrap();
            ids.push(txn.id());
            txn.commit().await.unwrap();
        }
        eventually!(
            self.node.backlogs()[0].held == bodies.len() as u64,
            "{:?}",
            self.node.backlogs()
        );
        ids
    }

    /// The id of the message that holds up the others, once that is the one of `txn`.
    pub async fn refused(&self, txn: TxnId) -> String {
        let first = async || self.node.admin().outbox().refused(1).await.unwrap().pop();
        eventually!(first().await.is_some_and(|it| it.id.txn == txn));
        first().await.unwrap().id.to_string()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_is_repaired_in_postgres() {
    a_refused_message_is_seen_retried_and_dropped("postgres", "kafka").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_is_repaired_in_mariadb() {
    a_refused_message_is_seen_retried_and_dropped("mariadb", "rabbitmq").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_is_repaired_in_sqlite() {
    a_refused_message_is_seen_retried_and_dropped("sqlite", "nats").await;
}

async fn a_refused_message_is_seen_retried_and_dropped(kind: &str, broker: &str) {
    let db = Db::new(kind).await;
    let shop = Shop::open("shop", &db, broker).await;
    let txns = shop.publish(&[HOSTILE.as_bytes(), b"\xff\x00", b"2", b"3"]).await;
    let (admin, url, to) = (admin(&shop.node).await, db.url(), shop.place.at("missing"));
    let id = shop.refused(txns[0]).await;

    let status = dtm(1, format!("status {admin}")).await;
    assert_says!(status, "`shop`, which has no log", "HELD", to, "dtm outbox");
    assert!(!status.contains(&shop.node.log_id().to_string()));
    assert_says!(dtm(1, format!("status --json {admin}")).await, "\"held\": 4");
    assert_says!(dtm(1, format!("doctor {url}")).await, "\"shop\" for `broker` has 4 held", to);
    for place in [&admin, &url] {
        assert_says!(dtm(0, format!("outbox {place}")).await, id, "shop", "broker");
        let list = json(format!("outbox {place}")).await;
        let (queue, refused) = (&list["queues"][0], &list["refused"][0]);
        assert_eq!([&queue["messages"], &queue["held"], &refused["behind"]], [4, 4, 3]);
        assert!(
            refused["attempts"].as_u64() > Some(0) && refused["age_seconds"].as_f64() > Some(0.0)
        );
        assert_says!(refused["reason"], to);

        let shown = json(format!("outbox show {id} {place}")).await;
        assert!(shown["content"].is_null() && shown["behind"] == 3);
        assert_eq!(shown["txn"], txns[0].to_string());
        let content = &json(format!("outbox {place} show {id} --content")).await["content"];
        let (destination, key) = match broker {
            "kafka" => (&*to, json!("k")),
            "nats" => (&*to, json!(null)),
            _ => ("", json!(to)),
        };
        assert_eq!((&content["destination"], &content["key"]["text"]), (&json!(destination), &key));
        assert_eq!(content["body"]["text"], HOSTILE);
        let text = dtm(0, format!("outbox show {id} --content {place}")).await;
        assert_says!(text, "color: red", "<img src=x");
        assert!(!text.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{text:?}");

        assert_says!(dtm(5, format!("outbox drop {id} {place}")).await, "lost for good", "--yes");
        let of_another_txn = id.replace(&txns[0].to_string(), &txns[1].to_string());
        dtm(4, format!("outbox drop {of_another_txn} --yes {place}")).await;
    }
    dtm(0, format!("outbox retry {id} {admin}")).await;
    dtm(0, format!("outbox drop {id} --yes {admin}")).await;
    dtm(4, format!("outbox show {id} {admin}")).await;
    let repairs = shop.node.admin().repairs();
    assert_says!(repairs[0].action, "retried", id);
    assert_says!(repairs[1].action, "dropped", id);
    assert_eq!(repairs[1].operator, "operator with the dtm command");

    let id = shop.refused(txns[1]).await;
    shop.node.shutdown().await;
    assert_says!(dtm(0, format!("outbox show {id} --content {url}")).await, "(hex) ff00");
    assert_says!(dtm(0, format!("outbox retry {id} {url}")).await, "has not been tried");
    let due = "select due from dtm_outbox_v1 where held = lane order by id limit 1";
    assert_eq!(db.run(due).await, ["0"]);
    dtm(0, format!("outbox drop {id} --yes {url}")).await;

    shop.place.add("missing").await;
    let replica = Shop::open("shop", &db, broker).await;
    soon(replica.node.outboxes_emptied()).await.unwrap();
    assert_eq!(shop.place.bodies("missing").await, ["2", "3"]);
    replica.node.shutdown().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_reaches_only_its_own_queue_and_a_url_reaches_all() {
    let db = Db::new("postgres").await;
    let odd_name = format!("50%25 o'clock\\ é {HOSTILE}");
    let (shop, other) =
        (Shop::open("shop", &db, "nats").await, Shop::open(&odd_name, &db, "nats").await);
    let (own, others) = (shop.publish(&[b"own"]).await, other.publish(&[b"other"]).await);
    let (own, others) = (shop.refused(own[0]).await, other.refused(others[0]).await);
    let (admin, url) = (admin(&shop.node).await, db.url());

    let list = json(format!("outbox {admin}")).await;
    assert_eq!([&list["queues"], &list["refused"]].map(|it| it.as_array().unwrap().len()), [1, 1]);
    dtm(4, format!("outbox drop {others} --yes {admin}")).await;
    assert_eq!(json(format!("outbox {url}")).await["refused"][1]["service"], odd_name);
    assert!(!dtm(0, format!("outbox {url}")).await.contains(['\u{1b}', '\u{9b}', '\u{202e}']));

    let routes = AdminRoutes::new(shop.node.admin(), TOKEN).unwrap();
    let read_only = routes.listen("127.0.0.1:0").await.unwrap().to_string();
    let variables = [("DTM_ADMIN", &*read_only), ("DTM_LOG", "unused")];
    assert_says!(dtm_with(0, &["outbox"], &variables).await, own);
    for line in [format!("show {own} --content"), format!("retry {own}"), format!("drop {own} -y")]
    {
        assert_says!(
            dtm(5, format!("outbox {line} --admin={read_only}")).await,
            "read-only",
            "URL"
        );
    }
    assert_says!(dtm(5, format!("outbox show 1';-- {url}")).await, "TRANSACTION:ROW");
    for line in [
        "outbox",
        "outbox --log=folder",
        "outbox nats://app:secret@127.0.0.1",
        &format!("outbox {url} {admin}"),
    ] {
        assert!(!dtm(2, line).await.contains("secret"));
    }
    let (proxy, down) = Proxy::for_url(&url).await;
    proxy.set_down(true);
    assert!(!dtm(3, format!("outbox {down}")).await.contains("secret"));
    assert_eq!(db.run("select count(*) from dtm_outbox_v1").await, ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn lists_are_bounded_and_a_body_of_any_format_is_shown() {
    let db = Db::new("postgres").await;
    let shop = Shop::open("shop", &db, "nats").await;
    shop.publish(&[b"first"]).await;
    shop.node.shutdown().await;
    db.run(
        "insert into dtm_outbox_v1 (queue, lane, held, txn, created, error, body) \
         select queue, n % 1500 + 1, n % 1500 + 1, txn, created, error, '\\x8001' \
         from dtm_outbox_v1, generate_series(1, 4500) n",
    )
    .await;
    for (flag, count) in [("", 100), (" --limit=1000", 1000)] {
        let list = json(format!("outbox {}{flag}", db.url())).await;
        let refused = list["refused"].as_array().unwrap();
        assert!(refused.len() == count && refused.iter().all(|it| it["behind"] == 2));
        assert_eq!(list["queues"][0]["held"], 4501);
        let id = refused[0]["id"].as_str().unwrap();
        assert_says!(
            dtm(0, format!("outbox show {id} --content {}", db.url())).await,
            "(hex) 8001"
        );
    }
    dtm(2, format!("outbox {} --limit=1001", db.url())).await;
}
