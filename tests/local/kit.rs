//! What the kit gives to a manager that is not one of dtm's own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use dtm_core::kit::{Backoff, Lazy};
use dtm_core::testing::crash;
use dtm_core::{Name, Node};
use dtm_tests::mock::{Mock, pair, work};
use dtm_tests::{assert_says, eventually, ms, node};

#[tokio::test]
async fn a_manager_that_is_declared_lazily_is_recovered_before_its_first_use() {
    let (folder, node) = node().await;
    let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
    let (store, owed, _never) = (Mock::clone(&b), txn.id(), b.hold("commit"));
    work(&txn, &[&a, &b]).await;
    tokio::spawn(txn.end());
    b.called("commit").await;
    crash(&node);

    let (node, is_up) =
        (Node::open(folder.path()).await.unwrap(), Arc::new(AtomicBool::new(false)));
    let a = Mock::clone(&a).on(&node).await;
    let connect = {
        let (store, is_up) = (store.clone(), is_up.clone());
        move || {
            let manager = is_up.load(SeqCst).then(|| store.clone());
            async move { Ok(manager.ok_or("it is switched off")?) }
        }
    };
    let lazy = Lazy::declare(&node, Name::new("b").unwrap(), connect).unwrap();
    let txn = node.begin().await.unwrap();
    assert_says!(lazy.get(&txn).await.unwrap_err(), "`b`", "switched off");
    assert_says!(node.health().problems.concat(), "`b`", "switched off");
    assert!(!store.has(owed));

    is_up.store(true, SeqCst);
    eventually!(lazy.wait().await.is_ok());
    assert!(store.has(owed));
    let id = txn.id();
    work(&txn, &[&a, lazy.get(&txn).await.unwrap()]).await;
    txn.commit().await.unwrap();
    assert!(store.has(id));
}

#[tokio::test]
async fn a_lazy_manager_with_another_name_is_refused() {
    let (_folder, node) = node().await;
    let connect = || async { Ok(Mock::new("other")) };
    let lazy = Lazy::declare(&node, Name::new("b").unwrap(), connect).unwrap();
    eventually!(node.health().problems.concat().contains("is called `other`"));
    assert!(lazy.wait().await.is_err());
}

#[test]
fn pauses_double_up_to_the_longest() {
    let pauses = [1, 2, 3, 4, u32::MAX].map(|failures| Backoff::millis(10, 50).after(failures));
    assert_eq!(pauses, [10, 20, 40, 50, 50].map(ms));
}
