//! Messages that ride in a SQL store's commit.

mod carriers;
mod fixtures;
mod holdups;
mod modes;
mod relaying;
mod tables;

use dtm_core::{Node, TxnRef};
use dtm_tests::broker::{self, How, Place};
use dtm_tests::proxy::Proxy;
use dtm_tests::rig::{self, Database};
use dtm_tests::{server, soon};

/// A database and some subjects, topics or queues, which replicas share.
struct Shop {
    db: Database,
    place: Place,
}

/// One process of a service. It reaches each server through a proxy of its own.
struct Replica {
    node: Node,
    rows: rig::Store,
    events: broker::Store,
    to_db: Proxy,
    to_broker: Proxy,
}

impl Shop {
    /// With the words `a` and `b`.
    async fn new(db: &str, broker: &str) -> Self {
        Self::on(Database::new(db).await, broker).await
    }

    async fn on(db: Database, broker: &str) -> Self {
        db.run("insert into t values (0, -1)").await;
        Self { db, place: Place::new(&server::shared(broker), &["a", "b"]).await }
    }

    async fn replica(&self) -> Replica {
        self.replica_on(Node::new("shop")).await
    }

    async fn replica_on(&self, node: Node) -> Replica {
        self.replica_as(node, How::default()).await
    }

    /// A lazy one starts with its broker down. Kafka's clients leave the proxy once they are through it.
    async fn replica_as(&self, node: Node, how: How) -> Replica {
        let (to_db, db) = Proxy::for_url(&self.db.url).await;
        let (to_broker, broker) = Proxy::for_url(&self.place.url).await;
        to_broker.set_down(how.is_lazy);
        let rows = rig::Store::declare(&node, "db", &db, 4).await.unwrap();
        let events = broker::Store::declare(&node, &broker, how).await.unwrap();
        Replica { node, rows, events, to_db, to_broker }
    }

    /// Counts one row up, publishes its new value to `word`, and commits.
    async fn count(&self, on: &Replica, word: &str) -> TxnRef {
        let txn = on.node.begin().await.unwrap();
        on.rows.execute(&txn, "update t set n = n + 1 where id = 0").await.unwrap();
        let number = on.rows.execute(&txn, "select n from t where id = 0").await.unwrap();
        on.events.publish(&txn, &self.place.at(word), &number[0]).await.unwrap();
        let handle = txn.clone();
        soon(txn.commit()).await.unwrap();
        handle
    }

    async fn waiting(&self) -> usize {
        self.db.run("select count(*) from dtm_outbox_v1").await[0].parse().unwrap()
    }
}

impl Replica {
    async fn emptied(&self) {
        soon(self.node.outboxes_emptied()).await.unwrap();
    }
}
