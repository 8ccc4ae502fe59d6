use dtm_core::AbortKind;
use dtm_core::testing::TestNode;

use super::*;

#[sqlx::test(migrations = false)]
async fn an_order_has_its_event_and_its_mail(pool: PgPool) -> Result<()> {
    let node = TestNode::start().await?;
    let shop = Shop::open(&node, pool).await?;
    let test = async {
        order(State(shop.clone()), Path(2)).await.expect("it is taken");
        let events = shop.events.pending(&current()?).await?;
        assert_eq!(events[0].destination, "orders.placed");
        assert_eq!(shop.mail.pending(&current()?).await?.len(), 1);
        Ok(())
    };
    node.rolled_back(test).await?
}

#[sqlx::test(migrations = false)]
async fn a_failed_commit_leaves_no_order(pool: PgPool) -> Result<()> {
    let node = TestNode::start().await?;
    let shop = Shop::open(&node, pool.clone()).await?;
    node.abort_next_commit(AbortKind::CommFail);
    assert!(order(State(shop), Path(2)).await.is_err());
    assert!(sqlx::query("select from orders").fetch_all(&pool).await?.is_empty());
    Ok(())
}
