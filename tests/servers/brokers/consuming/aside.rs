//! Setting messages aside, listing them and replaying them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::current;
use dtm_rm::Retry;
use dtm_rm::inbox::Consumer;
use dtm_tests::broker::{self, Store, clients};
use dtm_tests::rig::{Database, Side};
use dtm_tests::{assert_says, eventually, ms, soon};
use lapin::types::{AMQPValue, FieldTable};
use parking_lot::Mutex;
use rdkafka::producer::{FutureProducer, FutureRecord};
use tokio::sync::Notify;

use super::Shop;
use crate::brokers::Rig;

for_each_broker!(
    failures_are_retried_and_then_set_aside_but_an_outage_is_no_failure,
    a_message_whose_copy_is_too_large_is_set_aside_in_parts,
    a_replay_is_handled_once_and_leaves_the_list,
    one_that_kills_its_process_is_set_aside_and_its_neighbours_are_not,
    a_body_that_is_not_the_json_is_set_aside_at_once,
    a_loop_that_would_read_what_it_sets_aside_is_refused,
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
    assert!(store.list_set_aside(place).await[0].body.as_deref() == Some(body.as_bytes()));
    let parts = place.read("failed").await;
    assert_eq!(
        Vec::from_iter(parts.iter().map(|it| it.header("dtm-part"))),
        ["1/4", "2/4", "3/4", "4/4"]
    );
    assert!(String::from_iter(parts.into_iter().map(|it| it.body)) == body);
}

async fn a_replay_is_handled_once_and_leaves_the_list(kind: &str) {
    let (shop, is_fixed) = (Shop::new(kind).await, Arc::new(AtomicBool::new(false)));
    let (replica, fixed) = (shop.replica().await, is_fixed.clone());
    shop.send(["bad 1", "good", "bad 2"]).await;
    let _running = replica.run(replica.consumer(), move |body| {
        let is_bad = body.starts_with("bad") && !fixed.load(SeqCst);
        async move {
            if is_bad { Err(anyhow::Error::from(Retry::never("it is bad")).into()) } else { Ok(()) }
        }
    });
    eventually!(replica.broker.list_set_aside(&shop.place).await.len() == 2);
    assert_eq!(replica.broker.replay_all(&shop.place).await, 2);
    eventually!(
        replica.info().given_up == 4 && replica.broker.list_set_aside(&shop.place).await.len() == 2
    );
    let listed = replica.broker.list_set_aside(&shop.place).await;
    assert_eq!(listed[0].body.as_deref(), Some(&b"bad 1"[..]));
    assert_says!(listed[0].error, "can never succeed: it is bad");

    is_fixed.store(true, SeqCst);
    assert_eq!(replica.broker.replay_all(&shop.place).await, 2);
    shop.expect(["good", "bad 1", "bad 2"]).await;
    assert_eq!(replica.broker.list_set_aside(&shop.place).await, []);
    assert_eq!(replica.info().failures, 4);
}

async fn one_that_kills_its_process_is_set_aside_and_its_neighbours_are_not(kind: &str) {
    let (shop, mut deaths) = (Shop::new(kind).await, 0);
    shop.send(["neighbour 1", "killer", "neighbour 2"]).await;
    loop {
        let (replica, killed) = (shop.replica().await, Arc::new(Notify::new()));
        let kill = killed.clone();
        let running = replica.run(replica.consumer().concurrency(4).in_any_order(), move |body| {
            let kill = kill.clone();
            async move {
                tokio::time::sleep(ms(if body == "killer" { 50 } else { 300 })).await;
                if body == "killer" {
                    kill.notify_one();
                    std::future::pending::<()>().await;
                }
                Ok(())
            }
        });
        tokio::select! {
            () = killed.notified() => deaths += 1,
            () = async { eventually!(replica.info().given_up == 1 && shop.effects().await.len() == 2) } => {
                soon(replica.node.outboxes_emptied()).await.unwrap();
                break;
            }
        }
        running.stop().await;
        replica.node.shutdown().await;
        assert!(deaths < 8);
    }
    let [aside] = &shop.place.read("failed").await[..] else { panic!("not one is set aside") };
    assert_says!(
        format!("{} {}", aside.body, aside.header("dtm-error")),
        "killer its process has died"
    );
}

async fn a_body_that_is_not_the_json_is_set_aside_at_once(kind: &str) {
    let shop = Shop::new(kind).await;
    let (replica, to, seen) = (shop.replica().await, &shop.place.at("in"), Mutex::new(Vec::new()));
    let (consumer, txn, value) =
        (&replica.consumer(), replica.node.begin().await.unwrap(), &(7, "seven"));
    shop.send(["[7, 7]"]).await;
    let handler = async |pair: (u8, String)| {
        seen.lock().push(pair);
        anyhow::Ok(())
    };
    let consume = async {
        match &replica.broker {
            Store::Nats(it) => {
                it.publish_json(&txn, to, value).await?;
                txn.commit().await?;
                let source =
                    it.context().get_consumer_from_stream("pipeline", shop.place.stream()).await;
                it.consume_json(consumer, &source.unwrap(), handler).await
            }
            Store::Kafka(it, settings) => {
                it.publish_json(&txn, to, "key", value).await?;
                txn.commit().await?;
                it.consume_json(consumer, settings.clone().set("group.id", to), &[to], handler)
                    .await
            }
            Store::RabbitMq(it) => {
                it.publish_json(&txn, "", to, value).await?;
                txn.commit().await?;
                it.consume_json(consumer, to, handler).await
            }
        }
    };
    let watch = async {
        eventually!(!seen.lock().is_empty());
        replica.node.shutdown().await;
    };
    tokio::join!(consume, watch).0.unwrap();
    assert_eq!(*seen.lock(), [(7, "seven".to_owned())]);
    assert_says!(
        shop.place.read("failed").await[0].header("dtm-error"),
        "not the JSON of",
        "expected a string"
    );
}

async fn a_loop_that_would_read_what_it_sets_aside_is_refused(kind: &str) {
    let shop = Shop::new(kind).await;
    let replica = shop.replica().await;
    let consumer = Consumer::new(&replica.node, replica.db.inbox("test"), &shop.place.at("in"));
    let consumed = soon(replica.broker.consume(&consumer, &shop.place, async |_| Ok(()))).await;
    assert_says!(consumed.unwrap_err(), "would read the messages that it sets aside");
}
