//! Requests and replies that are held or lost on the way.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dtm_core::{AbortKind, Node, current, transactional};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{PREPARING, Rig};
use dtm_tests::{aborted, assert_says, eventually, ms};

#[tokio::test]
async fn a_prepare_that_is_held_past_the_timeout_never_stays() {
    for kind in PREPARING {
        let rig = Rig::with(kind, Node::builder().recovery_interval(ms(999_999)), 4).await;
        let trap = rig.b.proxy.trap("PREPARE ", Fault::Hold);
        let txn = rig.node.transaction().timeout(ms(2000)).begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);
        assert!(trap.is_sprung());
        drop(trap);
        tokio::time::sleep(ms(200)).await;
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn a_fault_at_each_step_leaves_the_stores_as_the_caller_was_told() {
    for (kind, commit) in PREPARING.into_iter().zip(["COMMIT PREPARED", "XA COMMIT"]) {
        let rig = Rig::new(kind).await;
        let faults = [
            ("PREPARE ", Fault::Cut, false),
            ("PREPARE ", Fault::LoseReply, false),
            ("PREPARE ", Fault::CutClient, true),
            (commit, Fault::Cut, true),
            (commit, Fault::LoseReply, true),
        ];
        for (id, (step, fault, commits)) in faults.into_iter().enumerate() {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, id).await.unwrap();
            let trap = rig.b.proxy.trap(step, fault);
            assert_eq!(txn.end().await.unwrap().is_commit(), commits, "{kind} {step} {fault:?}");
            trap.sprung().await;
            assert_eq!(rig.settle().await.contains(&id.to_string()), commits);
        }
    }
}

#[tokio::test]
async fn a_lost_reply_to_a_one_phase_commit_is_verified_and_never_retried() {
    #[transactional(node = rig.node, retries = 5)]
    async fn once(
        rig: &Rig,
        fault: Fault,
        runs: &AtomicU32,
    ) -> anyhow::Result<dtm_tests::proxy::Trap> {
        rig.b.insert(&current()?, runs.fetch_add(1, Relaxed) as usize).await?;
        Ok(rig.b.proxy.trap("COMMIT", fault))
    }
    for (kind, fault, told, rows) in [
        ("postgres", Fault::LoseReply, "committed", 1),
        ("postgres", Fault::Cut, "aborted", 0),
        ("mariadb", Fault::LoseReply, "committed", 1),
        ("mariadb", Fault::Cut, "aborted", 0),
        // It commits in two phases.
        ("xa", Fault::LoseReply, "committed", 1),
        ("xa", Fault::Cut, "committed", 1),
    ] {
        let rig = Rig::new(kind).await;
        let runs = AtomicU32::new(0);
        let result = once(&rig, fault, &runs).await;
        assert_says!(
            result.map_or_else(|error| format!("{error:#}"), |_| "committed".into()),
            told
        );
        assert_eq!((runs.into_inner(), rig.b.db.ids().await.len()), (1, rows));
        eventually!(rig.node.unfinished().is_empty());
    }
}

#[tokio::test]
async fn a_mariadb_branch_that_only_read_and_lost_its_connection_is_no_damage() {
    let rig = Rig::new("xa").await;
    let txn = rig.node.begin().await.unwrap();
    rig.a.send(&txn, "insert into t values (1, 0); delete from t").await.unwrap();
    rig.b.send(&txn, "select id from t").await.unwrap();
    let trap = rig.b.proxy.trap("XA ROLLBACK", Fault::Cut);
    txn.commit().await.unwrap();
    trap.sprung().await;
    assert!(rig.settle().await.is_empty());
}
