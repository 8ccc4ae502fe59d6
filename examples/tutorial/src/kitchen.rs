use anyhow::Result;
use async_nats::jetstream::consumer::pull;
use dtm_core::Node;
use dtm_rm::inbox::Consumer;

use crate::Shop;

pub async fn work(node: &Node, shop: &Shop) -> Result<()> {
    let (durable_name, filter_subject) = (Some("kitchen".into()), "orders.placed".into());
    let config = pull::Config { durable_name, filter_subject, ..Default::default() };
    let source = shop.events.context().create_consumer_on_stream(config, "ORDERS").await?;

    let brew = |id: i32| async move {
        let count = sqlx::query("update orders set brews = brews + 1 where id = $1");
        count.bind(id).execute(&shop.db).await?;
        anyhow::Ok(())
    };
    let consumer = Consumer::new(node, shop.db.inbox("kitchen"), "orders.failed");
    Ok(shop.events.consume_json(&consumer, &source, brew).await?)
}
