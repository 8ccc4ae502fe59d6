//! Savepoints, and the `nested` propagation.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use dtm_core::{AbortKind, Node, TxnRef, current, transactional};
use dtm_rm::kv::Kv;
use dtm_tests::mock::Mock;
use dtm_tests::{aborted, assert_says, ms, node, waits};
use tempfile::TempDir;

async fn setup() -> (TempDir, Node, Kv) {
    let (folder, node) = node().await;
    let kv = Kv::declare(&node, "kv", folder.path().join("kv")).await.unwrap();
    (folder, node, kv)
}

async fn keys(kv: &Kv, txn: &TxnRef) -> String {
    let pairs = kv.scan(txn, "").await.unwrap().into_iter();
    String::from_utf8(pairs.flat_map(|(key, value)| [key, value].concat()).collect()).unwrap()
}

#[transactional]
async fn joined(kv: &Kv, key: &str, fails: bool) -> Result<()> {
    kv.put(&current()?, key, "").await?;
    tokio::time::sleep(ms(20)).await;
    ensure!(!fails, "it fails");
    Ok(())
}

#[transactional(nested)]
async fn nested(kv: &Kv, key: &str, fails: bool, ignores: bool) -> Result<()> {
    joined(kv, key, fails).await.or_else(|error| if ignores { Ok(()) } else { Err(error) })
}

#[tokio::test]
async fn a_nested_failure_undoes_only_its_own_work_also_beside_other_futures() {
    let (_folder, node, kv) = setup().await;
    let txn = node.begin().await.unwrap();
    let (a, b, c, d) = txn
        .scope(async {
            tokio::join!(
                nested(&kv, "a", true, false),
                nested(&kv, "b", false, false),
                joined(&kv, "c", false),
                nested(&kv, "d", true, true)
            )
        })
        .await;
    assert!(a.is_err() && b.is_ok() && c.is_ok());
    assert_says!(d.unwrap_err(), "was undone", "`joined` failed");
    assert_eq!(keys(&kv, &txn).await, "bc");
    txn.commit().await.unwrap();
}

#[tokio::test]
async fn a_rollback_undoes_released_inner_savepoints_and_hooks() {
    let (_folder, node, kv) = setup().await;
    let (txn, ran) = (node.begin().await.unwrap(), Arc::new(parking_lot::Mutex::new(false)));
    kv.put(&txn, "a", "1").await.unwrap();
    let flag = ran.clone();
    let outer = txn.savepoint::<(), _>(async {
        txn.savepoint(async { kv.put(&txn, "a", "2").await.and(kv.put(&txn, "b", "2").await) })
            .await?;
        kv.delete(&txn, "a").await?;
        txn.before_commit(async |_| Err("it ran".into()))?;
        txn.after_completion(async move |_| *flag.lock() = true)?;
        bail!("undo")
    });
    assert_says!(outer.await.unwrap_err(), "undo");
    assert_eq!(keys(&kv, &txn).await, "a1");
    txn.commit().await.unwrap();
    assert!(!*ran.lock());
}

#[tokio::test]
async fn what_cannot_be_undone_is_refused_and_a_cancelled_savepoint_aborts() {
    let (_folder, node, _) = setup().await;
    let (txn, plain) = (node.begin().await.unwrap(), Mock::new("plain").on(&node).await);
    let joining = txn.savepoint(async { plain.join(&txn).await.map(drop) });
    assert_says!(joining.await.unwrap_err(), "`plain`", "has no savepoints");
    assert_says!(txn.savepoint(async { txn.add_branch() }).await.unwrap_err(), "a branch's work");
    plain.join(&txn).await.unwrap();
    assert!(waits(txn.savepoint(std::future::pending::<Result<()>>())).await);
    assert_eq!(aborted(txn.end().await).kind(), AbortKind::SegFail);
}
