//! After a failover the old primary may live on, and a connection that was open still reaches it.
//! It knows nothing of the work on the new primary.

use dtm_core::{Node, Txn};
use dtm_rm::postgres::Options;
use dtm_tests::pair::Pair;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Rig, decider};
use dtm_tests::{eventually, ms, soon};

/// A store whose pool reaches the new primary, and whose reserved connection reaches the old one.
async fn after_failover(options: Options) -> (Pair, Rig) {
    let pair = Pair::start(&[]).await;
    let mut old = pair.db.client().await;
    // So that it answers at once, and does not wait for the standby that has left.
    old.send("alter system reset synchronous_standby_names").await.unwrap();
    old.send("select pg_reload_conf()").await.unwrap();
    let builder = Node::builder().recovery_interval(ms(999_999));
    let rig = Rig::on(pair.db.clone(), builder, options).await;
    let txn = rig.node.begin().await.unwrap();
    let pooled = rig.b.execute(&txn, "select pg_backend_pid()::text").await.unwrap().remove(0);
    txn.commit().await.unwrap();
    let caught_up =
        "select (replay_lsn = pg_current_wal_flush_lsn())::text from pg_stat_replication";
    eventually!(old.send(caught_up).await.unwrap() == ["true"]);
    pair.standby.promote().await;
    // The ids that the new primary gives next have committed on the old one.
    for _ in 0..50 {
        old.send("select pg_current_xact_id()::text").await.unwrap();
    }
    // This leaves a reserved connection open.
    rig.node.recover().await;
    pair.proxy.point_at(pair.standby.address());
    old.send(&format!("select pg_terminate_backend({pooled})")).await.unwrap();
    (pair, rig)
}

/// Begins until a transaction gets a connection to the new primary.
async fn begin_on_new_primary(pair: &Pair, rig: &Rig) -> Txn {
    let new = [pair.standby.port().to_string()];
    soon(async {
        loop {
            let txn = rig.node.begin().await.unwrap();
            let port = rig.b.execute(&txn, "select inet_server_port()::text").await;
            if port.is_ok_and(|port| port == new) {
                return txn;
            }
            txn.abort().await;
        }
    })
    .await
}

async fn commit_in_both(options: Options, text: &'static str, fault: Fault) {
    let (pair, rig) = after_failover(options).await;
    let txn = begin_on_new_primary(&pair, &rig).await;
    rig.insert(&txn, 1).await.unwrap();
    let trap = rig.b.proxy.trap(text, fault);
    txn.commit().await.unwrap();
    trap.sprung().await;
    assert_eq!(rig.settle().await, ["1"]);
}

#[tokio::test]
async fn its_word_does_not_decide_that_prepared_work_is_finished() {
    commit_in_both(Options::new(), "COMMIT PREPARED", Fault::Cut).await;
}

#[tokio::test]
async fn its_word_does_not_decide_that_a_marker_is_missing() {
    commit_in_both(decider(), "'commit')", Fault::LoseReply).await;
}

#[tokio::test]
async fn its_word_does_not_decide_how_a_lone_commit_ended() {
    let (pair, rig) = after_failover(Options::new()).await;
    let txn = begin_on_new_primary(&pair, &rig).await;
    rig.b.execute(&txn, "insert into t values (1)").await.unwrap();
    let _lost = rig.b.proxy.trap("COMMIT", Fault::LoseReply);
    txn.commit().await.unwrap();
    assert_eq!(pair.db.ids().await, ["1"]);
}

#[tokio::test]
async fn recovery_looks_at_the_new_primary() {
    let (pair, rig) = after_failover(Options::new()).await;
    pair.db.run("begin; insert into t values (1); prepare transaction 'stranger'").await;
    let reports = rig.node.recover().await;
    assert!(reports.iter().any(|report| report.strangers == ["stranger"]), "{reports:?}");
}
