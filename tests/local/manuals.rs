//! Behaviour that the DECdtm and lock manager manuals call for.

use dtm_core::rm::{Ack, Context, Events, Join, Participant, ResourceManager, Started, Vote};
use dtm_core::{AbortKind, Error, LogError, Node, Preparation};
use dtm_core::{Synced, TxnId};
use dtm_tests::lines::Lines;
use dtm_tests::mock::{Mock, pair, work};
use dtm_tests::site::Site;
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with, soon};

/// A node on which no call ever times out, so that only `forget` can end one.
async fn patient_node() -> (tempfile::TempDir, Node) {
    let day = ms(86_400_000);
    node_with(Node::builder().call_timeout(day).acknowledgement_timeout(day)).await
}

#[tokio::test]
async fn a_commit_that_forget_cuts_off_reaches_the_next_manager_before_declare_returns() {
    let (_folder, node) = patient_node().await;
    let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
    let (store, id, _never) = (Mock::clone(&b), txn.id(), b.hold("commit"));
    work(&txn, &[&a, &b]).await;
    let ending = tokio::spawn(txn.commit());
    b.called("commit").await;
    b.forget();
    soon(store.on(&node)).await;
    assert!(store.has(id) && node.damage().is_empty());
    soon(ending).await.unwrap().unwrap();
}

#[tokio::test]
async fn forget_answers_a_stuck_prepare_or_abort_at_once() {
    for (call, kind) in [("prepare", AbortKind::SegFail), ("abort", AbortKind::Aborted)] {
        let (_folder, node) = patient_node().await;
        let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
        let _never = b.hold(call);
        work(&txn, &[&a, &b]).await;
        if call == "abort" {
            txn.doom(AbortKind::Aborted);
        }
        let ending = tokio::spawn(txn.end());
        b.called(call).await;
        b.forget();
        assert_eq!(aborted(soon(ending).await.unwrap()).kind(), kind);
        Mock::volatile("b").on(&node).await;
    }
}

#[tokio::test]
async fn a_one_phase_commit_that_forget_cuts_off_is_verified_and_never_presumed_aborted() {
    let (_folder, node) = patient_node().await;
    let (a, txn) = (Mock::new("a").on(&node).await, node.begin().await.unwrap());
    let (store, _never) = (Mock::clone(&a), a.hold("one_phase"));
    work(&txn, &[&a]).await;
    let ending = tokio::spawn(txn.commit());
    a.called("one_phase").await;
    a.forget();
    soon(store.on(&node)).await;
    assert_eq!(store.calls(), ["one_phase", "verify"]);
    soon(ending).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_manager_that_is_forgotten_during_a_started_event_stays_out() {
    let (_folder, node) = patient_node().await;
    let mut mock = Mock::volatile("listener");
    mock.events = Events::default() | Events::STARTED;
    let (listener, _never) = (mock.on(&node).await, mock.hold("started"));
    let forget = async {
        mock.called("started").await;
        listener.forget();
    };
    let (txn, ()) =
        soon(async { tokio::join!(node.transaction().class("join").begin(), forget) }).await;
    txn.unwrap().commit().await.unwrap();
    assert_eq!(mock.calls(), ["started"]);
}

#[tokio::test]
async fn a_coordinator_can_ask_for_its_transaction_and_learn_that_a_restart_lost_it() {
    let site = Site::new().await;
    let txn = site.node.import("x").await.unwrap();
    work(&txn, &[&site.store]).await;
    assert_eq!(site.node.find_imported("x").unwrap().id(), txn.id());
    txn.check().unwrap();
    assert!(site.node.find_imported("y").is_none());
    assert!(site.restart().await.node.find_imported("x").is_none());
}

#[tokio::test]
async fn a_coordinator_gives_two_nodes_one_id_which_serves_only_once() {
    let (a, b) = (Site::new().await, Site::new().await);
    let first = a.node.import("x").await.unwrap();
    let (id, other) = (first.id(), TxnId::from_bytes([7; 16]));
    let import = |foreign_id, id| b.node.transaction().import_as(foreign_id, id);
    let second = import("x", id).await.unwrap();
    assert_eq!((second.id(), import("x", id).await.unwrap().id()), (id, id));
    assert_says!(import("x", other).await.unwrap_err(), "already transaction");
    assert_says!(import("y", id).await.unwrap_err(), "an id of its own");
    assert_says!(import("y", TxnId::from_bytes([0; 16])).await.unwrap_err(), "nil");
    for (txn, site) in [(first, &a), (second, &b)] {
        work(&txn, &[&site.store]).await;
        let Preparation::Prepared(txn) = txn.prepare().await else { panic!("no yes vote") };
        let _ = txn.commit().await.unwrap();
        assert!(site.store.has(id));
    }
    eventually!(b.node.unfinished().is_empty());
    assert_says!(import("x", id).await.unwrap_err(), "an id of its own");
}

#[tokio::test]
async fn a_logs_path_that_only_a_shell_would_expand_is_refused() {
    // With this setting, a path that is not refused makes no folder.
    let error = Node::builder().require_existing_log(true).open("~/log").await.unwrap_err();
    assert_says!(error, "whole path", "`./`");
}

#[tokio::test]
async fn a_service_can_require_that_its_log_exists() {
    let (folder, node) = node().await;
    let (strict, mistyped) = (Node::builder().require_existing_log(true), folder.path().join("x"));
    let error = strict.clone().open(&mistyped).await.unwrap_err();
    assert!(matches!(error, Error::Log(LogError::Missing { .. })) && !mistyped.exists());
    node.shutdown().await;
    assert_eq!(strict.open(folder.path()).await.unwrap().log_id(), node.log_id());
}

#[tokio::test]
async fn only_a_new_log_warns_of_another_logs_prepared_work() {
    let (lines, store, lost) = (Lines::default(), Mock::new("store"), "ab".repeat(12));
    let _collecting = lines.collect();
    let work = format!("dtm1:{}:{lost}:{}:store", "1".repeat(32), "2".repeat(16));
    store.store().prepared.insert(work);
    let folder = tempfile::tempdir().unwrap();
    for _opening in 0..2 {
        let node = Node::open(folder.path()).await.unwrap();
        store.on(&node).await;
        node.shutdown().await;
        let [warning] = <[_; 1]>::try_from(lines.with("A NEW LOG")).unwrap();
        assert_says!(warning, "WARN", lost, "volume");
    }
}

#[tokio::test]
async fn an_abort_gives_the_reason_that_came_first() {
    let (_folder, node) = node().await;
    let asked = node.begin().await.unwrap().abort().await;
    assert_eq!(asked.kind(), AbortKind::Aborted);

    let (txn, imported) = (node.begin().await.unwrap(), node.import("x").await.unwrap());
    let branch = node.start_branch::<Synced>(txn.add_branch().unwrap()).await.unwrap();
    txn.doom(AbortKind::Integrity);
    imported.doom(AbortKind::Integrity);
    let reasons = [branch.abort().await, txn.abort().await, imported.abort().await.unwrap()];
    assert_eq!(reasons.map(|reason| reason.kind()), [AbortKind::Integrity; 3]);
}

#[derive(Participant)]
#[participant(name = "labeller", volatile, state = String, events(started, prepare))]
struct Labeller;

#[dtm_core::async_trait]
impl ResourceManager for Labeller {
    async fn started(&self, started: &Started, label: &mut String) -> Join {
        *label = format!("{:?} {}", started.class(), started.is_branch());
        Join::Yes
    }

    async fn prepare(&self, _: &Context, label: &mut String) -> Vote {
        Vote::veto(label.clone())
    }

    async fn commit(&self, _: &Context, _: Option<&mut String>) -> Ack {
        Ack::Forget
    }

    async fn abort(&self, _: &Context, _: Option<&mut String>) -> Ack {
        Ack::Forget
    }
}

#[tokio::test]
async fn a_reply_to_a_started_event_carries_the_first_state() {
    let (_folder, node) = node().await;
    node.declare(Labeller).await.unwrap();
    let txn = node.transaction().class("blue").begin().await.unwrap();
    node.start_branch::<dtm_core::Unsynced>(txn.add_branch().unwrap()).await.unwrap().leave();
    assert_says!(aborted(txn.end().await), r#"Some("blue") false"#);
}

#[tokio::test]
async fn an_empty_class_is_no_class_here_or_on_another_node() {
    let (a, b) = (Site::new().await, Site::new().await);
    for (own, seen) in [("", None), ("theirs", Some("theirs"))] {
        let txn = a.node.transaction().class("").begin().await.unwrap();
        let token = txn.add_branch().unwrap();
        let branch = b.node.start_branch_with_class::<Synced>(token, own).await.unwrap();
        assert_eq!((txn.class(), branch.class()), (None, seen));
    }
}
