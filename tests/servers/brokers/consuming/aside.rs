//! The consumer loops.

use std::collections::HashMap;

use dtm_core::current;
use dtm_rm::inbox::Consumer;
use dtm_tests::broker::{self, clients};
use dtm_tests::rig::{Database, Side};
use dtm_tests::{assert_says, eventually, ms, soon};
use lapin::types::{AMQPValue, FieldTable};
use parking_lot::Mutex;
use rdkafka::producer::{FutureProducer, FutureRecord};

use super::Rig;

for_each_broker!(
    failures_are_retried_and_then_set_aside_but_an_outage_is_no_failure,
    a_message_whose_copy_is_too_large_is_set_aside_in_parts,
);

async fn failures_are_retried_and_then_set_aside_but_an_outage_is_no_failure(kind: &str) {
    let Rig { node, store, place, .. } = &Rig::new(kind, &["in", "out", "failed"]).await;
    if kind == "nats" {
        place.make_nats_consumer().await;
    }
    let main = Side::new(node, "main", Database::new("postgres").await, 2).await;
    let other = Side::new(node, "other", Database::new("postgres").await, 2).await;
    let inbox = main.inbox("test");
    inbox.create_table().await.unwrap();
    let consumer =
        Consumer::new(node, inbox, &place.at("failed")).attempts(3).backoff(ms(5), ms(20));
    for body in ["1", "flaky", "poison", "panic", "outage", "6"] {
        store.send(node, &place.at("in"), body).await.unwrap();
    }

    let runs = Mutex::new(HashMap::<String, usize>::new());
    let handler = async |body: String| {
        let (txn, run) =
            (current()?, *runs.lock().entry(body.clone()).and_modify(|it| *it += 1).or_insert(1));
        main.execute(&txn, "insert into t select count(*) from t").await?;
        store.publish(&txn, &place.at("out"), &body).await?;
        match &*body {
            "flaky" if run < 3 => return Err("not yet".into()),
            "poison" => return Err("it is\r\nbad".into()),
            "panic" => panic!("on purpose"),
            "outage" => {
                other.execute(&txn, "select 1").await?;
                other.proxy.set_down(run < 6);
                let lost = other.execute(&txn, "select 1").await;
                other.proxy.set_down(false);
                lost?;
            }
            _ => {}
        }
        Ok(())
    };
    let watch = async {
        eventually!(main.db.ids().await.len() == 4 && node.unfinished().is_empty());
        node.shutdown().await;
    };
    let (consumed, ()) =
        soon(async { tokio::join!(store.consume(&consumer, place, handler), watch) }).await;
    consumed.unwrap();

    let runs = runs.into_inner();
    assert_eq!(["1", "flaky", "poison", "panic", "outage"].map(|body| runs[body]), [1, 3, 3, 3, 6]);
    assert_eq!(place.bodies("out").await, ["1", "flaky", "outage", "6"]);
    let failed = place.read("failed").await;
    assert_eq!(Vec::from_iter(failed.iter().map(|it| &*it.body)), ["poison", "panic"]);
    assert_says!(failed[0].header("dtm-error"), "it is  bad");
    assert_says!(failed[0].header("dtm-source"), place.at("in"));
}

async fn a_message_whose_copy_is_too_large_is_set_aside_in_parts(kind: &str) {
    let Rig { node, store, place, .. } = &Rig::new(kind, &["in", "failed"]).await;
    let (source, body) =
        (place.at("in"), "x".repeat(if kind == "nats" { 1_048_400 } else { 1_010_000 }));
    if kind == "kafka" {
        let mut settings = clients::kafka(&place.url);
        let producer: FutureProducer =
            settings.set("message.max.bytes", "1048576").create().unwrap();
        producer.send(FutureRecord::<(), _>::to(&source).payload(&body), ms(5000)).await.unwrap();
    } else if kind == "nats" {
        place.make_nats_consumer().await;
        store.send(node, &source, &body).await.unwrap();
    } else {
        let ((_connection, channel), mut headers) =
            (broker::channel(&place.url).await, FieldTable::default());
        headers.insert("stack".into(), AMQPValue::LongString("x".repeat(70_000).into()));
        let properties = lapin::BasicProperties::default().with_headers(headers);
        channel.confirm_select(Default::default()).await.unwrap();
        let sent = channel.basic_publish(
            "".into(),
            (&*source).into(),
            Default::default(),
            body.as_bytes(),
            properties,
        );
        sent.await.unwrap().await.unwrap();
    }
    store.send(node, &source, "good").await.unwrap();

    let main = Side::new(node, "main", Database::new("postgres").await, 2).await;
    let inbox = main.inbox("test");
    inbox.create_table().await.unwrap();
    let consumer = Consumer::new(node, inbox, &place.at("failed")).attempts(1);
    let handler = async |body: String| match &*body {
        "good" => Ok(main.insert(&current()?, 1).await?),
        _ => Err("it cannot be read".into()),
    };
    let watch =
        async { eventually!(main.db.ids().await.len() == 1 && node.unfinished().is_empty()) };
    tokio::select! {
        ended = store.consume(&consumer, place, handler) => panic!("{ended:?}"),
        () = watch => {}
    }
    soon(node.outboxes_emptied()).await.unwrap();
    let parts = place.read("failed").await;
    assert_eq!(
        Vec::from_iter(parts.iter().map(|it| it.header("dtm-part"))),
        ["1/4", "2/4", "3/4", "4/4"]
    );
    assert!(String::from_iter(parts.into_iter().map(|it| it.body)) == body);
}
