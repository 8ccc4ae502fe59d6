//! `#[transactional]` on functions whose errors know nothing of dtm.

use axum::http::StatusCode;
use dtm_core::testing::TestNode;
use dtm_core::{AbortKind, current, transactional};
use dtm_tests::mock::{Mock, work};
use dtm_tests::{assert_says, soon};

#[tokio::test]
async fn one_option_converts_the_failure_of_the_commit() {
    #[transactional(map_err = dtm_rm::sqlx_error, retries = 1)]
    async fn on_sqlx() -> sqlx::Result<()> {
        Ok(())
    }
    #[transactional(map_err = dtm_rm::sea_orm_error)]
    async fn on_sea_orm() -> Result<(), sea_orm::DbErr> {
        Ok(())
    }
    #[transactional(map_err = dtm_net::http_error)]
    async fn on_axum() -> Result<(), (StatusCode, String)> {
        Ok(())
    }
    #[transactional(map_err = dtm_net::actix_error)]
    async fn on_actix() -> actix_web::Result<()> {
        Ok(())
    }
    #[transactional(map_err = |error| error.to_string().len())]
    async fn by_closure() -> Result<(), usize> {
        Err(0)
    }
    let node = TestNode::start().await.unwrap();
    node.abort_next_commit(AbortKind::PartSerial);
    on_sqlx().await.unwrap();
    node.abort_next_commit(AbortKind::Vetoed);
    assert_says!(on_sqlx().await.unwrap_err(), "a test asked for it");
    node.abort_next_commit(AbortKind::Vetoed);
    assert_says!(on_sea_orm().await.unwrap_err(), "a test asked for it");
    node.abort_next_commit(AbortKind::PartSerial);
    assert_eq!(on_axum().await.unwrap_err().0, 503);
    node.doubt_next_commit();
    assert_eq!(on_axum().await.unwrap_err().0, 500);
    node.abort_next_commit(AbortKind::PartSerial);
    assert_eq!(on_actix().await.unwrap_err().error_response().status(), 503);
    assert_eq!(by_closure().await, Err(0));
}

#[tokio::test]
async fn no_wait_returns_before_the_stores_have_acknowledged() {
    let builder = dtm_core::Node::builder().acknowledgement_timeout(dtm_tests::ms(600_000));
    let node = TestNode::start_with(builder.call_timeout(dtm_tests::ms(600_000))).await.unwrap();
    let slow = Mock::new("slow");
    let gate = slow.hold("commit");
    let (slow, other) = (slow.on(&node).await, Mock::new("other").on(&node).await);
    #[transactional(no_wait)]
    async fn place(body: impl Future<Output = ()>) -> anyhow::Result<dtm_core::TxnRef> {
        body.await;
        Ok(current()?)
    }
    let txn =
        soon(place(async { work(&current().unwrap(), &[&slow, &other]).await })).await.unwrap();
    assert!(!txn.is_delivered());
    gate.open();
    soon(txn.delivered()).await.unwrap();
}
