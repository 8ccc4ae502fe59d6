//! PostgreSQL and MariaDB in decider mode, and their savepoints.

use dtm_core::{AbortKind, Node, Outcome};
use dtm_rm::postgres::Options;
use dtm_tests::drivers::Driver;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, KINDS, MODES, Rig, Store};
use dtm_tests::{aborted, assert_says, eventually, ms, node};

const MARKER: &str = ", 'commit')";

async fn markers(db: &Database) -> Vec<String> {
    db.run("select value from dtm_markers_v1 where id <> 'identity'").await
}

#[tokio::test]
async fn a_lost_commit_or_reply_is_verified_and_the_markers_go() {
    for kind in KINDS {
        let rig = Rig::deciding(kind).await;
        for (id, (fault, commits)) in
            [(Fault::LoseReply, true), (Fault::Cut, false)].into_iter().enumerate()
        {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, id).await.unwrap();
            // Diesel sends the marker ahead of the commit.
            let commit = if Driver::chosen() == Driver::Diesel { "COMMIT" } else { MARKER };
            let trap = rig.b.proxy.trap(commit, fault);
            assert_eq!(txn.end().await.unwrap().is_commit(), commits, "{kind} {fault:?}");
            trap.sprung().await;
            assert_eq!(rig.settle().await, ["0"]);
            // Their deletion has a `COMMIT` too, which must not spring the next trap.
            eventually!(markers(&rig.b.db).await.is_empty());
        }
    }
}

#[tokio::test]
async fn a_commit_held_while_recovery_runs_never_splits() {
    for (kind, lands_first) in KINDS.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let mut rig = Rig::deciding(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        let mut trap = Some(rig.b.proxy.trap(MARKER, Fault::Hold));
        let ending = tokio::spawn(txn.end());
        trap.as_ref().unwrap().sprung().await;
        assert!(rig.node.recover().await.iter().all(|report| report.rolled_back.is_empty()));
        dtm_core::testing::crash(&rig.node);
        assert!(ending.await.unwrap().is_err());
        if trap.take_if(|_| lands_first).is_some() {
            eventually!(markers(&rig.b.db).await == ["commit"]);
        }

        rig.node = Node::open(rig.folder.path()).await.unwrap();
        rig.a.store = Store::declare(&rig.node, "a", &rig.a.url, 4).await.unwrap();
        rig.node.recover().await;
        assert_eq!(rig.a.db.prepared(rig.node.log_id()).await.len(), 1);
        eventually!(rig.node.unfinished()[0].to_string().contains("`b` to be declared"));
        let reader = Store::declare_with(&rig.node, "b", &rig.b.url, 4, Options::new().read_only());
        assert_says!(reader.await.err().unwrap(), "was a decider");
        let elsewhere = Store::decider(&rig.node, "b", &Database::new(kind).await.url).await;
        assert_says!(elsewhere.err().unwrap(), "point it back");

        // It is asked although it may now prepare.
        rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 4).await.unwrap();
        eventually!(rig.a.db.prepared(rig.node.log_id()).await.is_empty());
        drop(trap);
        tokio::time::sleep(ms(300)).await;
        assert_eq!(rig.settle().await.len(), usize::from(lands_first), "{kind}");
        eventually!(markers(&rig.b.db).await.is_empty());
    }
}

#[tokio::test]
async fn a_marker_stays_until_every_store_of_its_run_has_recovered() {
    let mut rig = Rig::deciding("mariadb").await;
    let txn = rig.node.begin().await.unwrap();
    rig.insert(&txn, 1).await.unwrap();
    let trap = rig.a.proxy.trap("COMMIT PREPARED", Fault::Cut);
    let held = rig.a.proxy.trap("COMMIT PREPARED", Fault::Hold);
    assert!(txn.end_no_wait().await.unwrap().is_commit());
    trap.sprung().await;
    rig.a.proxy.set_down(true);
    dtm_core::testing::crash(&rig.node);
    for _ in 0..2 {
        let node = Node::open(rig.folder.path()).await.unwrap();
        Store::decider(&node, "b", &rig.b.url).await.unwrap();
        node.recover().await;
        node.shutdown().await;
    }
    assert_eq!(markers(&rig.b.db).await, ["commit"]);
    rig.node = Node::open(rig.folder.path()).await.unwrap();
    rig.b.store = Store::decider(&rig.node, "b", &rig.b.url).await.unwrap();
    let xid = rig.a.db.prepared(rig.node.log_id()).await[0].parse().unwrap();
    assert!(matches!(rig.node.outcome_of(&xid).await, Ok(Outcome::Commit)));
    rig.a.store = Store::declare(&rig.node, "a", &rig.a.db.url, 4).await.unwrap();
    assert_eq!(rig.settle().await, ["1"]);
    drop(held);
}

#[tokio::test]
async fn a_decider_that_failed_aborts_the_rest() {
    let rig = Rig::deciding("postgres").await;
    for (sql, why) in [("select 1 / 0", "earlier statement failed"), ("rollback", "its own COMMIT")]
    {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        let _ = rig.b.send(&txn, sql).await;
        assert_says!(aborted(txn.end().await), "in `b`", why);
        assert!(rig.a.db.ids().await.is_empty() && rig.b.db.ids().await.is_empty());
        assert_eq!(rig.node.damage().len(), usize::from(sql == "rollback"));
    }
}

#[tokio::test]
async fn a_write_to_a_second_decider_is_refused_by_name() {
    let (_folder, node) = node().await;
    let mut stores = Vec::new();
    for kind in KINDS {
        stores.push(Store::decider(&node, kind, &Database::new(kind).await.url).await.unwrap());
    }
    for (first, second) in [(0, 1), (1, 0)] {
        let txn = node.begin().await.unwrap();
        stores[first].insert(&txn, 1).await.unwrap();
        stores[second].insert(&txn, 1).await.unwrap();
        assert_says!(aborted(txn.end().await), "`mariadb`", "`postgres`", "already");

        let txn = node.begin().await.unwrap();
        stores[first].insert(&txn, 2).await.unwrap();
        stores[second].send(&txn, "select n from t group by n").await.unwrap();
        txn.commit().await.unwrap();
    }
}

#[tokio::test]
async fn a_savepoint_undoes_its_part_in_every_store() {
    for kind in MODES {
        let rig = Rig::new(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.a.insert(&txn, 1).await.unwrap();
        let outer = txn.savepoint(async {
            let inner = txn.savepoint(async {
                rig.insert(&txn, 2).await?;
                rig.a.insert(&txn, 1).await
            });
            assert_says!(inner.await.unwrap_err(), "duplicate key");
            rig.insert(&txn, 3).await
        });
        outer.await.unwrap();
        rig.b.insert(&txn, 1).await.unwrap();
        txn.commit().await.unwrap();
        assert_eq!(rig.settle().await, ["1", "3"]);

        let txn = rig.node.begin().await.unwrap();
        let ignoring = txn.savepoint(async { anyhow::Ok(rig.a.insert(&txn, 1).await.is_err()) });
        assert!(ignoring.await.is_err());
        assert_eq!(aborted(txn.end().await).kind(), AbortKind::Vetoed);
    }
}
