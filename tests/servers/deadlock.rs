//! Deadlocks that no single store can see.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dtm_core::{AbortKind, Node, TxnRef, current, transactional};
use dtm_rm::kv::Kv;
use dtm_tests::proxy::Fault;
use dtm_tests::rig::{Rig, Store};
use dtm_tests::{aborted, assert_says, eventually, ms};
use tokio::sync::Barrier;

const UPDATE: &str = "update t set n = n + 1";

async fn setup() -> (Rig, Kv) {
    let rig = Rig::with("mariadb", Node::builder().recovery_interval(ms(999_999)), 4).await;
    for side in [&rig.a, &rig.b] {
        side.db.run("insert into t (id) values (1)").await;
    }
    let kv = Kv::declare(&rig.node, "kv", rig.folder.path().join("kv")).await.unwrap();
    (rig, kv)
}

async fn update(rig: &Rig, kv: &Kv, txn: &TxnRef, store: usize) -> anyhow::Result<()> {
    match [&rig.a, &rig.b].get(store % 3) {
        Some(side) => side.send(txn, UPDATE).await.map(drop),
        None => Ok(kv.put(txn, "key", "value").await?),
    }
}

#[tokio::test]
async fn a_three_way_deadlock_loses_one_transaction_which_a_retry_completes() {
    #[transactional(node = rig.node, retries = 3)]
    async fn both(
        rig: &Rig,
        kv: &Kv,
        first: usize,
        all: &Barrier,
        runs: &AtomicUsize,
    ) -> anyhow::Result<()> {
        let (txn, again) = (current()?, runs.fetch_add(1, Relaxed) >= 3);
        if again {
            // Or it might win its first lock back, and close the same cycle.
            eventually!(rig.node.unfinished().len() == 1);
        }
        update(rig, kv, &txn, first).await?;
        if !again {
            all.wait().await;
        }
        update(rig, kv, &txn, first + 1).await
    }
    let ((rig, kv), all, runs) = (setup().await, Barrier::new(3), AtomicUsize::new(0));
    let each = (0..3).map(|first| both(&rig, &kv, first, &all, &runs));
    futures::future::try_join_all(each).await.unwrap();
    assert_eq!((runs.into_inner(), rig.node.deadlocks().len()), (4, 1));
    assert_says!(rig.node.deadlocks()[0].cycle, "3 waits", "in `a`", "in `b`", "in a lock table");
    for side in [&rig.a, &rig.b] {
        assert_eq!(side.db.run("select n from t").await, ["2"]);
    }
    rig.settle().await;
}

#[tokio::test]
async fn long_waits_with_no_cycle_are_never_aborted_and_idle_ones_cost_no_query() {
    let (rig, kv) = setup().await;
    let mut txns = Vec::new();
    for store in 0..3 {
        txns.push(rig.node.begin().await.unwrap());
        update(&rig, &kv, &txns[store], store).await.unwrap();
    }
    tokio::time::sleep(ms(1000)).await;
    let asked = rig.a.proxy.trap("pg_blocking_pids", Fault::Hold);
    tokio::time::sleep(ms(1000)).await;
    assert!(!asked.is_sprung());
    drop(asked);
    let finish = txns.into_iter().enumerate().map(async |(store, txn)| {
        if store > 0 {
            update(&rig, &kv, &txn, store - 1).await?;
        } else {
            tokio::time::sleep(ms(3000)).await;
            eventually!(rig.node.waits().await.len() == 2);
        }
        anyhow::Ok(txn.commit().await?)
    });
    futures::future::try_join_all(finish).await.unwrap();
    assert_eq!(rig.node.deadlocks(), []);
}

#[tokio::test]
async fn without_the_right_to_ask_a_server_the_timeout_breaks_the_cycle() {
    let lines = dtm_tests::lines::Lines::default();
    let (_collecting, (rig, _kv)) = (lines.collect(), setup().await);
    let (user, url) = rig.b.db.new_user().await;
    rig.b.db.run(&format!("grant select, update on t to {user}")).await;
    rig.b
        .db
        .run(&format!("grant select, insert, update, delete on dtm_markers_v1 to {user}"))
        .await;
    if dtm_tests::server::is_oracle() {
        rig.b.db.run(&format!("grant XA_RECOVER_ADMIN on *.* to {user}")).await;
    }
    let blind = Store::decider(&rig.node, "blind", &url).await.unwrap();
    let one = rig.node.transaction().timeout(ms(3000)).begin().await.unwrap();
    let two = rig.node.begin().await.unwrap();
    rig.a.send(&one, UPDATE).await.and(blind.send(&two, UPDATE).await).unwrap();
    let (_, second) = tokio::join!(blind.send(&one, UPDATE), rig.a.send(&two, UPDATE));
    second.unwrap();
    assert_eq!(aborted(one.end().await).kind(), AbortKind::Timeout);
    two.commit().await.unwrap();
    assert_eq!(lines.with("it needs PROCESS").len(), 1);
}
