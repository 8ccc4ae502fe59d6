//! Restarts, and an operator's queries and repairs.

use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Vote};
use dtm_core::testing::crash;
use dtm_core::{AbortKind, Decision, Node, TxnId, TxnState, Xid};
use dtm_tests::disk::Memory;
use dtm_tests::mock::{Act, Mock, pair, work};
use dtm_tests::{aborted, assert_says, eventually, ms, node, node_with};

/// Commits in `a` while `b` is down, and crashes.
async fn crash_between_commits(disk: &Memory, a: &Mock, b: &Mock) -> TxnId {
    let node = disk.open(Node::builder().acknowledgement_timeout(ms(10))).await;
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a.on(&node).await, &b.on(&node).await]).await;
    let id = txn.id();
    b.store().down = true;
    txn.commit().await.unwrap();
    crash(&node);
    b.store().down = false;
    id
}

/// Leaves `a` prepared with no decision, and crashes.
async fn crash_before_deciding(disk: &Memory, a: &Mock) -> Xid {
    let (node, b) = (disk.open(Node::builder()).await, Mock::new("b"));
    let txn = node.begin().await.unwrap();
    work(&txn, &[&a.on(&node).await, &b.on(&node).await]).await;
    let _never = b.hold("prepare");
    tokio::spawn(txn.end());
    b.called("prepare").await;
    crash(&node);
    a.store().prepared.first().unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_decision_waits_through_compactions_until_its_store_is_declared() {
    let (disk, a, b) = (Memory::default(), Mock::new("a"), Mock::new("b"));
    b.next("prepare", Act::Stage(b"payload".into()));
    let id = crash_between_commits(&disk, &a, &b).await;

    let node = disk.open(Node::builder().log_space(0)).await;
    let (a, c) = (a.on(&node).await, Mock::new("c").on(&node).await);
    for _ in 0..300 {
        let txn = node.begin().await.unwrap();
        work(&txn, &[&a, &c]).await;
        txn.commit().await.unwrap();
    }
    assert!(disk.state().file.as_ref().unwrap().len() < 8 << 10, "it was compacted");
    assert_says!(node.unfinished_with("b")[0], id, "waiting for `b` to be declared");
    node.shutdown().await;

    let node = disk.open(Node::builder()).await;
    b.on(&node).await;
    assert_eq!(b.store().payloads, [b"payload"]);
    assert!(node.unfinished().is_empty() && node.damage().is_empty());
}

#[tokio::test]
async fn only_the_log_that_issued_an_id_presumes_its_abort() {
    let (disk, a) = (Memory::default(), Mock::new("a"));
    disk.open(Node::builder()).await.shutdown().await;
    let older = Memory::default();
    older.state().file = disk.state().file.clone();
    let xid = crash_before_deciding(&disk, &a).await;
    a.store().prepared.insert("a stranger's".into());

    for (copy, other_logs, unknown) in
        [(Memory::default(), vec![xid], vec![]), (older, vec![], vec![xid])]
    {
        let node = copy.open(Node::builder()).await;
        a.on(&node).await;
        let report = node.recover().await.remove(0);
        assert_eq!((report.other_logs, report.unknown), (other_logs, unknown));
        assert_eq!(report.strangers, ["a stranger's"]);
        assert_eq!(a.store().prepared.len(), 2);
        assert_says!(node.outcome_of(&xid).await.unwrap_err(), "another log");
    }
    let node = disk.open(Node::builder()).await;
    assert!(!node.outcome_of(&xid).await.unwrap().is_commit());
    a.on(&node).await;
    assert_eq!(Vec::from_iter(a.store().prepared.clone()), ["a stranger's"]);
}

#[tokio::test]
async fn recovery_runs_on_a_timer_while_idle() {
    let (disk, a) = (Memory::default(), Mock::new("a"));
    let xid = crash_before_deciding(&disk, &a).await;
    a.store().prepared.clear();
    let node = disk.open(Node::builder().recovery_interval(ms(10))).await;
    a.on(&node).await;
    a.store().prepared.insert(xid.to_string());
    eventually!(a.store().prepared.is_empty());
}

#[tokio::test]
async fn a_failed_sync_is_in_doubt_and_the_stores_agree_after_reopening() {
    for kept in [true, false] {
        let disk = Memory::default();
        let node = disk.open(Node::builder()).await;
        let (a, b) = pair(&node).await;
        let (txn, next) = (node.begin().await.unwrap(), node.begin().await.unwrap());
        work(&txn, &[&a, &b]).await;
        work(&next, &[&a, &b]).await;
        disk.state().fail_and_keep = Some(kept);
        let doubt = txn.end().await.unwrap_err();
        node.recover().await;
        assert_eq!([a.calls(), b.calls()], [["prepare"]; 2], "nobody is told anything");
        assert_eq!(aborted(next.end().await).kind(), AbortKind::LogFail);
        assert_says!(doubt.clone().await.unwrap_err(), "open the node again");
        node.shutdown().await;

        let node = disk.open(Node::builder()).await;
        for mock in [&a, &b] {
            mock.on(&node).await;
            assert_eq!(mock.has(doubt.id()), kept);
            assert!(mock.store().prepared.is_empty());
        }
    }
}

#[tokio::test]
async fn a_name_pointed_at_another_store_confirms_nothing() {
    let (disk, a, mut b) = (Memory::default(), Mock::new("a"), Mock::new("b"));
    b.identity = Some("the first".into());
    let id = crash_between_commits(&disk, &a, &b).await;
    let node = disk.open(Node::builder()).await;
    let mut other = Mock::new("b");
    other.identity = Some("the second".into());
    assert_says!(node.declare(other).await.unwrap_err(), "the first", "the second");
    assert_says!(node.declare(Mock::volatile("b")).await.unwrap_err(), "durable");
    b.on(&node).await;
    assert!(b.has(id));
}

#[tokio::test]
async fn vanished_work_is_damage_until_cleared_but_not_after_a_restart() {
    let (folder, node) = node().await;
    let (a, b) = pair(&node).await;
    b.next("commit", Act::Missing);
    let txn = node.begin().await.unwrap();
    let id = txn.id();
    work(&txn, &[&a, &b]).await;
    txn.commit().await.unwrap();
    node.shutdown().await;
    let node = Node::open(folder.path()).await.unwrap();
    assert_eq!(node.damage()[0].participant.unwrap(), "b");
    node.admin().clear_damage(id).await.unwrap();
    node.shutdown().await;
    assert_eq!(Node::open(folder.path()).await.unwrap().damage(), []);

    let (disk, b) = (Memory::default(), Mock::new("b"));
    crash_between_commits(&disk, &Mock::new("a"), &b).await;
    b.next("commit", Act::Missing);
    let node = disk.open(Node::builder()).await;
    b.on(&node).await;
    assert!(node.unfinished().is_empty() && node.damage().is_empty());
}

#[tokio::test]
async fn an_operator_removes_a_participant_deletes_a_transaction_and_resolves_foreign_work() {
    let (disk, a, b) = (Memory::default(), Mock::new("a"), Mock::new("b"));
    let first = crash_between_commits(&disk, &a, &b).await;
    let second = crash_between_commits(&disk, &a, &Mock::new("c")).await;
    let node = disk.open(Node::builder()).await;
    assert_eq!(node.find(first).unwrap().state, TxnState::Committed);
    assert_says!(node.admin().force(first, Decision::Abort).await.unwrap_err(), "in doubt");
    assert_eq!(node.admin().remove_participants_with_prefix(None, "b").await.unwrap(), 1);
    node.admin().delete(second).await.unwrap();
    crash(&node);
    assert!(disk.open(Node::builder()).await.unfinished().is_empty());

    let xid = crash_before_deciding(&disk, &a).await;
    let (_folder, other) = node_with(Node::builder()).await;
    a.on(&other).await;
    other.admin().force_xid(&xid, Decision::Commit).await.unwrap();
    assert!(a.has(xid.txn()));
}

#[tokio::test]
async fn a_durable_manager_without_recover_is_refused() {
    #[derive(Participant)]
    struct Forgetful;

    #[dtm_core::async_trait]
    impl ResourceManager for Forgetful {
        async fn prepare(&self, _: &Context, (): &mut ()) -> Vote {
            Vote::Prepared
        }

        async fn commit(&self, _: &Context, _: Option<&mut ()>) -> Ack {
            Ack::Forget
        }

        async fn abort(&self, _: &Context, _: Option<&mut ()>) -> Ack {
            Ack::Forget
        }
    }

    let (_folder, node) = node().await;
    assert_says!(node.declare(Forgetful).await.unwrap_err(), "`Forgetful`", "implement `recover`");
}

/// On a thread of its own, since a runtime that spins cannot time itself out.
#[test]
fn forcing_transactions_whose_decider_is_down_returns_on_one_thread() {
    let force_all = async {
        let (_folder, node) = node_with(Node::builder().acknowledgement_timeout(ms(10))).await;
        let mut decider = Mock::new("decider");
        decider.decider = true;
        let (a, decider) = (Mock::new("a").on(&node).await, decider.on(&node).await);
        decider.store().down = true;
        let mut ids = Vec::new();
        for _ in 0..40 {
            let txn = node.begin().await.unwrap();
            work(&txn, &[&a, &decider]).await;
            ids.push(txn.id());
            txn.end().await.unwrap_err();
        }
        let admin = node.admin();
        for id in ids.into_iter().rev() {
            admin.force(id, Decision::Abort).await.unwrap();
        }
        eventually!(a.store().prepared.is_empty());
    };
    let (done, finished) = std::sync::mpsc::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || {
        runtime.block_on(force_all);
        done.send(())
    });
    finished.recv_timeout(dtm_tests::PATIENCE).unwrap();
}
