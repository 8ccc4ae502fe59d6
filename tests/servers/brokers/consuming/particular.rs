//! What only a NATS or a RabbitMQ loop meets.

use async_nats::jetstream::consumer::PullConsumer;
use dtm_core::LoopState;
use dtm_tests::broker;
use dtm_tests::server::Server;
use dtm_tests::{assert_says, eventually, ms, soon};
use futures::StreamExt;
use lapin::options::QueueDeclareOptions;
use lapin::types::{AMQPValue, FieldTable};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::Shop;
use crate::brokers::numbers;

/// How many messages of the queue `in` no consumer has.
pub(super) async fn ready(shop: &Shop) -> u32 {
    let (_connection, channel) = broker::channel(&shop.place.url).await;
    let passive = QueueDeclareOptions { passive: true, ..Default::default() };
    channel
        .queue_declare(shop.place.at("in").into(), passive, Default::default())
        .await
        .unwrap()
        .message_count()
}

async fn with_queue(kind: &str, is_single: bool) -> Shop {
    let (shop, mut arguments) = (Shop::new("rabbitmq").await, FieldTable::default());
    arguments.insert("x-queue-type".into(), AMQPValue::LongString(kind.into()));
    arguments.insert("x-single-active-consumer".into(), AMQPValue::Boolean(is_single));
    if kind == "quorum" {
        // It is the default from RabbitMQ 4.
        arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(20));
    }
    let (_connection, channel) = broker::channel(&shop.place.url).await;
    channel.queue_delete(shop.place.at("in").into(), Default::default()).await.unwrap();
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(shop.place.at("in").into(), durable, arguments).await.unwrap();
    shop
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_with_a_single_active_consumer_is_handled_in_order() {
    for kind in ["classic", "quorum"] {
        let shop = with_queue(kind, true).await;
        let (first, second) = (shop.replica().await, shop.replica().await);
        shop.send(numbers(0..80)).await;
        let node = dtm_core::kit::NodeRef::of(&first.node);
        let _running = first.run(first.consumer(), move |body| {
            let node = node.clone();
            async move {
                if body == "9" {
                    node.closing().await;
                    tokio::time::sleep(ms(300)).await;
                }
                Ok(())
            }
        });
        shop.expect(0..9).await;
        let _running = second.run_plainly();
        eventually!(second.info().lag.is_some());
        first.node.shutdown().await;
        shop.expect(0..80).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn restarts_never_use_up_a_quorum_queues_deliveries() {
    let shop = with_queue("quorum", false).await;
    shop.send(["only"]).await;
    let replica = shop.replica().await;
    for _ in 0..25 {
        let store = replica.db.store.clone();
        let running = replica.run(replica.consumer(), move |_| {
            let store = store.clone();
            async move {
                Ok(store.execute(&dtm_core::current()?, "select * from missing").await.map(drop)?)
            }
        });
        eventually!(replica.problems().contains("missing"));
        running.stop().await;
        eventually!(replica.node.loops().is_empty());
    }
    let _running = replica.run_plainly();
    shop.expect(["only"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_header_that_is_not_utf_8_sets_its_message_aside() {
    let shop = Shop::new("nats").await;
    shop.send(["1"]).await;
    let mut socket = BufReader::new(
        tokio::net::TcpStream::connect(shop.place.url.rsplit('@').next().unwrap()).await.unwrap(),
    );
    let (header, login) = (
        b"NATS/1.0\r\nName: \xff\r\n\r\n",
        r#"{"user":"app","pass":"app-secret","headers":true,"verbose":false}"#,
    );
    let start = format!(
        "CONNECT {login}\r\nHPUB {} {} {}\r\n",
        shop.place.at("in"),
        header.len(),
        header.len() + 3
    );
    socket.write_all(&[start.as_bytes(), header, b"odd\r\nPING\r\n"].concat()).await.unwrap();
    let mut lines = socket.lines();
    while soon(lines.next_line()).await.unwrap().unwrap() != "PONG" {}
    let mut stream = shop.place.jetstream().await.get_stream(shop.place.stream()).await.unwrap();
    eventually!(stream.info().await.unwrap().state.messages == 2);
    shop.send(["2", "3"]).await;

    let replica = shop.replica().await;
    let _running = replica.run_plainly();
    shop.expect(1..4).await;
    eventually!(replica.broker.list_set_aside(&shop.place).await.len() == 1);
    assert_says!(replica.broker.list_set_aside(&shop.place).await[0].error, "UTF-8");
    replica.broker.replay_all(&shop.place).await;
    shop.expect(["1", "2", "3", "odd"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_dead_process_had_from_nats_comes_first() {
    let shop = Shop::new("nats").await;
    shop.send(numbers(0..40)).await;
    let source: PullConsumer = shop
        .place
        .jetstream()
        .await
        .get_consumer_from_stream("pipeline", shop.place.stream())
        .await
        .unwrap();
    let taken = source.batch().max_messages(16).expires(ms(5000)).messages().await.unwrap();
    assert_eq!(taken.count().await, 16);
    let replica = shop.replica().await;
    let _running = replica.run_plainly();
    shop.expect(0..40).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_dead_process_had_comes_first_however_far_it_is_from_the_last_acknowledged() {
    let shop = Shop::new("nats").await;
    let jetstream = shop.place.jetstream().await;
    for _ in 0..100_000 {
        jetstream.client().publish(shop.place.at("failed"), "".into()).await.unwrap();
        // The server drops what a stream does not take in time.
        if fastrand::u32(..500) == 0 {
            jetstream.publish(shop.place.at("failed"), "".into()).await.unwrap().await.unwrap();
        }
    }
    shop.send(numbers(0..4)).await;
    let source: PullConsumer =
        jetstream.get_consumer_from_stream("pipeline", shop.place.stream()).await.unwrap();
    let taken = source.batch().max_messages(2).expires(ms(60_000)).messages().await.unwrap();
    assert_eq!(taken.count().await, 2);
    let replica = shop.replica().await;
    let _running = replica.run_plainly();
    eventually!(!shop.effects().await.is_empty());
    assert_eq!(shop.effects().await[0], "0");
    shop.expect(0..4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_loop_fetches_again_when_its_inbox_is_back_though_a_message_still_fails() {
    let shop = Shop::new("nats").await;
    shop.send(["bad"]).await;
    let replica = shop.replica().await;
    let consumer = replica.consumer().in_any_order().backoff(ms(10), ms(50)).attempts(u32::MAX);
    let _running =
        replica.run(consumer, async |body| if body == "bad" { Err("no".into()) } else { Ok(()) });
    eventually!(replica.info().failures > 0);
    replica.db.proxy.set_down(true);
    // The pull that is under way ends meanwhile.
    tokio::time::sleep(ms(3000)).await;
    replica.db.proxy.set_down(false);
    shop.send(["good"]).await;
    shop.expect(["good"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nats_user_that_may_not_pull_or_acknowledge_is_a_problem() {
    futures::future::join_all(["$JS.API.CONSUMER.MSG.NEXT.>", "$JS.ACK.>"].map(async |denied| {
        let server = Server::nats_with(&format!(
            "authorization {{ users = [{{user: admin, password: admin-secret}}, {{user: app, \
             password: app-secret, permissions: {{publish: {{deny: [\"{denied}\"]}}}}}}] }}"
        ))
        .await;
        let place = broker::Place::new(&server.url, &["in", "failed"]).await;
        place.make_nats_consumer().await;
        place.jetstream().await.publish(place.at("in"), "1".into()).await.unwrap().await.unwrap();
        let replica = Shop { place: place.into(), ..Shop::new("nats").await }.replica().await;
        let _running = replica.run_plainly();
        eventually!(replica.problems().contains(denied), "{denied}: {:?}", replica.info());
    }))
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn short_lives_never_use_up_the_deliveries_of_a_whole_window() {
    let shop = with_queue("quorum", false).await;
    shop.send(numbers(0..600)).await;
    let replica = shop.replica().await;
    let consumer = replica.consumer().concurrency(8).key(|it| it.body.to_vec());
    for _ in 0..25 {
        let running = replica.run(consumer.clone(), |_| std::future::pending());
        eventually!(replica.node.loops().iter().any(|it| it.state == LoopState::Running));
        tokio::time::sleep(ms(200)).await;
        running.stop().await;
        eventually!(replica.node.loops().is_empty());
    }
    let _running = replica.run(consumer, async |_| Ok(()));
    // Some were under way at each of those ends, and may be set aside for that.
    let mut seen = std::collections::HashSet::new();
    eventually!(
        {
            seen.extend([shop.effects().await, shop.place.bodies("failed").await].concat());
            seen.len() == 600
        },
        "{} are left",
        seen.len()
    );
}
