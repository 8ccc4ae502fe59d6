//! PostgreSQL with a synchronous standby. A wait for the standby that is cut short ends in a plain OK.

use dtm_core::{Node, ParticipantState};
use dtm_rm::postgres::Options;
use dtm_tests::mock::{Mock, work};
use dtm_tests::pair::Pair;
use dtm_tests::rig::{Rig, decider};
use dtm_tests::{eventually, ms, soon};

const WAITING: &str = "from pg_stat_activity where wait_event = 'SyncRep'";

async fn rig_on(pair: &Pair, options: Options) -> Rig {
    let builder = Node::builder().acknowledgement_timeout(ms(500)).call_timeout(ms(3000));
    Rig::on(pair.db.clone(), builder.recovery_interval(ms(300)), options).await
}

async fn lose_the_primary(pair: &mut Pair) {
    pair.primary.kill().await;
    pair.standby.restart(&[]).await;
    pair.fail_over().await;
}

/// As an operator, or a job that ends slow statements, would.
async fn cancel_the_wait(pair: &Pair) {
    eventually!(!pair.db.run(&format!("select pid {WAITING}")).await.is_empty());
    tokio::time::sleep(ms(700)).await;
    pair.db.run(&format!("select pg_cancel_backend(pid) {WAITING}")).await;
}

#[tokio::test]
async fn a_commit_is_undelivered_until_the_standby_has_it() {
    for setting in
        ["statement_timeout = '2s'", "statement_timeout = 300", "synchronous_commit = off"]
    {
        let mut pair = Pair::start(&[]).await;
        pair.db.run(&format!("alter role app set {setting}")).await;
        let (rig, slow) = (rig_on(&pair, Options::new()).await, Mock::volatile("slow"));
        let (txn, vote) = (rig.node.begin().await.unwrap(), slow.hold("prepare"));
        rig.insert(&txn, 1).await.unwrap();
        work(&txn, &[&slow.on(&rig.node).await]).await;
        let (watched, ending) = (txn.clone(), tokio::spawn(txn.commit()));
        let state = || rig.node.unfinished()[0].participants[1].state;
        eventually!(state() == ParticipantState::Prepared);
        pair.standby.kill().await;
        vote.open();
        ending.await.unwrap().unwrap();
        eventually!(pair.db.ids().await == ["1"]);
        tokio::time::sleep(ms(1500)).await;
        assert!(!watched.is_delivered(), "{setting}");
        lose_the_primary(&mut pair).await;
        assert_eq!(rig.settle().await, ["1"], "{setting}");
    }
}

#[tokio::test]
async fn a_commit_in_one_store_is_in_doubt_until_the_standby_has_it() {
    for (cancelled, comes_back) in [(false, false), (false, true), (true, false)] {
        let mut pair = Pair::start(&[]).await;
        let rig = rig_on(&pair, Options::new()).await;
        let txn = rig.node.begin().await.unwrap();
        rig.b.insert(&txn, 1).await.unwrap();
        pair.standby.kill().await;
        let ending = tokio::spawn(txn.end());
        if cancelled {
            cancel_the_wait(&pair).await;
        }
        let doubt = tokio::spawn(ending.await.unwrap().unwrap_err().into_future());
        eventually!(pair.db.ids().await == ["1"]);
        tokio::time::sleep(ms(4000)).await;
        assert!(!doubt.is_finished());
        assert!(pair.db.run(&format!("select pid {WAITING}")).await.len() <= 1, "sessions pile up");
        match comes_back {
            true => pair.standby.follow(&pair.primary, &[]).await,
            false => lose_the_primary(&mut pair).await,
        }
        assert_eq!(soon(doubt).await.unwrap().unwrap().is_commit(), comes_back);
        assert_eq!(pair.db.ids().await.len(), usize::from(comes_back));
    }
}

#[tokio::test]
async fn a_prepare_or_a_decision_that_the_standby_lacks_commits_nothing_else() {
    for options in [Options::new(), decider()] {
        let mut pair = Pair::start(&[]).await;
        let rig = rig_on(&pair, options).await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        pair.standby.kill().await;
        let (watched, _ending) = (txn.clone(), tokio::spawn(txn.end()));
        cancel_the_wait(&pair).await;
        tokio::time::sleep(ms(2000)).await;
        assert!(rig.a.db.ids().await.is_empty());
        lose_the_primary(&mut pair).await;
        assert!(!soon(watched.outcome()).await.unwrap().is_commit());
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn a_prepare_waits_for_a_standby_that_was_made_synchronous_after_declare() {
    let pair = Pair::start(&[]).await;
    pair.db.run("alter role app set synchronous_commit = local").await;
    let set_standbys = async |names: &str| {
        pair.db.run(&format!("alter system set synchronous_standby_names = '{names}'")).await;
        pair.db.run("select pg_reload_conf()").await;
        eventually!(pair.db.run("show synchronous_standby_names").await == [names]);
    };
    set_standbys("").await;
    let rig = rig_on(&pair, Options::new()).await;
    let txn = rig.node.begin().await.unwrap();
    set_standbys("*").await;
    pair.standby.kill().await;
    for side in [&rig.a, &rig.b] {
        side.execute(&txn, "insert into t values (1)").await.unwrap();
    }
    let _ending = tokio::spawn(txn.end());
    eventually!(!pair.db.run(&format!("select pid {WAITING}")).await.is_empty());
    assert!(rig.a.db.ids().await.is_empty() && pair.db.ids().await.is_empty());
}

#[tokio::test]
async fn a_standby_that_lags_is_not_asked_how_a_commit_ended() {
    let pair = Pair::start(&[]).await;
    let rig = rig_on(&pair, Options::new()).await;
    let standby = dtm_tests::rig::Database { url: pair.standby.url.clone() };
    standby.run("select pg_wal_replay_pause()").await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.insert(&txn, 1).await.unwrap();
    let others = "from pg_stat_activity where usename = 'app' and state = 'idle'";
    rig.b.proxy.point_at(pair.standby.address());
    pair.db.run(&format!("select pg_terminate_backend(pid) {others}")).await;
    let _lost = rig.b.proxy.trap("COMMIT", dtm_tests::proxy::Fault::LoseReply);
    let doubt = txn.end().await.unwrap_err();
    rig.b.proxy.point_at(pair.primary.address());
    assert!(soon(doubt).await.unwrap().is_commit());
}

#[tokio::test]
async fn a_decision_in_a_shared_log_counts_only_once_the_standby_has_it() {
    let pair = Pair::start(&[]).await;
    let cluster = dtm_cluster::Cluster::open(&pair.db.url).await.unwrap();
    let (a, b) = dtm_tests::mock::pair(cluster.node()).await;
    let txn = cluster.node().begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    pair.standby.kill().await;
    let (id, _ending) = (txn.id(), tokio::spawn(txn.end()));
    let appending = format!("select pid {WAITING} and query like '%dtm_records%'");
    eventually!(!pair.db.run(&appending).await.is_empty());
    cancel_the_wait(&pair).await;
    tokio::time::sleep(ms(500)).await;
    assert!(!a.has(id) && !b.has(id));
}

#[tokio::test]
async fn a_transaction_that_asks_for_the_standby_is_in_doubt_without_it() {
    let pair = Pair::start(&[]).await;
    pair.db.run("alter role app set synchronous_commit = local").await;
    let rig = rig_on(&pair, Options::new()).await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.send(&txn, "set local synchronous_commit = on; insert into t values (1)").await.unwrap();
    pair.standby.kill().await;
    let ending = tokio::spawn(txn.end());
    eventually!(!pair.db.run(&format!("select pid {WAITING}")).await.is_empty());
    tokio::time::sleep(ms(600)).await;
    pair.db.run(&format!("select pg_cancel_backend(pid) {WAITING}")).await;
    ending.await.unwrap().unwrap_err();
}

#[tokio::test]
async fn a_lost_reply_is_confirmed_without_large_objects() {
    let pair = Pair::start(&[]).await;
    pair.db.run("revoke execute on function lo_create(oid) from public").await;
    let rig = rig_on(&pair, decider()).await;
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    let lost = rig.b.proxy.trap("'commit')", dtm_tests::proxy::Fault::LoseReply);
    let _ = txn.end().await;
    assert!(lost.is_sprung());
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn a_standby_whose_replay_lags_holds_up_no_commit_for_good() {
    let pair = Pair::start(&[]).await;
    pair.db.run("alter role app set synchronous_commit = remote_apply").await;
    let rig = rig_on(&pair, Options::new()).await;
    let cluster = dtm_cluster::Cluster::open(&pair.db.url).await.unwrap();
    let (a, b) = dtm_tests::mock::pair(cluster.node()).await;
    let standby = dtm_tests::rig::Database { url: pair.standby.url.clone() };
    standby.run("alter system set recovery_min_apply_delay = 600").await;
    standby.run("select pg_reload_conf()").await;
    eventually!(standby.run("show recovery_min_apply_delay").await == ["600ms"]);

    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    txn.commit().await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);
    let txn = cluster.node().begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn a_standby_that_is_always_slow_counts_for_a_role_that_can_see_it() {
    let mut pair = Pair::start(&[]).await;
    pair.db.run("grant pg_read_all_stats to app").await;
    let rig = rig_on(&pair, Options::new()).await;
    pair.slow_down(ms(600)).await;
    let cluster = dtm_cluster::Cluster::open(&pair.db.url).await.unwrap();
    let (a, b) = dtm_tests::mock::pair(cluster.node()).await;

    let txn = cluster.node().begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    soon(txn.commit()).await.unwrap();
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    soon(txn.commit()).await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);

    // What it sees of a standby that is down confirms nothing.
    pair.standby.kill().await;
    let txn = rig.node.begin().await.unwrap();
    rig.b.insert(&txn, 2).await.unwrap();
    let ending = tokio::spawn(txn.end());
    cancel_the_wait(&pair).await;
    ending.await.unwrap().unwrap_err();
}
