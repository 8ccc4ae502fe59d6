//! Staged writes and cache invalidation in Redis.

use std::time::Duration;

use dtm_core::{Node, ParticipantState};
use dtm_rm::redis::{Cache, Redis};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::server::{Server, as_user};
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon};
use redis::FromRedisValue;
use redis::aio::ConnectionManager;

/// As the user `app`.
pub fn client(url: &str) -> redis::Client {
    redis::Client::open(as_user(url, "app")).unwrap()
}

pub async fn connect(url: &str) -> ConnectionManager {
    client(url).get_connection_manager().await.unwrap()
}

pub async fn ask<T: FromRedisValue>(url: &str, line: &str) -> T {
    let (mut command, client) = (redis::Cmd::new(), redis::Client::open(url).unwrap());
    line.split(' ').for_each(|word| _ = command.arg(word));
    command.query(&mut client.get_connection().unwrap()).unwrap()
}

#[tokio::test]
async fn writes_apply_once_through_a_lost_reply_and_refusals_come_before_the_vote() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let ((proxy, proxied), url) = (Proxy::for_url(&server.url).await, &server.url);
    let redis = Redis::declare(&node, "redis", connect(&proxied).await).await.unwrap();
    let txn = node.begin().await.unwrap();
    redis.expect(&txn, "n", None).await.unwrap();
    redis.set(&txn, "n", "5").await.unwrap();
    redis.increment(&txn, "n", 2).await.unwrap();
    redis.expire(&txn, "n", Duration::MAX).await.unwrap();
    redis.stream_add(&txn, "events", [("a", "b")]).await.unwrap();
    redis.list_push(&txn, "list", [0, 255]).await.unwrap();
    redis.hash_set(&txn, "hash", "field", "value").await.unwrap();
    redis.set_add(&txn, "set", "member").await.unwrap();
    redis.get(&txn, "n").await.unwrap_err();
    let trap = proxy.trap("\r\nfirst\r\n", Fault::LoseReply);
    let done = txn.clone();
    txn.commit().await.unwrap();
    soon(done.delivered()).await.unwrap();
    assert!(trap.is_sprung());
    assert_eq!((ask::<i64>(url, "get n").await, ask::<i64>(url, "xlen events").await), (7, 1));
    assert_eq!(ask::<Vec<Vec<u8>>>(url, "lrange list 0 -1").await, [[0, 255]]);

    ask::<()>(url, "set word 1e3").await;
    for why in ["expected value", "not a list", "no integer", "overflow", "maxmemory"] {
        let txn = node.begin().await.unwrap();
        redis.delete(&txn, "hash").await.unwrap();
        match why {
            "expected value" => redis.expect(&txn, "n", Some(b"8")).await.unwrap(),
            "not a list" => redis.list_push(&txn, "n", "x").await.unwrap(),
            "no integer" => redis.increment(&txn, "word", 1).await.unwrap(),
            "overflow" => redis.increment(&txn, "n", i64::MAX).await.unwrap(),
            _ => ask(url, "config set maxmemory 1").await,
        }
        assert_says!(aborted(txn.end().await), why);
    }
    assert_eq!(ask::<String>(url, "hget hash field").await, "value");
}

#[tokio::test]
async fn a_key_spoiled_after_the_vote_applies_nothing_and_is_never_plain_success() {
    let server = Server::start("redis", &[]).await;
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(500))).await;
    let (url, gate) = (&server.url, Mock::new("gate"));
    let redis = Redis::declare(&node, "redis", connect(url).await).await.unwrap();
    let txn = node.begin().await.unwrap();
    redis.increment(&txn, "n", 1).await.and(redis.list_push(&txn, "list", "x").await).unwrap();
    work(&txn, &[&gate.on(&node).await]).await;
    let (vote, stuck) = (gate.hold("prepare"), txn.clone());
    let ending = tokio::spawn(txn.commit());
    eventually!(node.unfinished()[0].participants[0].state == ParticipantState::Prepared);
    ask::<()>(url, "set list spoiled").await;
    vote.open();
    ending.await.unwrap().unwrap();
    eventually!(node.unfinished()[0].to_string().contains("not a list"));
    assert!(!stuck.is_delivered() && ask::<i64>(url, "exists n").await == 0);
    ask::<()>(url, "del list").await;
    soon(stuck.delivered()).await.unwrap();
    assert_eq!((ask::<i64>(url, "get n").await, ask::<i64>(url, "llen list").await), (1, 1));
}

#[tokio::test]
async fn a_cache_is_invalidated_by_a_commit_even_if_it_was_down() {
    let server = Server::start("redis", &[]).await;
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(200))).await;
    let ((proxy, proxied), url) = (Proxy::for_url(&server.url).await, &server.url);
    let cache = Cache::declare(&node, "cache", client(&proxied)).await.unwrap();
    ask::<()>(url, "set key stale").await;
    let txn = node.begin().await.unwrap();
    cache.invalidate(&txn, "key").await.unwrap();
    let done = txn.clone();
    proxy.set_down(true);
    txn.commit().await.unwrap();
    assert!(!done.is_delivered());
    proxy.set_down(false);
    soon(done.delivered()).await.unwrap();
    assert_eq!(ask::<i64>(url, "exists key").await, 0);
}
