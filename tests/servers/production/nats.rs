//! JetStream's limits, rights and replicas.

use async_nats::jetstream::stream::{Config, DiscardPolicy, RetentionPolicy};
use dtm_core::{Node, Outcome, ParticipantState};
use dtm_rm::nats::Nats;
use dtm_tests::mock::{Mock, work};
use dtm_tests::server::{self, Server};
use dtm_tests::site::own_address;
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon, waits};
use futures::StreamExt;

use crate::nats::{connect, messages, stream, stream_on};

fn refusing(max_messages: i64, max_bytes: i64) -> Config {
    Config { max_messages, max_bytes, discard: DiscardPolicy::New, ..Config::default() }
}

async fn publish(node: &Node, nats: &Nats, subject: &str, sizes: &[usize]) -> (Outcome, bool) {
    let txn = node.begin().await.unwrap();
    for size in sizes {
        nats.publish(&txn, subject, vec![b'x'; *size]).await.unwrap();
    }
    let watched = txn.clone();
    (txn.end().await.unwrap(), watched.is_delivered())
}

#[tokio::test]
async fn messages_that_nearly_fill_a_stream_abort_or_are_all_stored() {
    let (_folder, node) = node().await;
    let nats = Nats::declare(&node, "nats", connect(&server::shared("nats"), "app").await);
    let (nats, mut commits) = (nats.await.unwrap(), 0);
    for max_bytes in [25_000, 27_000, 40_000] {
        let (_, stream, start) = stream(refusing(-1, max_bytes)).await;
        match publish(&node, &nats, &format!("{start}.{:x<40}", ""), &[100; 100]).await {
            (Outcome::Abort(reason), _) => assert_says!(reason, "max_bytes"),
            (Outcome::Commit, _) => {
                assert_eq!(messages(&stream).await.len(), 100);
                commits += 1;
            }
        }
    }
    assert_eq!(commits, 1);
}

#[tokio::test]
async fn room_that_one_vote_has_taken_is_not_promised_to_another() {
    let ((_folder, node), (context, stream, start)) = (node().await, stream(refusing(1, -1)).await);
    let (nats, slow) = (Nats::declare(&node, "nats", context).await.unwrap(), Mock::new("slow"));
    let (first, vote) = (node.begin().await.unwrap(), slow.hold("prepare"));
    nats.publish(&first, &format!("{start}.a"), "first").await.unwrap();
    work(&first, &[&slow.on(&node).await]).await;
    let ending = tokio::spawn(first.commit());
    eventually!(node.unfinished()[0].participants[0].state == ParticipantState::Prepared);
    assert!(!publish(&node, &nats, &format!("{start}.b"), &[1]).await.0.is_commit());
    vote.open();
    ending.await.unwrap().unwrap();
    assert_eq!(messages(&stream).await, ["first"]);
}

#[tokio::test]
async fn a_user_who_may_not_publish_aborts_if_the_server_tells_and_is_held_if_not() {
    let (url, (_folder, node)) = (server::shared("nats"), node().await);
    let (admin, name) = (connect(&url, "admin").await, format!("s{:x}", fastrand::u64(..)));
    let stream = admin.create_stream(Config::from(&*name)).await.unwrap();
    let nats = Nats::declare(&node, "nats", connect(&url, "app").await).await.unwrap();
    let (outcome, _) = publish(&node, &nats, &name, &[1]).await;
    if admin.client().is_server_compatible(2, 10, 0) {
        assert_says!(aborted(Ok(outcome)), name, "may not publish");
    } else {
        eventually!(node.health().problems.concat().contains("that the user may publish"));
    }
    assert!(messages(&stream).await.is_empty());
}

#[tokio::test]
async fn a_plain_subscriber_sees_nothing_but_what_was_committed() {
    let ((_folder, node), (context, _, start)) = (node().await, stream(Config::default()).await);
    let admin = connect(&server::shared("nats"), "admin").await.client();
    let mut seen = admin.subscribe(format!("{start}.>")).await.unwrap();
    admin.flush().await.unwrap();
    let nats = Nats::declare(&node, "nats", context).await.unwrap();
    for _ in 0..2 {
        assert!(publish(&node, &nats, &format!("{start}.a"), &[1]).await.0.is_commit());
    }
    for _ in 0..2 {
        assert_eq!(soon(seen.next()).await.unwrap().payload, "x");
    }
    assert!(waits(seen.next()).await);
}

#[tokio::test]
async fn a_server_whose_store_is_full_holds_the_first_message_and_aborts_later_ones() {
    let server = Server::nats_with("jetstream { max_file_store: 1MB }").await;
    let (context, _, start) = stream_on(&server.url, Config::default()).await;
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(500))).await;
    let nats = Nats::declare(&node, "nats", context.clone()).await.unwrap();
    let fill = async || context.publish(format!("{start}.a"), vec![0; 1 << 16].into()).await?.await;
    eventually!(fill().await.is_err());
    let (outcome, delivered) = publish(&node, &nats, &format!("{start}.b"), &[1]).await;
    assert!(outcome.is_commit() && !delivered);
    let (outcome, _) = publish(&node, &nats, &format!("{start}.c"), &[1]).await;
    assert_says!(aborted(Ok(outcome)), "insufficient resources");
}

#[tokio::test]
async fn an_account_with_no_room_left_aborts() {
    let (folder, node) = node().await;
    let account =
        "accounts { A { jetstream { max_file: 100KB }, users: [{user: a, password: a}] } }";
    let path = folder.path().join("accounts.conf");
    std::fs::write(&path, account).unwrap();
    let server = Server::start("nats", &[&format!("config={}", path.display())]).await;
    let client = async_nats::ConnectOptions::with_user_and_password("a".into(), "a".into());
    let context = async_nats::jetstream::new(client.connect(&server.url).await.unwrap());
    context.create_stream(Config::from("orders")).await.unwrap();
    let nats = Nats::declare(&node, "nats", context).await.unwrap();
    assert!(publish(&node, &nats, "orders", &[60_000]).await.0.is_commit());
    let (outcome, _) = publish(&node, &nats, "orders", &[60_000]).await;
    assert_says!(aborted(Ok(outcome)), "account");
}

#[tokio::test]
async fn a_counter_stream_aborts_where_the_server_has_them() {
    let (url, (_folder, node)) = (server::shared("nats"), node().await);
    let (admin, name) = (connect(&url, "admin").await, format!("s{:x}", fastrand::u64(..)));
    let (counts, subject) = (admin.client().is_server_compatible(2, 12, 0), format!("app.{name}"));
    let config =
        serde_json::json!({"name": name, "subjects": [subject], "allow_msg_counter": true});
    let _: serde_json::Value =
        admin.request(format!("STREAM.CREATE.{name}"), &config).await.unwrap();
    let nats = Nats::declare(&node, "nats", connect(&url, "app").await).await.unwrap();
    match publish(&node, &nats, &subject, &[1]).await {
        (Outcome::Abort(reason), _) if counts => assert_says!(reason, "counter"),
        (outcome, delivered) => assert!(!counts && outcome.is_commit() && delivered),
    }
}

#[tokio::test]
async fn a_replicated_stream_that_fills_after_the_vote_gets_the_message_once_it_has_room() {
    let routes = [own_address(), own_address(), own_address()];
    let all = routes.map(|route| format!("\"nats://{route}\"")).join(", ");
    let servers = futures::future::join_all(routes.iter().enumerate().map(async |(at, route)| {
        let cluster = format!("cluster {{ name: c, listen: \"{route}\", routes: [{all}] }}");
        Server::nats_with(&format!("server_name: n{at}\n{cluster}")).await
    }))
    .await;
    let config = Config {
        name: "orders".into(),
        subjects: vec!["app.>".into()],
        num_replicas: 3,
        retention: RetentionPolicy::Limits,
        duplicate_window: ms(3000),
        ..refusing(1, -1)
    };
    let admin = connect(&servers[0].url, "admin").await;
    eventually!(admin.create_stream(config.clone()).await.is_ok());
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(500))).await;
    let nats = Nats::declare(&node, "nats", connect(&servers[0].url, "app").await).await.unwrap();
    let (slow, txn) = (Mock::new("slow"), node.begin().await.unwrap());
    nats.publish(&txn, "app.a", "ours").await.unwrap();
    work(&txn, &[&slow.on(&node).await]).await;
    let (vote, watched, ending) = (slow.hold("prepare"), txn.clone(), tokio::spawn(txn.commit()));
    eventually!(node.unfinished()[0].participants[0].state == ParticipantState::Prepared);
    admin.publish("app.b", "theirs".into()).await.unwrap().await.unwrap();
    vote.open();
    ending.await.unwrap().unwrap();

    let stream = admin.get_stream("orders").await.unwrap();
    stream.purge().await.unwrap();
    soon(watched.delivered()).await.unwrap();
    assert_eq!(messages(&stream).await, ["ours"]);
}

#[tokio::test]
async fn a_ring_buffer_as_large_as_its_account_takes_what_a_plain_publish_can() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("accounts.conf");
    let account =
        "accounts { A { jetstream { max_file: 100000 }, users: [{user: a, password: a}] } }";
    std::fs::write(&path, account).unwrap();
    let server = Server::start("nats", &[&format!("config={}", path.display())]).await;
    let client = async_nats::ConnectOptions::with_user_and_password("a".into(), "a".into());
    let context = async_nats::jetstream::new(client.connect(&server.url).await.unwrap());
    context.create_stream(Config { max_bytes: 100_000, ..Config::from("ring") }).await.unwrap();
    let mut taken = false;
    for _ in 0..200 {
        taken = context.publish("ring", vec![0; 1000].into()).await.unwrap().await.is_ok();
    }
    let (_folder, node) = node().await;
    let nats = Nats::declare(&node, "nats", context).await.unwrap();
    let (outcome, delivered) = publish(&node, &nats, "ring", &[1000]).await;
    assert_eq!([outcome.is_commit(), delivered], [taken, true]);
}
