//! The check that other tests use to show that something waits.

use dtm_tests::mock::{pair, work};
use dtm_tests::{ms, node, waits};

#[tokio::test]
async fn a_commit_that_is_only_kept_from_running_does_not_count_as_waiting() {
    let (_folder, node) = node().await;
    let ((a, b), txn) = (pair(&node).await, node.begin().await.unwrap());
    work(&txn, &[&a, &b]).await;
    // As on a busy machine, the runtime's thread does not run for a while.
    tokio::spawn(async { std::thread::sleep(ms(200)) });
    let commit = async {
        tokio::task::yield_now().await;
        txn.commit().await.unwrap();
    };
    assert!(!waits(commit).await);
    assert!(waits(std::future::pending::<()>()).await);
}
