//! Testing a handler that publishes, with no broker.

use dtm_core::testing::TestNode;
use dtm_rm::kafka::Kafka;
use dtm_rm::nats::Nats;
use dtm_rm::rabbitmq::RabbitMq;

#[tokio::test]
async fn an_offline_store_has_just_what_was_committed() {
    let node = TestNode::start().await.unwrap();
    let nats = Nats::offline(&node, "nats").unwrap();
    let (kafka, rabbitmq) =
        (Kafka::offline(&node, "kafka").unwrap(), RabbitMq::offline(&node, "rabbitmq").unwrap());
    for (id, commits) in [(1, true), (2, false)] {
        let txn = node.begin().await.unwrap();
        nats.publish_json(&txn, "orders", &id).await.unwrap();
        kafka.publish_json(&txn, "orders", "key", &id).await.unwrap();
        rabbitmq.publish_json(&txn, "", "orders", &id).await.unwrap();
        let undone = async {
            nats.publish(&txn, "orders", "undone").await?;
            Err::<(), _>(anyhow::anyhow!("it fails"))
        };
        txn.savepoint(undone).await.unwrap_err();
        assert_eq!(nats.pending(&txn).await.unwrap().len(), 1);
        if commits {
            txn.commit().await.unwrap();
        }
    }
    for published in [nats.published(), kafka.published(), rabbitmq.published()] {
        assert_eq!(Vec::from_iter(published.into_iter().map(|it| it.payload)), [b"1"]);
    }
    assert!(node.health().is_ok());
}
