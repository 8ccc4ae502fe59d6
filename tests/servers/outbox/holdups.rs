//! A key or a replica that is stuck, and the others that must get past it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dtm_core::{BoxError, Node};
use dtm_rm::PendingMessage;
use dtm_rm::broker::{Batch, Broker, Options, Store};
use dtm_tests::{broker, eventually, rig, soon};

use super::Shop;

/// Each message fills a batch.
#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_stays_refused_does_not_keep_another_from_its_turn() {
    let shop = Shop::new("postgres", "nats").await;
    let (replica, mut words) = (shop.replica().await, std::collections::HashMap::new());
    for word in ["x", "y"] {
        let txn = replica.node.begin().await.unwrap();
        replica.events.publish(&txn, &shop.place.at(word), vec![b'x'; 66_000]).await.unwrap();
        words.insert(txn.id().to_string(), word);
        txn.commit().await.unwrap();
    }
    // With a few dozen such keys, the first is due again before the last is reached.
    let always_due = "create function due() returns trigger language plpgsql \
        as 'begin new.due = 0; return new; end'; \
        create trigger due before update on dtm_outbox_v1 for each row execute function due(); \
        update dtm_outbox_v1 set due = 0";
    shop.db.run(always_due).await;
    eventually!(replica.node.backlogs()[0].held == 2);
    let last = shop.db.run("select txn from dtm_outbox_v1 order by held desc limit 1").await;
    shop.place.add(words[&last[0]]).await;
    eventually!(shop.waiting().await == 1);
}

/// It answers pings, and publishes only if it works.
struct Flaky {
    works: bool,
    tries: Arc<AtomicUsize>,
}

impl Broker for Flaky {
    type Message = ();
    type Hold = ();
    const FORMAT: u8 = 128;

    fn lane(_: &()) -> Vec<u8> {
        Vec::new()
    }

    fn show(_: &()) -> PendingMessage {
        PendingMessage::new("flaky", b"")
    }

    fn identity(&self) -> String {
        "flaky".into()
    }

    async fn ping(&self) -> Result<(), BoxError> {
        Ok(())
    }

    async fn publish(&self, batch: &Batch<()>) -> Result<(), BoxError> {
        self.tries.fetch_add(1, Relaxed);
        let confirm = || batch.letters.iter().for_each(|letter| letter.confirm());
        Ok(self.works.then(confirm).ok_or("this replica cannot reach the leader")?)
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_keeps_failing_lets_another_relay() {
    let (db, tries) = (rig::Database::new("postgres").await, Arc::new(AtomicUsize::new(0)));
    let mut replicas = Vec::new();
    for works in [false, true] {
        let (node, flaky) = (Node::new("shop"), Flaky { works, tries: tries.clone() });
        let rows = rig::Store::declare(&node, "db", &db.url, 2).await.unwrap();
        let events = Store::declare(&node, "events", flaky, Options::new()).await.unwrap();
        let txn = node.begin().await.unwrap();
        events.publish(&txn, ()).await.unwrap();
        txn.commit().await.unwrap();
        eventually!(tries.load(Relaxed) > 0);
        replicas.push((node, rows, events));
    }
    soon(replicas[1].0.outboxes_emptied()).await.unwrap();
}

/// With a plain subscriber there, the server does not say that no stream takes the subject.
#[tokio::test(flavor = "multi_thread")]
async fn a_subject_with_a_listener_and_no_stream_is_not_waited_for() {
    let shop = Shop::new("postgres", "nats").await;
    let client = broker::clients::nats(&shop.place.url, Default::default()).await.unwrap();
    let _listener = client.subscribe(shop.place.at("missing")).await.unwrap();
    client.flush().await.unwrap();
    let replica = shop.replica().await;
    shop.count(&replica, "missing").await;
    let why = "select error from dtm_outbox_v1";
    eventually!(shop.db.run(why).await.concat().contains("no stream was found"));
}
