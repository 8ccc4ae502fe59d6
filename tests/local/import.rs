//! Transactions that another manager coordinates.

use dtm_core::{AbortKind, Completion, Decision, Imported, Node, Preparation, Prepared, Txn};
use dtm_tests::disk::Memory;
use dtm_tests::mock::{Act, Mock, work};
use dtm_tests::site::Site;
use dtm_tests::{assert_says, eventually, ms, node};

async fn prepare(txn: Txn<Imported>) -> Txn<Prepared> {
    match txn.prepare().await {
        Preparation::Prepared(txn) => txn,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn one_foreign_id_is_one_transaction_and_each_vote_has_its_meaning() {
    let (_folder, node) = node().await;
    let (store, first) = (Mock::new("store").on(&node).await, node.import("x").await.unwrap());
    assert_eq!(node.import("x").await.unwrap().id(), first.id());
    work(&first, &[&store]).await;
    let id = first.id();
    assert!(first.commit_one_phase().await.unwrap().is_commit() && store.has(id));

    let txn = node.import("x").await.unwrap();
    store.next("prepare", Act::ReadOnly);
    work(&txn, &[&store]).await;
    assert!(txn.id() != id && matches!(txn.prepare().await, Preparation::ReadOnly));

    let txn = node.transaction().timeout(ms(20)).import("late").await.unwrap();
    assert!(!txn.outcome().await.unwrap().is_commit());
    let again = node.import("late").await.unwrap().prepare().await;
    assert!(matches!(again, Preparation::Veto(reason) if reason.kind() == AbortKind::Timeout));
    assert_says!(node.import([0; 256]).await.unwrap_err(), "1 to 255");
}

#[tokio::test]
async fn a_prepared_one_outlasts_its_handle_and_a_crash_and_finishes_its_remote_branches() {
    let (a, b) = (Site::new().await, Site::new().await);
    let txn = a.node.transaction().timeout(ms(1500)).import("x").await.unwrap();
    work(&txn, &[&a.store]).await;
    b.call(&txn, &[]).await;
    let id = prepare(txn).await.id();
    tokio::time::sleep(ms(1600)).await;
    let a = a.restart().await;
    let [txn] = <[_; 1]>::try_from(a.node.prepared()).unwrap();
    assert_eq!((txn.id(), txn.foreign_id()), (id, Some(&b"x"[..])));
    assert_eq!(txn.commit().await.unwrap(), Completion::AsTold);
    assert!(a.store.has(id) && b.store.has(id));
    assert!(a.restart().await.node.prepared().is_empty());
}

#[tokio::test]
async fn a_commit_that_was_acknowledged_is_durable_even_with_its_store_down() {
    let (disk, store) = (Memory::default(), Mock::new("store"));
    let node = disk.open(Node::builder().acknowledgement_timeout(ms(50))).await;
    let txn = node.import("x").await.unwrap();
    work(&txn, &[&store.on(&node).await]).await;
    let txn = prepare(txn).await;
    let id = txn.id();
    store.store().down = true;
    assert_eq!(txn.commit().await.unwrap(), Completion::AsTold);
    let crashed = Memory::default();
    crashed.state().file = disk.state().file.clone();
    dtm_core::testing::crash(&node);
    store.store().down = false;
    let node = crashed.open(Node::builder()).await;
    store.on(&node).await;
    assert!(store.has(id));
}

#[tokio::test]
async fn a_forced_outcome_is_reported_until_the_coordinator_forgets_it() {
    let site = Site::new().await;
    let txn = site.node.import("x").await.unwrap();
    work(&txn, &[&site.store]).await;
    let id = prepare(txn).await.id();
    site.node.admin().force(id, Decision::Abort).await.unwrap();
    let site = site.restart().await;
    for _ in 0..2 {
        let completion = site.node.find_prepared("x").unwrap().commit().await.unwrap();
        assert_eq!(completion, Completion::Forced(Decision::Abort));
    }
    site.node.find_prepared("x").unwrap().forget().await.unwrap();
    eventually!(site.node.prepared().is_empty());
    assert!(site.node.damage().len() == 1 && !site.store.has(id));
}
