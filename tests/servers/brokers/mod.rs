//! What holds for NATS, Kafka and RabbitMQ alike, and what is each one's own.

mod consuming;
mod fixtures;
mod identity;
mod kafka;
mod kafka_changes;
mod kafka_marks;
mod load;
mod order;
mod outages;
mod own;
mod pipeline;
mod rabbitmq;
mod traces;

use dtm_core::Node;
use dtm_tests::broker::{How, Place, Store};
use dtm_tests::server;
use tempfile::TempDir;

/// A node with a store on the shared server of its kind.
struct Rig {
    node: Node,
    store: Store,
    place: Place,
    folder: TempDir,
}

impl Rig {
    async fn new(kind: &str, words: &[&str]) -> Self {
        let (place, (folder, node)) =
            (Place::new(&server::shared(kind), words).await, dtm_tests::node().await);
        let store = Store::declare(&node, &place.url, How::default()).await.unwrap();
        Self { node, store, place, folder }
    }
}

pub fn numbers(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| number.to_string()).collect()
}
