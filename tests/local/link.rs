//! Transactions across nodes, over the real link.

use dtm_core::{AbortKind, Branch, Decision, Node, Synced, TxnId, TxnState, Unsynced};
use dtm_net::Link;
use dtm_tests::mock::{Act, Gate, Mock, work};
use dtm_tests::site::{SECRET, Site};
use dtm_tests::{aborted, assert_says, eventually, ms, node_with, soon, waits};

async fn sites<const N: usize>() -> [Site; N] {
    futures::future::join_all([(); N].map(|()| Site::new())).await.try_into().ok().unwrap()
}

/// Leaves `b` prepared, while `a` has not voted.
async fn prepare_only(a: &Site, b: &Site) -> (TxnId, Gate) {
    let (txn, gate) = (a.node.begin().await.unwrap(), a.store.hold("prepare"));
    let id = txn.id();
    work(&txn, &[&a.store]).await;
    b.call(&txn, &[]).await;
    tokio::spawn(txn.end());
    eventually!(b.node.find(id).unwrap().state == TxnState::Prepared);
    (id, gate)
}

#[tokio::test]
async fn a_chain_a_cycle_and_a_diamond_commit_with_one_participant_on_each_node() {
    let [a, b, c, d] = &sites().await;
    for paths in [&[&[b, c, d][..]][..], &[&[b, a, c, b, d]], &[&[b, d], &[c, d]]] {
        let txn = a.node.begin().await.unwrap();
        let id = txn.id();
        work(&txn, &[&a.store]).await;
        for path in paths {
            path[0].call(&txn, &path[1..]).await;
        }
        txn.commit().await.unwrap();
        for site in [a, b, c, d] {
            assert!(site.store.has(id) && site.node.unfinished().is_empty());
            assert_eq!(std::mem::take(&mut site.store.store().calls), ["prepare", "commit"]);
        }
    }
}

#[tokio::test]
async fn a_diamond_whose_last_node_restarted_aborts() {
    let [a, b, c, d] = sites().await;
    let txn = a.node.begin().await.unwrap();
    b.call(&txn, &[&d]).await;
    let d = d.restart().await;
    c.call(&txn, &[&d]).await;
    assert_says!(aborted(txn.end().await), "has restarted");
    for site in [b, c, d] {
        eventually!(site.node.unfinished().is_empty());
        assert!(site.store.store().committed.is_empty() && site.store.store().prepared.is_empty());
    }
}

#[tokio::test]
async fn the_deadline_class_trace_and_a_vetos_reason_travel() {
    let ([a, b, c], trace) = (sites().await, format!("00-{:032x}-{:016x}-01", 7, 8));
    let txn = a.node.transaction().timeout(ms(30_000)).class("é\n").trace_parent(&trace);
    let txn = txn.begin().await.unwrap();
    let branch = b.start::<Unsynced>(&txn).await;
    assert!((ms(1)..ms(30_000)).contains(&branch.time_left().unwrap()));
    assert_eq!((branch.class(), branch.trace_parent()), (Some("é\n"), trace));
    c.call(&branch, &[]).await;
    branch.leave();
    c.store.next("prepare", Act::Veto(AbortKind::PartSerial));
    let reason = aborted(txn.end().await);
    assert!(reason.is_retryable() && reason.participant() == Some("store"));
}

#[tokio::test]
async fn a_synchronized_branch_two_nodes_down_holds_every_prepare_and_hears_the_outcome() {
    let [a, b, c, d] = sites().await;
    let txn = a.node.begin().await.unwrap();
    d.call(&txn, &[]).await;
    let middle = b.start::<Unsynced>(&txn).await;
    let last: Branch<Synced> = c.node.start_branch(middle.add_branch().unwrap()).await.unwrap();
    middle.leave();
    let mut end = Box::pin(txn.commit());
    assert!(waits(&mut end).await && b.store.calls().is_empty() && d.store.calls().is_empty());
    assert!(last.end().await.unwrap().is_commit(), "it wrote nothing, and still hears");
    end.await.unwrap();
}

#[tokio::test]
async fn a_chain_stops_at_its_limit() {
    let (root, mut chain) = (Site::new().await, Vec::new());
    let txn = root.node.begin().await.unwrap();
    let mut last = txn.clone();
    for _ in 0..32 {
        let site = Site::new().await;
        let branch = site.start::<Unsynced>(&last).await;
        last = branch.clone();
        chain.push((site, branch));
    }
    let refused = Site::new().await.node.start_branch::<Unsynced>(last.add_branch().unwrap()).await;
    assert_says!(refused.unwrap_err(), "a chain of 32 calls");
}

#[tokio::test]
async fn an_unprepared_subordinate_gives_up_and_the_roots_end_is_bounded() {
    let [a, b] = sites().await;
    let txn = a.node.transaction().no_timeout().begin().await.unwrap();
    b.call(&txn, &[]).await;
    a.proxy.set_down(true);
    b.proxy.set_down(true);
    assert_eq!(aborted(soon(txn.end()).await).kind(), AbortKind::CommFail);
    b.store.called("abort").await;
}

#[tokio::test]
async fn a_prepared_subordinate_says_for_whom_it_waits_and_finds_it_at_a_new_address() {
    let [a, b] = sites().await;
    let (id, _gate) = prepare_only(&a, &b).await;
    dtm_core::testing::crash(&a.node);
    eventually!(b.node.find(id).unwrap().superior_error.is_some());
    assert_says!(b.node.find(id).unwrap(), "waits for the verdict of node", a.node.log_id());
    let _a = a.restart().await;
    eventually!(b.node.unfinished().is_empty());
    assert_eq!(b.store.calls(), ["prepare", "abort"]);
}

#[tokio::test]
async fn nodes_that_both_moved_finish_once_introduced() {
    let [a, b] = sites().await;
    let _never = b.store.hold("commit");
    let (id, gate) = prepare_only(&a, &b).await;
    gate.open();
    b.store.called("commit").await;
    dtm_core::testing::crash(&b.node);
    let (a, b) = (a.restart().await, b.restart().await);
    assert_eq!(a.link.introduce(b.link.address()).await.unwrap(), b.node.log_id());
    eventually!(a.node.unfinished().is_empty());
    assert!(b.store.has(id));
}

#[tokio::test]
async fn an_older_copy_of_the_superiors_log_presumes_nothing() {
    let [a, b] = sites().await;
    let txn = a.node.begin().await.unwrap();
    b.call(&txn, &[]).await;
    txn.abort().await;
    let older = a.disk.state().file.clone();
    let a = a.restart().await;
    let (id, _gate) = prepare_only(&a, &b).await;
    dtm_core::testing::crash(&a.node);
    a.disk.state().file = older;
    let _a = a.restart().await;
    eventually!(b.node.find(id).unwrap().to_string().contains("older copy"));
}

#[tokio::test]
async fn a_forced_outcome_that_was_wrong_is_damage() {
    let [a, b] = sites().await;
    let (id, gate) = prepare_only(&a, &b).await;
    eventually!(
        a.node.find(id).unwrap().participants[1].state != dtm_core::ParticipantState::Joined
    );
    b.node.admin().force(id, Decision::Abort).await.unwrap();
    gate.open();
    eventually!(a.node.damage().len() == 1 && b.node.damage().len() == 1);
}

#[tokio::test]
async fn a_token_for_a_named_node_starts_only_there_also_over_a_mounted_link() {
    let [a, other] = sites().await;
    let (_folder, node) = node_with(Node::builder().name("billing")).await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let link = Link::builder().secret(SECRET).advertise(listener.local_addr().unwrap().to_string());
    let routes = axum::Router::new().fallback(async || "the service");
    tokio::spawn(axum::serve(listener, routes.merge(link.mount(&node).unwrap().1)).into_future());

    let (txn, store) = (a.node.begin().await.unwrap(), Mock::new("store").on(&node).await);
    let (id, token) = (txn.id(), txn.add_branch_for("billing").unwrap());
    assert_says!(
        other.node.start_branch::<Unsynced>(token.clone()).await.unwrap_err(),
        "`billing`"
    );
    let branch = node.start_branch::<Unsynced>(token).await.unwrap();
    work(&branch, &[&store]).await;
    branch.leave();
    txn.commit().await.unwrap();
    assert!(store.has(id));
}

#[tokio::test]
async fn a_branch_gives_a_class_only_to_a_transaction_that_has_none() {
    let (a, b) = (Site::new().await, Site::new().await);
    for (builder, class) in
        [(a.node.transaction(), "own"), (a.node.transaction().class("root"), "root")]
    {
        let txn = builder.begin().await.unwrap();
        let branch =
            b.node.start_branch_with_class::<dtm_core::Unsynced>(txn.add_branch().unwrap(), "own");
        assert_eq!(branch.await.unwrap().class(), Some(class));
    }
}
