//! RabbitMQ's routes, limits and rights.

use dtm_core::FullText;
use dtm_rm::rabbitmq::{Message, RabbitMq};
use dtm_tests::broker::{self, Store};
use dtm_tests::{aborted, assert_says, eventually, server};
use lapin::{BasicProperties, ExchangeKind};

use super::{Rig, numbers};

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
        (Message::new("amq.topic", "key", ""), "refused for user 'app'"),
        (Message::to_queue(&queue, vec![0; 2_000_001]), "larger than"),
        (Message::to_queue(&queue, "").properties(none().with_user_id("admin".into())), "user_id"),
        (
            Message::to_queue(&queue, "").properties(none().with_expiration("soon".into())),
            "expiration",
        ),
    ] {
        let txn = node.begin().await.unwrap();
        rabbitmq.publish(&txn, Message::to_queue(&queue, "never")).await.unwrap();
        rabbitmq.publish(&txn, message).await.unwrap();
        assert_says!(aborted(txn.end().await), why);
    }
    let txn = node.begin().await.unwrap();
    rabbitmq.publish(&txn, Message::to_queue(&"x".repeat(256), "")).await.unwrap_err();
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
    let exclusive = lapin::options::QueueDeclareOptions { exclusive: true, ..Default::default() };
    channel.queue_declare((&*queue).into(), exclusive, Default::default()).await.unwrap();
    store.send(node, &queue, "answer").await.unwrap();
    let got = channel.basic_get(queue.into(), Default::default()).await.unwrap();
    assert_eq!(got.unwrap().data, b"answer");
}
