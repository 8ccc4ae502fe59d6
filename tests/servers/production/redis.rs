//! Redis as a cluster, after a failover, and with too few rights.

use dtm_core::{Node, ParticipantState};
use dtm_rm::redis::{Cache, Redis};
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Proxy;
use dtm_tests::server::Server;
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon};

use crate::redis::{ask, client, connect};

/// Two cluster nodes. The key `b` lies on the first, and `a` and `d` in two slots of the second.
async fn cluster() -> [Server; 2] {
    let start = || Server::start("redis", &["cluster-enabled=yes"]);
    let servers = <[_; 2]>::from(tokio::join!(start(), start()));
    for (server, slots) in servers.iter().zip(["0 8000", "8001 16383"]) {
        ask::<()>(&server.url, &format!("cluster addslotsrange {slots}")).await;
    }
    ask::<()>(&servers[0].url, &format!("cluster meet 127.0.0.1 {}", servers[1].port())).await;
    for server in &servers {
        eventually!(ask::<String>(&server.url, "cluster info").await.contains("cluster_state:ok"));
    }
    for (server, key) in [(0, "b"), (1, "a"), (1, "d")] {
        ask::<()>(&servers[server].url, &format!("set {key} stale")).await;
    }
    servers
}

#[tokio::test]
async fn a_cache_on_a_cluster_loses_keys_in_any_slot_and_says_what_it_cannot_reach() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(500))).await;
    let servers = cluster().await;
    ask::<()>(&servers[0].url, "acl setuser app -unlink").await;
    let cache = Cache::declare(&node, "cache", client(&servers[1].url)).await.unwrap();
    let txn = node.begin().await.unwrap();
    for key in ["a", "b", "d"] {
        cache.invalidate(&txn, key).await.unwrap();
    }
    txn.commit().await.unwrap();
    for key in ["a", "d"] {
        assert_eq!(ask::<i64>(&servers[1].url, &format!("exists {key}")).await, 0);
    }
    eventually!(node.unfinished()[0].to_string().contains("on the cluster's node"));
    ask::<()>(&servers[0].url, "acl setuser app +unlink").await;
    eventually!(node.unfinished().is_empty());
    assert_eq!(ask::<i64>(&servers[0].url, "exists b").await, 0);
}

#[tokio::test]
async fn a_cache_logs_in_to_every_node_of_a_cluster() {
    let (servers, (_folder, node)) = (cluster().await, node().await);
    let cache = Cache::declare(&node, "cache", client(&servers[1].url)).await.unwrap();
    let txn = node.begin().await.unwrap();
    cache.invalidate(&txn, "b").await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(ask::<i64>(&servers[0].url, "exists b").await, 0);
}

#[tokio::test]
async fn a_connection_to_a_demoted_primary_is_replaced() {
    let (old, new) = tokio::join!(Server::start("redis", &[]), Server::start("redis", &[]));
    let follow = async |replica: &Server, primary: &Server| {
        ask::<()>(&replica.url, "config set masteruser admin masterauth admin-secret").await;
        ask::<()>(&primary.url, "config set repl-diskless-sync-delay 0").await;
        ask::<()>(&replica.url, &format!("replicaof 127.0.0.1 {}", primary.port())).await;
    };
    let ((proxy, url), (_folder, node)) = (Proxy::for_url(&old.url).await, node().await);
    let redis = Redis::declare(&node, "redis", connect(&url).await).await.unwrap();
    let cache = Cache::declare(&node, "cache", client(&url)).await.unwrap();
    ask::<()>(&old.url, "set key stale").await;
    follow(&new, &old).await;
    eventually!(ask::<String>(&new.url, "info replication").await.contains("link_status:up"));

    let (slow, txn) = (Mock::new("slow"), node.begin().await.unwrap());
    redis.increment(&txn, "n", 1).await.and(cache.invalidate(&txn, "key").await).unwrap();
    work(&txn, &[&slow.on(&node).await]).await;
    let (vote, watched, _end) = (slow.hold("prepare"), txn.clone(), tokio::spawn(txn.commit()));
    eventually!(node.unfinished()[0].participants[0].state == ParticipantState::Prepared);
    ask::<()>(&new.url, "replicaof no one").await;
    follow(&old, &new).await;
    proxy.point_at(new.address());
    vote.open();
    soon(watched.delivered()).await.unwrap();
    assert_eq!(
        (ask::<i64>(&new.url, "get n").await, ask::<i64>(&new.url, "exists key").await),
        (1, 0)
    );
}

#[tokio::test]
async fn a_user_who_cannot_keep_the_mark_aborts() {
    let (server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let redis = Redis::declare(&node, "redis", connect(&server.url).await).await.unwrap();
    for command in ["HSET", "HGET", "TIME"] {
        ask::<()>(&server.url, &format!("acl setuser app -{command}")).await;
        let txn = node.begin().await.unwrap();
        redis.increment(&txn, "n", 1).await.unwrap();
        assert_says!(aborted(txn.end().await), command, "right");
        ask::<()>(&server.url, &format!("acl setuser app +{command}")).await;
    }
}

#[tokio::test]
async fn another_database_behind_the_same_address_gets_no_work_that_it_did_not_vote_on() {
    let (own, other) = tokio::join!(Server::start("redis", &[]), Server::start("redis", &[]));
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(1500))).await;
    let (proxy, url) = Proxy::for_url(&own.url).await;
    let redis = Redis::declare(&node, "redis", connect(&url).await).await.unwrap();
    Redis::declare(&node, "other", connect(&other.url).await).await.unwrap();
    let (slow, txn) = (Mock::new("slow"), node.begin().await.unwrap());
    redis.increment(&txn, "n", 1).await.unwrap();
    work(&txn, &[&slow.on(&node).await]).await;
    let (vote, watched, ending) = (slow.hold("prepare"), txn.clone(), tokio::spawn(txn.commit()));
    eventually!(node.unfinished()[0].participants[0].state == ParticipantState::Prepared);
    proxy.point_at(other.address());
    ask::<()>(&own.url, "client kill user app").await;
    vote.open();
    ending.await.unwrap().unwrap();
    assert!(!watched.is_delivered());
    proxy.point_at(own.address());
    soon(watched.delivered()).await.unwrap();
    assert_eq!(
        (ask::<i64>(&own.url, "get n").await, ask::<i64>(&other.url, "exists n").await),
        (1, 0)
    );
}

#[tokio::test]
async fn a_default_user_whose_rights_would_lose_commits_at_a_restart_is_refused() {
    let (mut server, (_folder, node)) = (Server::start("redis", &[]).await, node().await);
    let admin = redis::Client::open(&*server.url).unwrap();
    let declare = async |name| {
        Redis::declare(&node, name, admin.get_connection_manager().await.unwrap()).await
    };
    let (redis, txn) = (declare("first").await.unwrap(), node.begin().await.unwrap());
    redis.increment(&txn, "n", 1).await.unwrap();
    txn.commit().await.unwrap();
    server.kill().await;
    server.restart(&[]).await;
    assert_eq!(ask::<i64>(&server.url, "exists n").await, 1);

    ask::<()>(&server.url, "acl setuser default -@all").await;
    dtm_tests::assert_says!(declare("second").await.unwrap_err(), "+@all");
}
