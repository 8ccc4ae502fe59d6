//! What tells one message from another.

use dtm_rm::rabbitmq::Message;
use dtm_tests::broker::{self, Store, clients};
use dtm_tests::{eventually, ms};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord};

use super::Shop;

for_each_broker!(
    an_id_that_dtm_made_drops_only_a_repeat,
    it_agrees_with_version_0_1_on_what_is_handled,
);

/// Publishes as another program would, with this id.
async fn send_as(shop: &Shop, id: &str, made_for: Option<&str>, body: &str) {
    let (to, url) = (&shop.place.at("in"), &shop.place.url);
    if url.starts_with("kafka") {
        let headers =
            [("dtm-id", id)].into_iter().chain(made_for.map(|topic| ("dtm-topic", topic)));
        let headers = headers.fold(OwnedHeaders::new(), |all, (key, value)| {
            all.insert(Header { key, value: Some(value) })
        });
        let producer: FutureProducer = clients::kafka(url).create().unwrap();
        producer
            .send(FutureRecord::<(), _>::to(to).payload(body).headers(headers), ms(5000))
            .await
            .unwrap();
    } else if url.starts_with("nats") {
        // A repeat gets past the stream only once its window is over.
        let jetstream = shop.place.jetstream().await;
        let mut config =
            jetstream.get_stream(shop.place.stream()).await.unwrap().cached_info().config.clone();
        config.duplicate_window = ms(100);
        jetstream.update_stream(config).await.unwrap();
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Nats-Msg-Id", id);
        let publish =
            || jetstream.publish_with_headers(to.clone(), headers.clone(), body.to_owned().into());
        eventually!(!publish().await.unwrap().await.unwrap().duplicate);
    } else {
        let (_connection, channel) = broker::channel(url).await;
        channel.confirm_select(Default::default()).await.unwrap();
        let properties = lapin::BasicProperties::default().with_message_id(id.into());
        let sent = channel.basic_publish(
            "".into(),
            (&**to).into(),
            Default::default(),
            body.as_bytes(),
            properties,
        );
        sent.await.unwrap().await.unwrap();
    }
}

async fn an_id_that_dtm_made_drops_only_a_repeat(kind: &str) {
    let shop = Shop::new(kind).await;
    let (replica, mut wanted) = (shop.replica().await, vec!["a", "b", "c", "first"]);
    for (id, body) in [
        ("dtm1:7", "a"),
        ("dtm1:7", "b"),
        ("dtm1:7", "a"),
        ("dtm1:7", "c"),
        ("own", "first"),
        ("own", "second"),
    ] {
        send_as(&shop, id, None, body).await;
    }
    // Even two with the same body are two, where it shows that their id was copied.
    let txn = shop.feeder.node.begin().await.unwrap();
    for _ in 0..2 {
        let to = &shop.place.at("in");
        match &shop.feeder.store {
            Store::Kafka(..) => send_as(&shop, "dtm1:8", Some("elsewhere"), "twin").await,
            Store::Nats(nats) => {
                let mut headers = async_nats::HeaderMap::new();
                headers.insert("Nats-Msg-Id", "dtm1:8");
                nats.publish_with_headers(&txn, to, &headers, "twin").await.unwrap();
            }
            Store::RabbitMq(rabbitmq) => {
                let properties = lapin::BasicProperties::default().with_message_id("dtm1:8".into());
                rabbitmq
                    .publish(&txn, Message::to_queue(to, "twin").properties(properties))
                    .await
                    .unwrap();
            }
        }
        wanted.push("twin");
    }
    txn.commit().await.unwrap();
    let _running = replica.run_plainly();
    shop.expect(wanted).await;
    assert_eq!(replica.info().repeats, 2);
}

async fn it_agrees_with_version_0_1_on_what_is_handled(kind: &str) {
    let shop = Shop::new(kind).await;
    let (replica, to) = (shop.replica().await, shop.place.at("in"));
    let inbox = replica.db.inbox("test");
    inbox.create_table().await.unwrap();
    // This is how that version marks a message.
    let is_new_to_it = async |id: &str| {
        let id = match kind {
            "kafka" => format!("{to}/id/{id}"),
            "nats" => format!("{} id {id}", shop.place.stream()),
            _ => format!("{to}\0{id}"),
        };
        let txn = replica.node.begin().await.unwrap();
        let is_new = inbox.mark(&txn, id).await.unwrap();
        txn.commit().await.map(|()| is_new).unwrap()
    };
    assert!(is_new_to_it("dtm1:old").await);
    send_as(&shop, "dtm1:old", None, "old").await;
    send_as(&shop, "dtm1:new", None, "new").await;
    let _running = replica.run_plainly();
    shop.expect(["new"]).await;
    assert!(!is_new_to_it("dtm1:new").await);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_subscribers_of_one_consumer_each_handle_all_but_the_others_replays() {
    for kind in ["kafka", "nats"] {
        let shop = Shop::new(kind).await;
        let (replica, to, runs) =
            (shop.replica().await, &shop.place.at("in"), parking_lot::Mutex::new(Vec::new()));
        let consumer = &replica.consumer().attempts(1);
        shop.send(["1", "2", "3"]).await;
        let subscribe = async |name: &'static str| {
            let handle = async || {
                runs.lock().push(name);
                anyhow::ensure!(
                    name == "a" || runs.lock().iter().filter(|it| **it == name).count() > 1
                );
                Ok(())
            };
            match &replica.broker {
                Store::Kafka(it, settings) => {
                    it.consume(
                        consumer,
                        settings.clone().set("group.id", shop.place.at(name)),
                        &[to],
                        |_| handle(),
                    )
                    .await
                }
                Store::Nats(it) => {
                    shop.place.make_nats_consumer_with(name, ms(600_000)).await;
                    let source =
                        it.context().get_consumer_from_stream(name, shop.place.stream()).await;
                    it.consume(consumer, &source.unwrap(), |_| handle()).await
                }
                Store::RabbitMq(_) => unreachable!(),
            }
        };
        let watch = async {
            let count = |of: fn(&dtm_core::LoopInfo) -> u64| {
                replica.node.loops().iter().map(of).sum::<u64>()
            };
            eventually!(
                count(|it| it.handled) == 5 && replica.broker.replay_all(&shop.place).await == 1
            );
            eventually!((count(|it| it.handled), count(|it| it.repeats)) == (6, 1));
            replica.node.shutdown().await;
        };
        let (a, b, ()) = tokio::join!(subscribe("a"), subscribe("b"), watch);
        assert_eq!((a.is_ok(), b.is_ok(), runs.lock().len()), (true, true, 7));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_handled_again_when_the_broker_and_the_inbox_have_both_forgotten() {
    for kind in ["kafka", "nats"] {
        let shop = Shop::new(kind).await;
        shop.send(["1", "2"]).await;
        let start = async || {
            let replica = shop.replica().await;
            let inbox = replica.db.inbox("test").keep_for(ms(1000));
            let consumer =
                dtm_rm::inbox::Consumer::new(&replica.node, inbox, &shop.place.at("failed"));
            (replica.run(consumer, async |_| Ok(())), replica)
        };
        let (_running, first) = start().await;
        shop.expect([1, 2]).await;
        first.node.shutdown().await;

        let purge = async || {
            let (replica, sql) = (shop.replica().await, "select count(*) from dtm_inbox_v1");
            let txn = replica.node.begin().await.unwrap();
            replica.db.inbox("other").mark(&txn, "id").await.unwrap();
            txn.abort().await;
            tokio::time::sleep(ms(500)).await;
            shop.db.run(sql).await
        };
        eventually!(purge().await == ["1"]);
        if kind == "kafka" {
            let admin: rdkafka::admin::AdminClient<_> =
                clients::kafka(&shop.place.url).create().unwrap();
            admin
                .delete_groups(&[&shop.place.name], &Default::default())
                .await
                .unwrap()
                .remove(0)
                .unwrap();
        } else {
            shop.place
                .jetstream()
                .await
                .delete_consumer_from_stream("pipeline", shop.place.stream())
                .await
                .unwrap();
            shop.place.make_nats_consumer().await;
        }
        shop.send(["3"]).await;
        let (_running, second) = start().await;
        shop.expect([1, 2, 3]).await;
        assert_eq!(second.info().repeats, 2);
    }
}
