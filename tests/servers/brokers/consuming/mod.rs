//! The consumer loops.

mod aside;
mod failures;
mod identity;
mod kafka;
mod order;
mod particular;

use std::sync::Arc;

use dtm_core::{BoxError, LoopInfo, Node, current};
use dtm_rm::inbox::Consumer;
use dtm_tests::broker::{self, How, Place};
use dtm_tests::rig::{Database, Side};
use dtm_tests::{eventually, ms, server, soon};
use tokio::task::JoinHandle;

use super::Rig;

/// A database with the table `effects`, and a place with the words `in` and `failed`.
struct Shop {
    db: Database,
    place: Arc<Place>,
    feeder: Rig,
}

/// One process of the service.
struct Replica {
    node: Node,
    db: Side,
    broker: broker::Store,
    place: Arc<Place>,
}

/// A loop in a task, which ends with this.
struct Running(JoinHandle<()>);

impl Shop {
    async fn new(kind: &str) -> Self {
        let (place, db) = (
            Place::new(&server::shared(kind), &["in", "failed"]).await,
            Database::new("postgres").await,
        );
        if kind == "nats" {
            // No message comes again by itself within a test.
            place.make_nats_consumer_with("pipeline", ms(600_000)).await;
        }
        db.run("create table effects (id serial, body text)").await;
        Self { db, place: place.into(), feeder: Rig::new(kind, &["unused"]).await }
    }

    async fn replica(&self) -> Replica {
        let node = Node::new("shop");
        let db = Side::new(&node, "db", self.db.clone(), 8).await;
        let broker = broker::Store::declare(&node, &self.place.url, How::default()).await.unwrap();
        Replica { node, db, broker, place: self.place.clone() }
    }

    async fn send(&self, bodies: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let txn = self.feeder.node.begin().await.unwrap();
        for body in bodies {
            self.feeder.store.publish(&txn, &self.place.at("in"), body).await.unwrap();
        }
        txn.commit().await.unwrap();
    }

    async fn effects(&self) -> Vec<String> {
        self.db.run("select body from effects order by id").await
    }

    /// Waits for just these effects, in this order.
    async fn expect(&self, bodies: impl IntoIterator<Item = impl ToString>) {
        let wanted = Vec::from_iter(bodies.into_iter().map(|body| body.to_string()));
        eventually!(self.effects().await.len() >= wanted.len(), "{:?}", self.effects().await);
        assert_eq!(self.effects().await, wanted);
    }
}

impl Replica {
    fn consumer(&self) -> Consumer {
        Consumer::new(&self.node, self.db.inbox("test"), &self.place.at("failed"))
    }

    /// Each message's effect is its body, which is written after `handler`.
    fn run<F>(
        &self,
        consumer: Consumer,
        handler: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Running
    where
        F: Future<Output = Result<(), BoxError>> + Send,
    {
        let (db, broker, place) = (self.db.store.clone(), self.broker.clone(), self.place.clone());
        Running(tokio::spawn(async move {
            let (db, handler) = (&db, &handler);
            let both = |body: String| async move {
                handler(body.clone()).await?;
                db.execute(&current()?, &format!("insert into effects (body) values ('{body}')"))
                    .await?;
                Ok(())
            };
            broker.consume(&consumer, &place, both).await.unwrap();
        }))
    }

    fn run_plainly(&self) -> Running {
        self.run(self.consumer(), async |_| Ok(()))
    }

    /// That of its one loop, once that has started.
    fn info(&self) -> LoopInfo {
        let started = (0..90_000).find_map(|_| {
            self.node.loops().pop().or_else(|| {
                std::thread::sleep(ms(1));
                None
            })
        });
        started.expect("it has no loop")
    }

    fn problems(&self) -> String {
        self.node.health().problems.concat()
    }
}

impl Running {
    /// Drops the loop's future, wherever it is.
    async fn stop(mut self) {
        self.0.abort();
        let _ = soon(&mut self.0).await;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.abort();
    }
}
