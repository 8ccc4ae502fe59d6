//! Several transactions, and several nodes, on one Redis key.

use dtm_core::rm::Declared;
use dtm_core::{AbortKind, Error, Node, ParticipantState, Txn};
use dtm_rm::redis::Redis;
use dtm_tests::mock::{Gate, Mock, work};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::Database;
use dtm_tests::server::Server;
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon, waits};
use futures::future::join_all;
use tokio::task::JoinHandle;

use crate::redis::{ask, connect};

async fn declare(node: &Node, url: &str) -> Redis {
    Redis::declare(node, "redis", connect(url).await).await.unwrap()
}

/// Ends `txn`, and returns once Redis has voted and before `gate` has.
async fn vote(
    node: &Node,
    txn: Txn,
    gate: &Declared<Mock>,
) -> (Gate, JoinHandle<Result<(), Error>>) {
    work(&txn, &[gate]).await;
    let (held, id, ending) = (gate.hold("prepare"), txn.id(), tokio::spawn(txn.commit()));
    eventually!(node.find(id).unwrap().participants[0].state == ParticipantState::Prepared);
    (held, ending)
}

#[tokio::test(flavor = "multi_thread")]
async fn two_nodes_lose_no_update() {
    let server = Server::start("redis", &[]).await;
    let run = async |style| {
        let (_folder, node) = node().await;
        let (redis, mut commits) = (declare(&node, &server.url).await, 0);
        for _ in 0..100 {
            let txn = node.begin().await.unwrap();
            if style == "increment" {
                redis.increment(&txn, "n", 1).await.unwrap();
            } else {
                let old = redis.get(&txn, "n").await.unwrap();
                if style == "expect" {
                    redis.expect(&txn, "n", old.as_deref()).await.unwrap();
                }
                let old = old.map_or(0, |old| String::from_utf8(old).unwrap().parse().unwrap());
                redis.set(&txn, "n", (old + 1).to_string()).await.unwrap();
            }
            match txn.commit().await {
                Ok(()) => commits += 1,
                Err(error) => assert!(error.is_retryable(), "{error}"),
            }
        }
        commits
    };
    let commits: i64 =
        join_all(["expect", "expect", "get", "increment"].map(run)).await.iter().sum();
    assert!(commits >= 100);
    assert_eq!(ask::<i64>(&server.url, "get n").await, commits);
    assert_eq!(ask::<i64>(&server.url, "exists dtm:v1:marks:held dtm:v1:marks:holders").await, 0);
}

#[tokio::test]
async fn blind_writes_overlap_and_apply_in_the_order_of_their_decisions_and_a_read_waits() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let (redis, mut open) = (declare(&node, &server.url).await, Vec::new());
    for number in (0..20).rev() {
        let txn = node.begin().await.unwrap();
        soon(redis.increment(&txn, "n", 1)).await.unwrap();
        soon(redis.list_push(&txn, "list", number.to_string())).await.unwrap();
        open.push(txn);
    }
    let reader = node.begin().await.unwrap();
    let mut read = Box::pin(redis.get(&reader, "n"));
    assert!(waits(&mut read).await);
    assert!(node.find(reader.id()).unwrap().participants[0].in_use_for.is_some());
    while let Some(txn) = open.pop() {
        assert!(txn.end_no_wait().await.unwrap().is_commit());
    }
    assert_eq!(soon(read).await.unwrap().unwrap(), b"20");
    assert_eq!(ask::<Vec<i32>>(&server.url, "lrange list 0 -1").await, Vec::from_iter(0..20));
}

#[tokio::test]
async fn writes_that_could_spoil_each_other_conflict_before_the_decision() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let (redis, gate) = (declare(&node, &server.url).await, Mock::new("gate").on(&node).await);
    let first = node.begin().await.unwrap();
    redis.increment(&first, "n", 5 << 60).await.unwrap();
    let (held, first) = vote(&node, first, &gate).await;
    for write in ["text", "list", "overflow"] {
        let txn = node.begin().await.unwrap();
        match write {
            "text" => redis.set(&txn, "n", "text").await.unwrap(),
            "list" => redis.list_push(&txn, "n", "x").await.unwrap(),
            _ => redis.increment(&txn, "n", 5 << 60).await.unwrap(),
        }
        let reason = aborted(txn.end().await);
        assert!(reason.is_retryable());
        assert_says!(reason, "\"n\" is reserved");
    }
    let txn = node.begin().await.unwrap();
    redis.set(&txn, "n", "7").await.unwrap();
    txn.commit().await.unwrap();
    held.open();
    first.await.unwrap().unwrap();
    assert_eq!(ask::<i64>(&server.url, "get n").await, (5 << 60) + 7);
}

#[tokio::test]
async fn a_dead_nodes_reservations_go_with_its_restart_or_its_takeover() {
    let (server, db) = (Server::start("redis", &[]).await, Database::new("postgres").await);
    let ((_other_folder, other), (folder, with_file)) = (node().await, node().await);
    let (others, member) =
        (declare(&other, &server.url).await, crate::cluster::quick().open(&db.url).await.unwrap());
    let write = async || {
        let txn = other.begin().await.unwrap();
        others.set(&txn, "key", "1").await.unwrap();
        txn.commit().await
    };
    for (dying, is_member) in [(&with_file, false), (member.node(), true)] {
        let (redis, txn) = (declare(dying, &server.url).await, dying.begin().await.unwrap());
        redis.get(&txn, "key").await.unwrap();
        let _held = vote(dying, txn, &Mock::volatile("gate").on(dying).await).await;
        dtm_core::testing::crash(dying);
        assert!(write().await.unwrap_err().is_retryable());
        assert_eq!(other.recover().await[0].other_logs[0].log(), dying.log_id());
        let next = match is_member {
            true => crate::cluster::quick().open(&db.url).await.unwrap().node().clone(),
            false => Node::open(folder.path()).await.unwrap(),
        };
        declare(&next, &server.url).await;
        eventually!(write().await.is_ok());
    }
}

#[tokio::test]
async fn a_read_gives_up_on_a_key_whose_writes_cannot_be_applied() {
    let server = Server::start("redis", &[]).await;
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(200))).await;
    let (proxy, url) = Proxy::for_url(&server.url).await;
    let (redis, txn) = (declare(&node, &url).await, node.begin().await.unwrap());
    redis.increment(&txn, "n", 1).await.unwrap();
    let (held, ending) = vote(&node, txn, &Mock::new("gate").on(&node).await).await;
    proxy.set_down(true);
    held.open();
    ending.await.unwrap().unwrap();
    let reader = node.transaction().no_timeout().begin().await.unwrap();
    assert_says!(soon(redis.get(&reader, "n")).await.unwrap_err(), "cannot be applied yet");
    proxy.set_down(false);
    eventually!(redis.get(&reader, "n").await.is_ok_and(|value| value.unwrap() == b"1"));
}

#[tokio::test]
async fn stale_reads_abort_even_alone_or_where_nothing_can_be_reserved() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let (redis, other) = (declare(&node, &server.url).await, Mock::new("other").on(&node).await);
    for trouble in ["maxmemory 0", "maxmemory 1", "min-replicas-to-write 1"] {
        let txn = node.begin().await.unwrap();
        redis.get(&txn, "x").await.unwrap();
        ask::<()>(&server.url, "config set maxmemory 0").await;
        ask::<i64>(&server.url, "incr x").await;
        match trouble {
            "maxmemory 0" => drop(redis.get(&txn, "y").await.unwrap()),
            _ => work(&txn, &[&other]).await,
        }
        ask::<()>(&server.url, &format!("config set {trouble}")).await;
        assert_says!(aborted(txn.end().await), "has changed");
    }
    let txn = node.begin().await.unwrap();
    redis.set(&txn, "x", "1").await.unwrap();
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::CommFail);
}

#[tokio::test]
async fn a_full_server_applies_what_has_voted_and_a_lost_right_holds_up_only_its_keys() {
    let server = Server::start("redis", &[]).await;
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(200))).await;
    let (redis, gate) = (declare(&node, &server.url).await, Mock::new("gate").on(&node).await);
    let mut voted = Vec::new();
    for key in ["old:x", "new:x"] {
        let txn = node.begin().await.unwrap();
        redis.set(&txn, key, "1").await.unwrap();
        voted.push(vote(&node, txn, &gate).await);
    }
    ask::<()>(&server.url, "acl setuser app resetkeys ~dtm:v1:marks:* ~new:* %R~rate").await;
    ask::<()>(&server.url, "config set maxmemory 1").await;
    voted.into_iter().for_each(|(held, _)| held.open());
    eventually!(ask::<bool>(&server.url, "exists new:x").await);
    eventually!(node.backlogs()[0].held_up.as_ref().is_some_and(|it| it.contains("ermission")));

    ask::<()>(&server.url, "config set maxmemory 0").await;
    let txn = node.begin().await.unwrap();
    redis.get(&txn, "rate").await.unwrap();
    redis.set(&txn, "new:y", "1").await.unwrap();
    txn.commit().await.unwrap();
    eventually!(ask::<bool>(&server.url, "exists new:y").await);
}

#[tokio::test]
async fn writers_that_then_expect_do_not_deadlock() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let redis = declare(&node, &server.url).await;
    let (first, second) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    for txn in [&first, &second] {
        redis.set(txn, "k", "1").await.unwrap();
    }
    for txn in [&first, &second] {
        soon(redis.expect(txn, "k", None)).await.unwrap();
    }
    first.commit().await.unwrap();
    assert_says!(aborted(second.end().await), "expected value");
}
