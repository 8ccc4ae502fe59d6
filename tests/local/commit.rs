//! One node's commit, against scripted managers.

use std::sync::Arc;

use dtm_core::rm::{Events, MAX_PAYLOAD};
use dtm_core::{AbortKind, Error, Node, Outcome};
use dtm_tests::disk::Memory;
use dtm_tests::mock::{Act, Mock, pair, work};
use dtm_tests::{aborted, assert_says, cancel_after, eventually, ms, node, node_with, soon, waits};
use parking_lot::Mutex;

#[tokio::test]
async fn nobody_hears_commit_before_the_record_is_synced() {
    let disk = Memory::default();
    let node = disk.open(Node::builder()).await;
    let (a, b) = pair(&node).await;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    disk.state().held = true;
    let mut end = Box::pin(txn.commit());
    let (waited, calls) = (waits(&mut end).await, a.calls());
    disk.state().held = false;
    assert!(waited);
    assert_eq!(calls, ["prepare"]);
    end.await.unwrap();
    assert_eq!([a.calls(), b.calls()], [["prepare", "commit"]; 2]);
}

#[tokio::test]
async fn aborts_and_read_only_one_phase_and_volatile_commits_force_nothing() {
    let disk = Memory::default();
    let node = disk.open(Node::builder()).await;
    let (a, b) = pair(&node).await;
    let (v, w) = (Mock::volatile("v").on(&node).await, Mock::volatile("w").on(&node).await);
    let before = disk.state().syncs;
    a.next("prepare", Act::ReadOnly);
    b.next("prepare", Act::ReadOnly);
    b.next("prepare", Act::Veto(AbortKind::Integrity));
    for (mocks, commits) in
        [(&[&a, &b][..], true), (&[&a, &b], false), (&[&a], true), (&[&v, &w], true), (&[], true)]
    {
        let txn = node.begin().await.unwrap();
        work(&txn, mocks).await;
        assert_eq!(txn.end().await.unwrap().is_commit(), commits);
    }
    tokio::time::sleep(ms(500)).await;
    assert_eq!(disk.state().syncs, before);
    assert_eq!(a.calls(), ["prepare", "prepare", "abort", "one_phase"]);
    assert_eq!(b.calls(), ["prepare", "prepare", "abort"], "a veto is followed by abort");
    assert_eq!(v.calls(), ["prepare", "commit"]);
}

#[tokio::test]
async fn participants_are_prepared_and_committed_in_parallel() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    let gates = [a.hold("prepare"), a.hold("commit")];
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    let end = tokio::spawn(txn.commit());
    b.called("prepare").await;
    gates[0].open();
    b.called("commit").await;
    assert!(!end.is_finished());
    gates[1].open();
    end.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_veto_a_panic_or_an_oversized_payload_aborts_and_names_the_participant() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    for (act, kind, text) in [
        (Act::Veto(AbortKind::PartSerial), AbortKind::PartSerial, "conflict"),
        (Act::Panic, AbortKind::Vetoed, "panicked"),
        (Act::Stage(vec![0; MAX_PAYLOAD + 1]), AbortKind::Vetoed, "over the limit"),
    ] {
        b.next("prepare", act);
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a, &b]).await;
        let reason = aborted(txn.end().await);
        assert_eq!((reason.kind(), reason.participant()), (kind, Some("b")));
        assert_eq!(reason.is_retryable(), kind == AbortKind::PartSerial);
        assert_says!(reason, text);
        assert!(a.store().prepared.is_empty() && a.store().committed.is_empty());
    }
}

#[tokio::test]
async fn each_one_phase_answer_has_its_outcome() {
    let (_folder, node) = node().await;
    let veto = Act::Veto(AbortKind::Vetoed);
    let cases = [
        (vec![veto.clone()], vec!["one_phase"], Some(false)),
        (vec![Act::OnlyPrepare], vec!["one_phase", "commit"], Some(true)),
        (vec![Act::Decline], vec!["one_phase", "prepare", "commit"], Some(true)),
        (vec![Act::Unknown], vec!["one_phase", "verify"], Some(true)),
        (vec![Act::Panic, veto], vec!["one_phase", "verify"], Some(false)),
        (vec![Act::Unknown, Act::Unknowable], vec!["one_phase", "verify"], None),
    ];
    for (acts, calls, commits) in cases {
        let a = Mock::new("a").on(&node).await;
        acts.into_iter().zip(&calls).for_each(|(act, call)| a.next(call, act));
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a]).await;
        assert_eq!(txn.end().await.ok().map(|outcome| outcome.is_commit()), commits);
        assert_eq!(a.calls(), calls);
        a.forget();
    }
}

#[tokio::test]
async fn a_one_phase_commit_outlasts_the_timeout_and_its_doubt_can_be_awaited() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(20))).await;
    let a = Mock::new("a").on(&node).await;
    let gate = a.hold("one_phase");
    let txn = node.transaction().timeout(ms(500)).begin().await.unwrap();
    work(&txn, &[&a]).await;
    let id = txn.id();
    let doubt = txn.end().await.unwrap_err();
    assert_eq!(doubt.id(), id);
    gate.open();
    assert!(doubt.await.unwrap().is_commit());
    assert_eq!(a.calls(), ["one_phase"]);
}

#[tokio::test]
async fn a_commit_is_tried_again_after_a_panic_and_while_the_store_is_down() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(50))).await;
    let (a, b) = pair(&node).await;
    b.next("commit", Act::Panic);
    b.store().down = true;
    let txn = node.begin().await.unwrap();
    let watcher = txn.clone();
    work(&txn, &[&a, &b]).await;
    txn.commit().await.unwrap();
    assert!(!watcher.is_delivered());
    eventually!(node.find(watcher.id()).unwrap().to_string().contains("`b` (the store is down)"));
    b.store().down = false;
    soon(watcher.delivered()).await.unwrap();
    assert!(b.has(watcher.id()));
}

#[tokio::test]
async fn the_no_wait_end_returns_at_the_decision() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(999_999))).await;
    let (a, b) = pair(&node).await;
    let gate = b.hold("commit");
    let txn = node.begin().await.unwrap();
    let id = txn.id();
    work(&txn, &[&a, &b]).await;
    assert!(soon(txn.end_no_wait()).await.unwrap().is_commit() && !b.has(id));
    gate.open();
    eventually!(b.has(id));
}

#[tokio::test]
async fn a_timeout_aborts_by_itself_also_during_prepare() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    let txn = node.transaction().timeout(ms(200)).begin().await.unwrap();
    work(&txn, &[&a]).await;
    a.called("abort").await;
    assert!(matches!(a.join(&txn).await, Err(Error::Aborted(_))));
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);

    let _never = b.hold("prepare");
    let txn = node.transaction().timeout(ms(200)).begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);
    assert!(a.store().prepared.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thread_that_stalls_in_prepare_finishes_the_abort_that_overtook_it() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    b.next("prepare", Act::Stall(ms(2000)));
    let txn = node.transaction().timeout(ms(500)).begin().await.unwrap();
    work(&txn, &[&a, &b]).await;
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::Timeout);
    eventually!(node.unfinished().is_empty());
    assert!(a.store().prepared.is_empty() && b.store().prepared.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_that_end_at_their_deadline_get_one_decision_each() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    let ends = (0..1000u64).map(|index| {
        let (node, a, b) = (node.clone(), a.clone(), b.clone());
        tokio::spawn(async move {
            let txn = node.transaction().timeout(ms(300)).begin().await.unwrap();
            let _ = (a.join(&txn).await.map(drop), b.join(&txn).await.map(drop));
            tokio::time::sleep((txn.time_left().unwrap() + ms(index % 9)).saturating_sub(ms(6)))
                .await;
            (txn.id(), txn.end().await.unwrap().is_commit())
        })
    });
    for (id, commit) in futures::future::try_join_all(ends).await.unwrap() {
        assert_eq!([a.has(id), b.has(id)], [commit; 2]);
    }
    assert!(a.store().prepared.is_empty() && b.store().prepared.is_empty());
}

#[tokio::test]
async fn a_dropped_handle_aborts_also_in_a_panic_outside_the_runtime() {
    let (_folder, node) = node().await;
    let a = Mock::new("a").on(&node).await;
    let txn = node.begin().await.unwrap();
    let watcher = txn.clone();
    work(&txn, &[&a]).await;
    let thread = std::thread::spawn(move || {
        let _held = txn;
        panic!("a scripted panic");
    });
    assert!(thread.join().is_err());
    a.called("abort").await;
    assert_eq!(watcher.abort_reason().unwrap().kind(), AbortKind::SegFail);
}

#[tokio::test]
async fn one_cancelled_end_among_a_hundred_in_one_sync_stops_none_of_them() {
    let disk = Memory::default();
    let node = disk.open(Node::builder()).await;
    let (a, b) = pair(&node).await;
    let before = disk.state().syncs;
    disk.state().held = true;
    let mut ends = Vec::new();
    for _ in 0..100 {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a, &b]).await;
        ends.push(Box::pin(txn.commit()));
        cancel_after(1, ends.last_mut().unwrap()).await;
    }
    drop(ends.remove(50));
    disk.state().held = false;
    futures::future::try_join_all(ends).await.unwrap();
    eventually!(b.store().committed.len() == 100);
    assert!(disk.state().syncs - before <= 4, "commits share syncs");
}

#[tokio::test]
async fn ending_under_a_clones_guard_aborts_and_a_second_guard_says_why_it_waits() {
    let (_folder, node) =
        node_with(Node::builder().guard_timeout(ms(20)).acknowledgement_timeout(ms(20))).await;
    let a = Mock::new("a").on(&node).await;
    let txn = node.begin().await.unwrap();
    let clone = txn.clone();
    let guard = a.join(&clone).await.unwrap();
    assert_says!(a.join(&txn).await.unwrap_err(), "drop the first guard");
    assert_says!(aborted(txn.end().await), "an operation was in progress");
    drop(guard);
    a.called("abort").await;
}

#[tokio::test]
async fn work_after_the_end_or_on_another_node_is_refused() {
    let ((_one, node), (_two, other)) = (node().await, node().await);
    let a = Mock::new("a").on(&node).await;
    let txn = node.begin().await.unwrap();
    let clone = txn.clone();
    txn.commit().await.unwrap();
    assert!(matches!(a.join(&clone).await, Err(Error::Ended(_))));
    assert_says!(a.join(&other.begin().await.unwrap()).await.unwrap_err(), "another node");
    assert_says!(node.declare(Mock::new("a")).await.unwrap_err(), "already declared");
    assert_says!(node.transaction().class("c".repeat(256)).begin().await.unwrap_err(), "255");
}

#[tokio::test]
async fn a_manager_gets_the_events_that_it_selects_for_each_named_participant() {
    let (_folder, node) = node().await;
    let (mut audit, a) = (Mock::volatile("audit"), Mock::new("a").on(&node).await);
    audit.events = Events::STARTED | Events::COMMIT;
    audit.on(&node).await;
    node.begin().await.unwrap().commit().await.unwrap();
    let txn = node.transaction().class("join").begin().await.unwrap();
    for name in ["a.1", "a.2", "a.1"] {
        *a.join_as(&txn, name).await.unwrap() += 1;
    }
    assert_eq!(*a.join_as(&txn, "a.1").await.unwrap(), 2);
    txn.commit().await.unwrap();
    assert_eq!(audit.calls(), ["started", "started", "commit"]);
    assert_eq!(a.calls(), ["prepare", "prepare", "commit", "commit"]);
}

#[tokio::test]
async fn forgetting_a_manager_aborts_its_active_work_and_keeps_its_commits() {
    let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(20))).await;
    let (a, b) = pair(&node).await;
    let (active, decided) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    work(&active, &[&a, &b]).await;
    work(&decided, &[&a, &b]).await;
    let (id, store) = (decided.id(), Mock::clone(&b));
    store.store().down = true;
    decided.commit().await.unwrap();
    b.forget();
    assert_says!(aborted(active.end().await), "`b`", "forgotten");
    store.store().down = false;
    store.on(&node).await;
    eventually!(store.has(id));
}

#[tokio::test]
async fn hooks_run_before_the_vote_and_after_the_outcome() {
    let (_folder, node) = node().await;
    let (a, b) = pair(&node).await;
    let heard = Arc::new(Mutex::new(Vec::new()));
    for fails in [false, true] {
        let (txn, late, heard) = (node.begin().await.unwrap(), b.clone(), heard.clone());
        work(&txn, &[&a]).await;
        txn.before_commit(move |_| async move {
            work(&dtm_core::current()?, &[&late]).await;
            if fails { Err("the hook failed".into()) } else { Ok(()) }
        })
        .unwrap();
        txn.after_completion(move |outcome| async move {
            heard.lock().push(matches!(outcome, Ok(Outcome::Commit)));
        })
        .unwrap();
        assert_eq!(txn.commit().await.is_err(), fails);
    }
    assert_eq!(*heard.lock(), [true, false]);
    assert_eq!(b.calls(), ["prepare", "commit", "abort"]);
}

#[tokio::test]
async fn shutdown_lets_work_end_then_aborts_the_rest_and_unlocks_the_log() {
    let (folder, node) = node_with(Node::builder().shutdown_grace(ms(1000))).await;
    let (a, b) = pair(&node).await;
    let (quick, slow) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    work(&quick, &[&a, &b]).await;
    work(&slow, &[&a, &b]).await;
    let mut shutdown = Box::pin(node.shutdown());
    assert!(waits(&mut shutdown).await);
    assert!(matches!(node.begin().await, Err(Error::ShutDown)));
    quick.commit().await.unwrap();
    shutdown.await;
    assert_says!(aborted(slow.end().await), "shut down");
    assert!(Node::open(folder.path()).await.unwrap().unfinished().is_empty());
}

#[tokio::test]
async fn begin_is_refused_at_the_limit() {
    let (_folder, node) = node_with(Node::builder().max_transactions(1)).await;
    let first = node.begin().await.unwrap();
    assert_says!(node.begin().await.unwrap_err(), "limit of 1", "max_transactions");
    first.abort().await;
    node.begin().await.unwrap().commit().await.unwrap();
}

#[tokio::test]
async fn the_default_transaction_nests_by_scope_and_does_not_cross_spawn() {
    let (_folder, node) = node().await;
    let (outer, inner) = (node.begin().await.unwrap(), node.begin().await.unwrap());
    let current = || async { dtm_core::current().ok().map(|txn| txn.id()) };
    let seen = outer.scope(async {
        let nested = inner.scope(current()).await;
        let cleared = dtm_core::without_transaction(current()).await;
        [nested, cleared, tokio::spawn(current()).await.unwrap(), current().await]
    });
    assert_eq!(seen.await, [Some(inner.id()), None, None, Some(outer.id())]);
}

#[tokio::test]
async fn an_aborts_chain_has_each_type() {
    let reason = dtm_core::AbortReason::new(AbortKind::PartSerial);
    let error = anyhow::Error::new(dtm_core::Error::from(reason.with_source(std::fmt::Error)));
    let found =
        error.chain().find_map(|cause| cause.downcast_ref::<dtm_core::AbortReason>()).unwrap();
    assert!(found.is_retryable() && error.chain().any(|cause| cause.is::<std::fmt::Error>()));
    assert_says!(found.clone(), "a conflict", std::fmt::Error);
}
