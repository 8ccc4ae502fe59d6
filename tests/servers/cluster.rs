//! The shared log and takeover, with the members in this process.

use dtm_cluster::{Cluster, ClusterBuilder};
use dtm_core::{FullText, Node, Outcome, TxnId, Unsynced};
use dtm_net::Link;
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::proxy::{Fault, Proxy};
use dtm_tests::rig::{Database, Store};
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{aborted, assert_says, eventually, ms, soon};

const APPEND: &str = "a class that marks the append";

pub fn quick() -> ClusterBuilder {
    let node = Node::builder().acknowledgement_timeout(ms(300)).recovery_interval(ms(500));
    Cluster::builder().lease(ms(3000)).node(node)
}

/// A member that reaches the database through a proxy of its own.
pub async fn member(db: &Database) -> (Cluster, Proxy) {
    let (proxy, url) = Proxy::for_url(&db.url).await;
    (quick().open(url).await.unwrap(), proxy)
}

/// Commits, and leaves the second store's staged part undelivered.
pub async fn stuck(node: &Node, [a, b]: &[Mock; 2]) -> TxnId {
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a.on(node).await, &b.on(node).await]).await;
    b.store().down = true;
    b.next("prepare", Act::Stage(b"staged".into()));
    let id = txn.id();
    txn.commit().await.map(|()| id).unwrap()
}

async fn logs(db: &Database) -> usize {
    db.run("select id from dtm_logs").await.len()
}

#[tokio::test]
async fn many_replicas_create_the_schema_at_once_and_leave_nothing_behind() {
    let db = Database::new("postgres").await;
    let all = futures::future::try_join_all((0..8).map(|_| Cluster::open(&db.url))).await.unwrap();
    assert_eq!(all[0].node().members().await.unwrap().len(), 8);
    futures::future::join_all(all.iter().map(|it| it.node().shutdown())).await;
    assert_eq!((logs(&db).await, db.run("select seq from dtm_records").await.len()), (0, 0));
    db.run("update dtm_schema set version = 2").await;
    assert_says!(Cluster::open(&db.url).await.unwrap_err(), "version 2", "upgrade");
    let refused = Node::open("postgres://user:hunter2@host/db").await.unwrap_err().full_text();
    assert!(refused.contains("Cluster") && !refused.contains("hunter2"));
}

#[tokio::test]
async fn a_lost_append_or_reply_and_an_outage_cost_no_commit_and_no_member() {
    let db = Database::new("postgres").await;
    let (cluster, proxy) = member(&db).await;
    let other = quick().open(db.url.replace(
        &db.url[db.url.find("127").unwrap()..db.url.rfind('/').unwrap()],
        &proxy.address.to_string(),
    ));
    let (other, node) = (other.await.unwrap(), cluster.node());
    let (a, b) = dtm_tests::mock::pair(node).await;
    let begin = async || {
        let txn = node.transaction().class(APPEND).begin().await.unwrap();
        work(&txn, &[&a, &b]).await;
        txn
    };
    for fault in [Fault::LoseReply, Fault::Cut] {
        let trap = proxy.trap(APPEND, fault);
        begin().await.commit().await.unwrap();
        assert!(trap.is_sprung());
    }
    tokio::time::sleep(ms(3000)).await;
    let (waiting, late) = (begin().await, begin().await);
    proxy.set_down(true);
    let waiting = tokio::spawn(waiting.end());
    tokio::time::sleep(ms(5000)).await;
    assert_says!(aborted(late.end().await), "lease");
    assert!(node.health().alive && !node.health().is_ok());
    proxy.set_down(false);
    assert!(waiting.await.unwrap().unwrap().is_commit());
    eventually!(node.health().is_ok() && other.node().health().is_ok());
    tokio::time::sleep(ms(4000)).await;
    begin().await.commit().await.unwrap();
    assert!(other.node().health().alive);
}

#[tokio::test]
async fn the_records_stay_few_and_a_snapshot_keeps_what_is_stuck() {
    let (db, mocks) = (Database::new("postgres").await, [Mock::new("a"), Mock::new("b")]);
    let cluster = quick().open(&db.url).await.unwrap();
    let (node, id) = (cluster.node(), stuck(cluster.node(), &mocks).await);
    let (c, d) = (Mock::new("c").on(node).await, Mock::new("d").on(node).await);
    for _ in 0..50 {
        let txn = node.begin().await.unwrap();
        c.next("prepare", Act::Stage(vec![1; 100_000]));
        work(&txn, &[&c, &d]).await;
        txn.commit().await.unwrap();
    }
    assert!(db.run("select seq from dtm_records").await.len() < 40);
    let other = quick().open(&db.url).await.unwrap();
    assert_eq!(other.unfinished_on(node.log_id()).await.unwrap()[0].id, id);
}

#[tokio::test]
async fn work_goes_at_once_to_a_member_that_has_its_stores_and_retired_logs_go_away() {
    let (db, mocks) = (Database::new("postgres").await, [Mock::new("a"), Mock::new("b")]);
    let patient = || quick().lease(ms(3_600_000));
    let (bare, able) =
        (patient().open(&db.url).await.unwrap(), patient().open(&db.url).await.unwrap());
    let _stores = (mocks[0].on(able.node()).await, mocks[1].on(able.node()).await);
    let named = Node::builder().name("other");
    let other = patient().node(named).open(&db.url).await.unwrap();
    let _same_names =
        (Mock::new("a").on(other.node()).await, Mock::new("b").on(other.node()).await);
    assert!(dtm_net::XaGateway::new(other.node(), "a-token-for-the-tests").is_err());
    let leaving = patient().open(&db.url).await.unwrap();
    let id = stuck(leaving.node(), &mocks).await;
    leaving.node().shutdown().await;
    eventually!(able.node().find(id).is_some());
    assert!(bare.node().unfinished().is_empty());
    mocks[1].store().down = false;
    eventually!(able.node().members().await.unwrap().iter().any(|it| it.retired));
    assert_eq!(mocks[1].store().payloads, [b"staged"]);

    let ((cut, proxy), _heir) =
        (member(&db).await, quick().retention(ms(2000)).open(&db.url).await.unwrap());
    proxy.set_down(true);
    eventually!(logs(&db).await == 4);
    proxy.set_down(false);
    eventually!(!cut.node().health().alive);
}

#[tokio::test]
async fn an_append_that_is_held_past_a_takeover_decides_nothing() {
    let (db, mocks) = (Database::new("postgres").await, [Mock::new("a"), Mock::new("b")]);
    let ((old, proxy), taker) = (member(&db).await, quick().open(&db.url).await.unwrap());
    let _stores = (mocks[0].on(taker.node()).await, mocks[1].on(taker.node()).await);
    let txn = old.node().transaction().class(APPEND).begin().await.unwrap();
    work(&txn, &[&mocks[0].on(old.node()).await, &mocks[1].on(old.node()).await]).await;
    let held: Vec<_> = (0..20).map(|_| proxy.trap(APPEND, Fault::Hold)).collect();
    let (id, ending) = (txn.id(), tokio::spawn(txn.end()));
    held[0].sprung().await;
    let xid = mocks[0].store().prepared.first().unwrap().parse().unwrap();
    assert!(taker.try_outcome_of(&xid).await.unwrap().is_none());
    let renewals: Vec<_> = (0..200).map(|_| proxy.trap_when(Fault::Hold, |_, _| true)).collect();
    eventually!(mocks.iter().all(|mock| mock.store().prepared.is_empty()));
    drop(held);
    tokio::time::sleep(ms(500)).await;
    drop(renewals);
    assert!(!matches!(soon(ending).await.unwrap(), Ok(Outcome::Commit)));
    eventually!(!old.node().health().alive);
    assert!(matches!(taker.try_outcome_of(&xid).await, Ok(Some(Outcome::Abort(_)))));
    assert!(!mocks[0].has(id) && !mocks[1].has(id));
}

#[tokio::test]
async fn the_taker_answers_the_dead_members_subordinate() {
    let (db, store, below) =
        (Database::new("postgres").await, Mock::new("root"), Site::new().await);
    let ((old, proxy), taker) = (member(&db).await, quick().open(&db.url).await.unwrap());
    for node in [old.node(), taker.node()] {
        Link::builder().secret(SECRET).listen(node, "127.0.0.1:0").await.unwrap();
    }
    store.on(taker.node()).await;
    let txn = old.node().begin().await.unwrap();
    work(&txn, &[&store.on(old.node()).await]).await;
    below.call(&txn, &[]).await;
    let (id, _vote) = (txn.id(), store.hold("prepare"));
    tokio::spawn(txn.end());
    eventually!(below.node.find(id).unwrap().state == dtm_core::TxnState::Prepared);
    proxy.set_down(true);
    dtm_core::testing::crash(old.node());
    eventually!(below.node.unfinished().is_empty());
    assert!(below.store.store().prepared.is_empty() && !below.store.has(id));
}

#[tokio::test]
async fn a_cycle_through_two_services_and_two_databases_loses_one_transaction() {
    let (db, mut services) = (Database::new("postgres").await, Vec::new());
    // MariaDB's view of locks goes stale while other tests keep reading it.
    let mariadb = dtm_tests::server::Server::start("mariadb", &[]).await;
    for own in [Database::new("postgres").await, Database::on(&mariadb.url).await] {
        let cluster = quick().open(&db.url).await.unwrap();
        Link::builder().secret(SECRET).listen(cluster.node(), "127.0.0.1:0").await.unwrap();
        own.run("insert into t (id) values (1)").await;
        services.push((Store::declare(cluster.node(), "db", &own.url, 4).await.unwrap(), cluster));
    }
    let both = tokio::sync::Barrier::new(2);
    let run = async |first: usize| {
        let ((own, here), (other, there)) = (&services[first], &services[1 - first]);
        let txn = here.node().transaction().no_timeout().begin().await?;
        own.send(&txn, "update t set n = n + 1").await?;
        both.wait().await;
        let branch = there.node().start_branch::<Unsynced>(txn.add_branch()?).await?;
        let _ = other.send(&branch, "update t set n = n + 1").await;
        branch.leave();
        anyhow::Ok(txn.end().await?)
    };
    let (one, two) = soon(futures::future::try_join(run(0), run(1))).await.unwrap();
    let ((Outcome::Commit, Outcome::Abort(reason)) | (Outcome::Abort(reason), Outcome::Commit)) =
        (one, two)
    else {
        panic!("not exactly one has lost");
    };
    assert!(reason.is_retryable(), "{reason}");
}

#[tokio::test]
async fn a_taker_applies_staged_work_to_a_key_that_its_own_transactions_never_leave_free() {
    use dtm_rm::redis::Redis;
    let (db, server) =
        (Database::new("postgres").await, dtm_tests::server::Server::start("redis", &[]).await);
    let (old, taker) = (quick().open(&db.url).await.unwrap(), quick().open(&db.url).await.unwrap());
    let (proxy, proxied) = Proxy::for_url(&server.url).await;
    let own = Redis::declare(taker.node(), "redis", crate::redis::connect(&server.url).await)
        .await
        .unwrap();
    for _ in 0..3 {
        let (own, node) = (own.clone(), taker.node().clone());
        tokio::spawn(async move {
            while let Ok(txn) = node.begin().await {
                let _ = own.get(&txn, "n").await;
                tokio::time::sleep(ms(20)).await;
            }
        });
    }
    let redis =
        Redis::declare(old.node(), "redis", crate::redis::connect(&proxied).await).await.unwrap();
    let txn = old.node().begin().await.unwrap();
    redis.increment(&txn, "n", 1).await.unwrap();
    let trap = proxy.trap("\r\nfirst\r\n", Fault::Hold);
    txn.commit().await.unwrap();
    trap.sprung().await;
    dtm_core::testing::crash(old.node());
    eventually!(crate::redis::ask::<i64>(&server.url, "incrby n 0").await == 1);
    drop(trap);
    tokio::time::sleep(ms(1000)).await;
    assert_eq!(crate::redis::ask::<i64>(&server.url, "get n").await, 1);
    taker.node().shutdown().await;
}

#[tokio::test]
async fn a_member_refuses_a_database_that_could_lose_its_writes() {
    let server = dtm_tests::server::Server::start("postgres", &["fsync=off"]).await;
    dtm_tests::assert_says!(
        Cluster::open(&server.url).await.unwrap_err(),
        "`fsync` is off",
        "Risk::LostLog"
    );
    let accepting = dtm_core::Node::builder().accept(dtm_core::Risk::LostLog);
    Cluster::builder().node(accepting).open(&server.url).await.unwrap();
}

#[tokio::test]
async fn a_member_names_the_rights_that_it_lacks_on_the_tables() {
    let (db, lines) = (Database::new("postgres").await, dtm_tests::lines::Lines::default());
    let _collecting = lines.collect();
    db.run(include_str!("../../dtm-cluster/src/schema.sql")).await;
    Cluster::open(&db.url).await.unwrap();
    assert_eq!(lines.with("GRANT"), [""; 0]);
    db.run("revoke usage on dtm_fences from app").await;
    Cluster::open(&db.url).await.unwrap();
    assert_eq!(lines.with("GRANT USAGE ON dtm_fences TO app").len(), 1);
}
