//! RabbitMQ's routes, limits and rights.

use dtm_core::FullText;
use dtm_rm::rabbitmq::{Message, RabbitMq};
use dtm_tests::broker::{self, Store};
use dtm_tests::{aborted, assert_says, eventually, ms, server, soon, waits};
use futures::StreamExt;
use lapin::options::{BasicConsumeOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, ExchangeKind};

use super::{Rig, numbers};

const DIRECT: &str = "amq.rabbitmq.reply-to";

#[tokio::test]
async fn what_the_broker_would_refuse_aborts_and_a_check_delivers_nothing() {
    let Rig { node, store: Store::RabbitMq(rabbitmq), place, .. } =
        &Rig::new("rabbitmq", &["a"]).await
    else {
        unreachable!()
    };
    let (queue, none) = (place.at("a"), BasicProperties::default);
    for (message, why) in [
        (Message::to_queue(&place.at("missing"), ""), "no queue"),
        (Message::new(&place.at("missing"), "key", ""), "no exchange"),
    ] {
        let txn = node.begin().await.unwrap();
        rabbitmq.publish(&txn, Message::to_queue(&queue, "never")).await.unwrap();
        rabbitmq.publish(&txn, message).await.unwrap();
        assert_says!(aborted(txn.end().await), why);
    }
    let txn = node.begin().await.unwrap();
    rabbitmq.publish(&txn, Message::to_queue(&"x".repeat(256), "")).await.unwrap_err();
    for bad in [none().with_expiration("soon".into()), none().with_reply_to(DIRECT.into())] {
        rabbitmq.publish(&txn, Message::to_queue(&queue, "").properties(bad)).await.unwrap_err();
    }
    rabbitmq.publish(&txn, Message::to_queue(&place.at("missing"), "").optional()).await.unwrap();
    let own_id = none().with_message_id("own".into());
    rabbitmq.publish(&txn, Message::to_queue(&queue, "0").properties(own_id)).await.unwrap();
    txn.commit().await.unwrap();
    eventually!(node.unfinished().is_empty());
    let found = place.read("a").await;
    assert_eq!((found.len(), &*found[0].id), (1, "own"));
}

#[tokio::test]
async fn an_unroutable_message_waits_for_its_binding_and_repeats_no_other() {
    let Rig { node, store: Store::RabbitMq(rabbitmq), place, .. } =
        &Rig::new("rabbitmq", &["a", "b"]).await
    else {
        unreachable!()
    };
    let ((_connection, channel), exchange) = (broker::channel(&place.url).await, &*place.at("x"));
    channel
        .exchange_declare(
            exchange.into(),
            ExchangeKind::Direct,
            Default::default(),
            Default::default(),
        )
        .await
        .unwrap();
    let bind = async |word: &str| {
        let (queue, (options, arguments)) = (place.at(word).into(), Default::default());
        channel.queue_bind(queue, exchange.into(), word.into(), options, arguments).await.unwrap();
    };
    bind("a").await;
    let txn = node.begin().await.unwrap();
    for number in numbers(0..50) {
        rabbitmq.publish(&txn, Message::new(exchange, "a", &number)).await.unwrap();
        rabbitmq.publish(&txn, Message::new(exchange, "b", &number)).await.unwrap();
    }
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    eventually!(node.unfinished()[0].to_string().contains("no queue takes a message to \"b\""));
    assert_says!(node.health().problems[0], "`broker` is held up", "bind one");
    bind("b").await;
    eventually!(node.unfinished().is_empty());
    assert_eq!(place.read("a").await.len(), 50);
    let mut routed = place.bodies("b").await;
    routed.sort_by_key(|body| body.parse::<u32>().unwrap());
    assert_eq!(routed, numbers(0..50));
}

#[tokio::test]
async fn a_wrong_url_or_password_is_named_and_not_quoted() {
    let (_folder, node) = dtm_tests::node().await;
    let wrong = server::shared("rabbitmq").replace("admin-secret", "hunter2");
    for (url, why) in [(&*wrong, "password"), ("http://user:hunter2@", "malformed")] {
        let error = RabbitMq::declare(&node, "r", url).await.unwrap_err();
        assert_says!(error, why);
        assert!(!format!("{} {error:?}", error.full_text()).contains("hunter2"));
    }
}

#[tokio::test]
async fn a_reply_reaches_another_connections_exclusive_queue() {
    let Rig { node, store, place, .. } = &Rig::new("rabbitmq", &[]).await;
    let ((_connection, channel), queue) = (broker::channel(&place.url).await, place.at("reply"));
    let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
    channel.queue_declare((&*queue).into(), exclusive, Default::default()).await.unwrap();
    store.send(node, &queue, "answer").await.unwrap();
    let got = channel.basic_get(queue.into(), Default::default()).await.unwrap();
    assert_eq!(got.unwrap().data, b"answer");
}

#[tokio::test]
async fn what_only_a_publish_can_find_is_held_and_holds_up_no_other() {
    let Rig { node, store: Store::RabbitMq(rabbitmq), place, .. } =
        &Rig::new("rabbitmq", &["a", "b", "c"]).await
    else {
        unreachable!()
    };
    let anothers = BasicProperties::default().with_user_id("admin".into());
    for (message, why) in [
        (Message::new("amq.topic", "key", ""), "refused for user 'app'"),
        (Message::to_queue(&place.at("b"), vec![0; 2_000_001]), "larger than"),
        (Message::to_queue(&place.at("c"), "").properties(anothers), "user_id"),
    ] {
        let txn = node.begin().await.unwrap();
        rabbitmq.publish(&txn, message).await.unwrap();
        rabbitmq.publish(&txn, Message::to_queue(&place.at("a"), why).optional()).await.unwrap();
        let id = txn.id();
        assert!(txn.end_no_wait().await.unwrap().is_commit());
        eventually!(node.find(id).unwrap().to_string().contains(why), "{:?}", node.find(id));
        node.admin().remove_participant(Some(id), "broker").await.unwrap();
        eventually!(node.unfinished().is_empty());
    }
    assert_eq!((place.read("b").await, place.read("c").await), (vec![], vec![]));
}

#[tokio::test]
async fn a_direct_reply_leaves_only_after_the_commit_and_once() {
    let Rig { node, store, place, .. } = &Rig::new("rabbitmq", &["requests"]).await;
    let ((_connection, client), requests) =
        (broker::channel(&place.url).await, &*place.at("requests"));
    let no_ack = BasicConsumeOptions { no_ack: true, ..Default::default() };
    let mut replies =
        client.basic_consume(DIRECT.into(), "".into(), no_ack, Default::default()).await.unwrap();
    let properties = BasicProperties::default().with_reply_to(DIRECT.into());
    client
        .basic_publish("".into(), requests.into(), Default::default(), b"?", properties)
        .await
        .unwrap();
    let mut incoming =
        client.basic_consume(requests.into(), "".into(), no_ack, Default::default()).await.unwrap();
    let request = soon(incoming.next()).await.unwrap().unwrap();
    let address = request.properties.reply_to().clone().unwrap();

    let txn = node.begin().await.unwrap();
    store.publish(&txn, address.as_str(), "aborted").await.unwrap();
    store.publish(&txn, &place.at("missing"), "").await.unwrap();
    aborted(txn.end().await);
    store.send(node, address.as_str(), "committed").await.unwrap();
    eventually!(node.unfinished().is_empty());
    assert_eq!(soon(replies.next()).await.unwrap().unwrap().data, b"committed");
    assert!(waits(replies.next()).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_queue_costs_its_neighbour_few_repeats() {
    let ((_folder, with_log), with_outbox) = (dtm_tests::node().await, dtm_core::Node::new("shop"));
    let db = dtm_tests::rig::Database::new("postgres").await;
    let _rows = dtm_tests::rig::Store::declare(&with_outbox, "db", &db.url, 2).await.unwrap();
    let run = async |node: dtm_core::Node| {
        let place = broker::Place::new(&server::shared("rabbitmq"), &["well"]).await;
        let ((_connection, channel), exchange) =
            (broker::channel(&place.url).await, &*place.at("x"));
        let (full, mut limits) = (&*place.at("full"), FieldTable::default());
        limits.insert("x-max-length".into(), AMQPValue::LongInt(1));
        limits.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        channel.queue_declare(full.into(), durable, limits).await.unwrap();
        let (options, none) = (Default::default(), FieldTable::default);
        channel
            .exchange_declare(exchange.into(), ExchangeKind::Fanout, options, none())
            .await
            .unwrap();
        for queue in [full, &place.at("well")] {
            channel
                .queue_bind(queue.into(), exchange.into(), "".into(), Default::default(), none())
                .await
                .unwrap();
        }
        let rabbitmq = RabbitMq::declare(&node, "r", &place.url).await.unwrap();
        let (start, mut last) = (std::time::Instant::now(), None);
        for body in ["fits", "over"] {
            let txn = node.begin().await.unwrap();
            rabbitmq.publish(&txn, Message::new(exchange, "", body)).await.unwrap();
            if let Some(earlier) = last.replace(txn.clone()) {
                soon(earlier.delivered()).await.unwrap();
            }
            assert!(txn.end_no_wait().await.unwrap().is_commit());
        }
        eventually!(node.health().problems.concat().contains("may be full"));
        tokio::time::sleep(ms(2000)).await;
        assert_eq!(place.bodies("full").await, ["fits"]);
        soon(last.unwrap().delivered()).await.unwrap();
        // A slower machine has had more time to repeat it.
        let most = 3 + start.elapsed().as_secs() as usize / 4;
        assert!(place.read("well").await.len() <= most);
        assert_eq!(place.bodies("full").await, ["over"]);
    };
    tokio::join!(run(with_log), run(with_outbox));
}
