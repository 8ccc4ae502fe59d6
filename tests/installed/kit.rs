//! `dtm_core::testing`.

use dtm_core::rm::Declared;
use dtm_core::testing::TestNode;
use dtm_core::{AbortKind, Error, TxnId, current, transactional, without_transaction};
use dtm_tests::assert_says;
use dtm_tests::mock::{Mock, pair, work};

#[transactional(retries = 1)]
async fn write(stores: &(Declared<Mock>, Declared<Mock>)) -> Result<TxnId, Error> {
    work(&current()?, &[&stores.0, &stores.1]).await;
    Ok(current()?.id())
}

#[tokio::test]
async fn nothing_commits_during_a_test_that_rolls_back() {
    let node = TestNode::start().await.unwrap();
    let stores = pair(&node).await;
    let test = async {
        assert_eq!(write(&stores).await.unwrap(), current().unwrap().id());
        assert_says!(without_transaction(write(&stores)).await.unwrap_err(), "always rolls back");
    };
    node.rolled_back(test).await.unwrap();
    assert_eq!(stores.0.calls(), ["abort", "abort"]);
    assert!(stores.0.has(write(&stores).await.unwrap()));
}

#[tokio::test]
async fn a_commit_aborts_or_ends_in_doubt_as_the_test_asks() {
    let node = TestNode::start().await.unwrap();
    let stores = pair(&node).await;
    node.abort_next_commit(AbortKind::PartSerial);
    node.abort_next_commit(AbortKind::Integrity);
    let error = write(&stores).await.unwrap_err();
    assert_eq!(error.abort_reason().unwrap().kind(), AbortKind::Integrity, "the first was retried");

    node.doubt_next_commit();
    node.doubt_and_abort_next_commit();
    for commits in [true, false] {
        let Err(Error::InDoubt(doubt)) = write(&stores).await else { panic!("no doubt") };
        assert_eq!([&stores.0, &stores.1].map(|it| it.has(doubt.id())), [commits; 2]);
        assert_eq!(doubt.await.unwrap().is_commit(), commits);
    }
    let clone = node.clone();
    drop(node);
    assert!(matches!(clone.begin().await, Err(Error::ShutDown)));
}
