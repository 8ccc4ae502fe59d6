//! Branches between the tasks of one node.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dtm_core::{AbortKind, Branch, Synced, Unsynced};
use dtm_tests::mock::{pair, work};
use dtm_tests::{aborted, assert_says, node, waits};

#[tokio::test]
async fn nobody_is_prepared_while_a_synchronized_branch_works() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a]).await;
    let branch: Branch<Synced> = node.start_branch(txn.add_branch().unwrap()).await.unwrap();
    let mut end = Box::pin(txn.commit());
    assert!(waits(&mut end).await && a.calls().is_empty());
    work(&branch, &[&b]).await;
    assert!(branch.end().await.unwrap().is_commit());
    end.await.unwrap();
    assert_eq!(b.calls(), ["prepare", "commit"]);
}

#[tokio::test]
async fn an_abort_waits_for_a_synchronized_branch_which_hears_it() {
    let (_folder, node) = node().await;
    let txn = node.begin().await.unwrap();
    let branch: Branch<Synced> = node.start_branch(txn.add_branch().unwrap()).await.unwrap();
    let mut abort = Box::pin(txn.abort());
    assert!(waits(&mut abort).await);
    assert_eq!(aborted(branch.end().await).kind(), AbortKind::Aborted);
    abort.await;
}

#[tokio::test]
async fn an_unsynchronized_branch_must_leave_before_the_end() {
    let (_folder, node) = node().await;
    for (step, kind) in [
        ("leave", None),
        ("drop", Some(AbortKind::SegFail)),
        ("hold", Some(AbortKind::OrphanBranch)),
    ] {
        let txn = node.begin().await.unwrap();
        let branch: Branch<Unsynced> = node.start_branch(txn.add_branch().unwrap()).await.unwrap();
        match step {
            "leave" => branch.leave(),
            "drop" => drop(branch),
            _ => {}
        }
        assert_eq!(txn.commit().await.err().map(|it| it.abort_reason().unwrap().kind()), kind);
    }
}

#[tokio::test]
async fn a_token_starts_once_and_must_be_started_or_revoked() {
    let (_folder, node) = node().await;
    let txn = node.begin().await.unwrap();
    let (used, revoked) = (txn.add_branch().unwrap(), txn.add_branch().unwrap());
    node.start_branch::<Unsynced>(used.clone()).await.unwrap().leave();
    assert!(!txn.revoke_branch(&used) && txn.revoke_branch(&revoked));
    assert_says!(node.start_branch::<Unsynced>(used).await.unwrap_err(), "used already");
    assert_says!(node.start_branch::<Unsynced>(revoked).await.unwrap_err(), "revoked");
    txn.commit().await.unwrap();

    let txn = node.begin().await.unwrap();
    let _forgotten = txn.add_branch().unwrap();
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::SyncFail);
}

/// Counts wake-ups and not time. Each branch's end must not wake those that have ended before it.
#[tokio::test]
async fn the_cost_of_synchronized_branches_is_linear() {
    const BRANCHES: usize = 4_000;
    let (_folder, node) = node().await;
    let (txn, polls) = (node.begin().await.unwrap(), std::sync::Arc::new(AtomicUsize::new(0)));
    let mut tasks = Vec::new();
    for _ in 0..BRANCHES {
        let branch: Branch<Synced> = node.start_branch(txn.add_branch().unwrap()).await.unwrap();
        let (mut end, polls) = (Box::pin(branch.commit()), polls.clone());
        tasks.push(tokio::spawn(std::future::poll_fn(move |cx| {
            polls.fetch_add(1, Relaxed);
            end.as_mut().poll(cx)
        })));
        tokio::task::yield_now().await;
    }
    txn.commit().await.unwrap();
    for task in tasks {
        task.await.unwrap().unwrap();
    }
    assert!(polls.load(Relaxed) < 10 * BRANCHES, "{polls:?} polls");
}

#[tokio::test]
async fn a_reason_that_comes_too_late_may_own_a_handle_on_its_transaction() {
    let (_folder, node) = dtm_tests::node().await;
    let txn = node.begin().await.unwrap();
    let branch = node.start_branch::<dtm_core::Synced>(txn.add_branch().unwrap()).await.unwrap();
    txn.doom(AbortKind::Integrity);
    let unsent = std::sync::mpsc::SendError(branch);
    txn.doom(dtm_core::AbortReason::new(AbortKind::Aborted).with_source(unsent));
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Integrity);
}

#[tokio::test]
async fn the_commit_waits_for_a_spawned_task_whose_failure_aborts() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    for ending in ["ok", "error", "panic"] {
        let (txn, store, (go, wait)) =
            (node.begin().await.unwrap(), b.clone(), tokio::sync::oneshot::channel());
        work(&txn, &[&a]).await;
        let task = dtm_core::spawn(async move {
            wait.await?;
            work(&dtm_core::current()?, &[&store]).await;
            assert_ne!(ending, "panic");
            anyhow::ensure!(ending == "ok", "it went wrong");
            Ok(())
        });
        let (id, _handle) = (txn.id(), txn.scope(task).await.unwrap());
        let mut end = Box::pin(txn.commit());
        assert!(waits(&mut end).await);
        go.send(()).unwrap();
        let outcome = end.await;
        assert_eq!([outcome.is_ok(), a.has(id), b.has(id)], [ending == "ok"; 3]);
        if ending == "error" {
            assert_says!(outcome.unwrap_err(), "it went wrong");
        }
    }

    let (txn, node) = (node.begin().await.unwrap(), dtm_core::Node::new("no log"));
    let task =
        txn.scope(dtm_core::spawn(std::future::pending::<anyhow::Result<()>>())).await.unwrap();
    txn.abort().await;
    assert_says!(task.await.unwrap().unwrap_err(), "aborted");
    let txn = node.begin().await.unwrap();
    let task = txn.scope(dtm_core::spawn(async { anyhow::Ok(7) })).await.unwrap();
    assert_eq!(task.await.unwrap().unwrap(), 7);
    txn.commit().await.unwrap();
}
