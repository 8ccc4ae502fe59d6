//! Recovery against real stores: it finishes its own work, and touches nothing else.

use dtm_core::Node;
use dtm_core::testing::crash;
use dtm_tests::mock::{Mock, work};
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Database, MODES, PREPARING, Rig, Store, force_xa};
use dtm_tests::{assert_says, eventually, ms, node};

#[tokio::test]
async fn a_pass_between_any_two_messages_of_a_commit_changes_nothing() {
    for kind in MODES {
        let rig = Rig::new(kind).await;
        for step in 0.. {
            let txn = rig.node.begin().await.unwrap();
            rig.insert(&txn, step).await.unwrap();
            let mut seen = 0;
            let trap = rig.b.proxy.trap_when(Fault::Hold, move |_, _| {
                seen += 1;
                seen > step
            });
            let mut end = tokio::spawn(txn.commit());
            tokio::select! {
                           () = trap.sprung() => {}
                           result = &mut end => {
            assert!(result.unwrap().is_ok() && step >= 4);
            break;
            }
                       }
            let passes = rig.node.recover().await;
            assert!(passes.iter().all(|pass| pass.rolled_back.is_empty()));
            drop(trap);
            end.await.unwrap().unwrap();
        }
        rig.settle().await;
    }
}

#[tokio::test]
async fn a_strangers_and_another_logs_work_is_reported_and_untouched() {
    for kind in PREPARING {
        let rig = Rig::new(kind).await;
        let gid = format!("stranger{:x}", fastrand::u64(..));
        let (begin, prepare, rollback) = match kind {
            "postgres" => ("begin".into(), "prepare transaction".into(), "rollback prepared"),
            _ => {
                (format!("xa start '{gid}'"), format!("xa end '{gid}'; xa prepare"), "xa rollback")
            }
        };
        let (begin, prepare): (String, String) = (begin, prepare);
        let mut stranger = rig.b.db.client().await;
        stranger
            .send(&format!("{begin}; insert into t (id) values (1); {prepare} '{gid}'"))
            .await
            .unwrap();

        let ((folder, other), stuck) = (node().await, Mock::new("stuck"));
        force_xa(&other, &folder).await;
        let store = Store::declare(&other, "b", &rig.b.db.url, 1).await.unwrap();
        let txn = other.begin().await.unwrap();
        store.insert(&txn, 2).await.unwrap();
        work(&txn, &[&stuck.on(&other).await]).await;
        let _never = stuck.hold("prepare");
        tokio::spawn(txn.end());
        eventually!(rig.b.db.prepared(other.log_id()).await.len() == 1);
        crash(&other);

        let report = rig.node.recover().await.remove(1);
        assert!(report.strangers.iter().any(|id| id.contains(&gid)));
        assert!(report.other_logs.iter().any(|xid| xid.log() == other.log_id()));
        assert_eq!(rig.b.db.prepared(other.log_id()).await.len(), 1);
        stranger.send(&format!("{rollback} '{gid}'")).await.unwrap();

        let other = Node::open(folder.path()).await.unwrap();
        force_xa(&other, &folder).await;
        Store::declare(&other, "b", &rig.b.db.url, 1).await.unwrap();
        assert!(rig.b.db.prepared(other.log_id()).await.is_empty());
        assert!(rig.settle().await.is_empty());
    }
}

#[tokio::test]
async fn a_crash_between_the_commits_is_finished_once_the_same_store_is_declared() {
    for (kind, commit) in PREPARING.into_iter().zip(["COMMIT PREPARED", "XA COMMIT"]) {
        let mut rig = Rig::new(kind).await;
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, 1).await.unwrap();
        let trap = rig.b.proxy.trap(commit, Fault::Hold);
        tokio::spawn(txn.end());
        trap.sprung().await;
        eventually!(rig.a.db.ids().await == ["1"]);
        crash(&rig.node);
        rig.b.proxy.set_down(true);

        rig.reopen().await;
        assert_says!(rig.node.unfinished()[0], "waiting for `b` to be declared");
        let wrong = Store::declare(&rig.node, "b", &Database::new(kind).await.url, 1).await;
        assert_says!(wrong.err().unwrap(), "point it back");
        rig.b.store = Store::declare(&rig.node, "b", &rig.b.db.url, 1).await.unwrap();
        assert_eq!(rig.settle().await, ["1"]);
    }
}

#[tokio::test]
async fn a_branch_rolled_back_by_hand_is_damage_or_stays_owed() {
    for kind in PREPARING {
        let (rig, slow) = (Rig::new(kind).await, Mock::volatile("slow"));
        let (txn, gate) = (rig.node.begin().await.unwrap(), slow.hold("prepare"));
        rig.b.insert(&txn, 1).await.unwrap();
        work(&txn, &[&slow.on(&rig.node).await]).await;
        let end = tokio::spawn(txn.commit());
        eventually!(
            rig.node.unfinished()[0].participants[0].state == dtm_core::ParticipantState::Prepared
        );
        let id = rig.b.db.prepared(rig.node.log_id()).await.remove(0);
        let rollback = match kind {
            "postgres" => format!("rollback prepared '{id}'"),
            _ => format!("xa rollback {id}"),
        };
        rig.b.proxy.set_down(true);
        tokio::time::sleep(ms(200)).await;
        eventually!(rig.b.db.client().await.send(&rollback).await.is_ok());
        rig.b.proxy.set_down(false);
        gate.open();
        end.await.unwrap().unwrap();
        if kind == "postgres" {
            eventually!(rig.node.unfinished().is_empty());
            assert_eq!(rig.node.damage()[0].participant.unwrap(), "b");
        } else {
            // It looks the same as an older copy of the server.
            eventually!(rig.node.unfinished()[0].to_string().contains("somebody has rolled"));
        }
    }
}

#[tokio::test]
async fn a_full_disk_aborts_new_work_and_loses_none() {
    let mut rig = Rig::with("xa", Node::builder().log_space(0), 2).await;
    // Every write to this device fails as on a full disk, and the log's next file is put on it.
    std::os::unix::fs::symlink("/dev/full", rig.folder.path().join("dtm.log.new")).unwrap();
    let mut committed = 0;
    let error = loop {
        let txn = rig.node.begin().await.unwrap();
        rig.insert(&txn, committed).await.unwrap();
        match txn.commit().await {
            Ok(()) => committed += 1,
            Err(error) => break error,
        }
    };
    assert_says!(error, "aborted", "No space left on device", rig.folder.path().display());
    rig.node.shutdown().await;
    rig.node = Node::open(rig.folder.path()).await.unwrap();
    force_xa(&rig.node, &rig.folder).await;
    rig.a.store = Store::declare(&rig.node, "a", &rig.a.url, 1).await.unwrap();
    rig.b.store = Store::declare(&rig.node, "b", &rig.b.url, 1).await.unwrap();
    assert_eq!(rig.settle().await.len(), committed);
}
