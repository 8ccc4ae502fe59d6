//! A broker that dtm does not know, written with nothing but the public API.

use std::sync::Arc;

use dtm_core::{BoxError, Error, Node, TxnRef};
use dtm_rm::PendingMessage;
use dtm_rm::broker::{AsideCopy, Batch, Broker, Delivered, Options, Store};
use dtm_rm::inbox::Consumer;
use dtm_tests::{assert_says, eventually, ms, node, soon};
use parking_lot::Mutex;

/// A queue's name, and a body.
type Message = (String, String);

#[derive(Clone, Default)]
struct Queues(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    is_down: bool,
    /// The queue that takes nothing for now.
    full: Option<&'static str>,
    /// Each with its id.
    published: Vec<(String, Message)>,
}

impl Queues {
    fn bodies(&self, queue: &str) -> Vec<String> {
        let state = self.0.lock();
        let messages = state.published.iter().map(|(_, message)| message);
        messages.filter(|(to, _)| to == queue).map(|(_, body)| body.clone()).collect()
    }
}

impl Broker for Queues {
    type Message = Message;
    type Hold = ();
    const FORMAT: u8 = 128;

    fn lane((queue, _): &Message) -> Vec<u8> {
        queue.clone().into()
    }

    fn show((queue, body): &Message) -> PendingMessage {
        PendingMessage::new(queue, body.as_bytes())
    }

    fn identity(&self) -> String {
        "queues in memory".into()
    }

    async fn ping(&self) -> Result<(), BoxError> {
        if self.0.lock().is_down { Err("it is switched off".into()) } else { Ok(()) }
    }

    async fn publish(&self, batch: &Batch<Message>) -> Result<(), BoxError> {
        self.ping().await?;
        let mut state = self.0.lock();
        for letter in &batch.letters {
            if state.full == Some(&letter.message.0) {
                letter.refuse("the queue is full");
            } else {
                state.published.push((letter.id(), Message::clone(&letter.message)));
                letter.confirm();
            }
        }
        Ok(())
    }
}

async fn send(node: &Node, store: &Store<Queues>, queue: &str, body: &str) -> Result<(), Error> {
    let txn = node.begin().await?;
    store.publish(&txn, (queue.into(), body.into())).await?;
    txn.commit().await
}

#[tokio::test]
async fn its_lanes_keep_their_order_through_a_refusal_and_a_crash() {
    let ((folder, node), queues) = (node().await, Queues::default());
    let options = Options::new().outbox(100);
    let store = Store::declare(&node, "queues", queues.clone(), options.clone()).await.unwrap();
    queues.0.lock().full = Some("a");
    let bodies = super::numbers(0..5);
    for body in &bodies {
        send(&node, &store, "a", body).await.unwrap();
        send(&node, &store, "b", body).await.unwrap();
    }
    let aborted = node.begin().await.unwrap();
    store.publish(&aborted, ("b".into(), "aborted".into())).await.unwrap();
    assert_eq!(store.pending(&aborted).await.unwrap()[0].payload, b"aborted");
    aborted.abort().await;
    eventually!(queues.bodies("b") == bodies);
    assert!(queues.bodies("a").is_empty());

    dtm_core::testing::crash(&node);
    queues.0.lock().full = None;
    let node = Node::open(folder.path()).await.unwrap();
    Store::declare(&node, "queues", queues.clone(), options).await.unwrap();
    eventually!(node.unfinished().is_empty());
    assert_eq!(queues.bodies("a"), bodies);
}

#[tokio::test]
async fn it_can_be_declared_while_it_is_down() {
    let ((_folder, node), queues) = (node().await, Queues::default());
    queues.0.lock().is_down = true;
    let refusal = Store::declare(&node, "queues", queues.clone(), Options::new()).await;
    assert_says!(refusal.unwrap_err(), "switched off");
    let store = Store::declare_lazy(&node, "queues", queues.clone(), Options::new()).await.unwrap();
    eventually!(node.health().problems.concat().contains("switched off"));
    assert_says!(send(&node, &store, "a", "early").await.unwrap_err(), "switched off");

    queues.0.lock().is_down = false;
    eventually!(node.health().is_ok());
    send(&node, &store, "a", "late").await.unwrap();
    assert_eq!(queues.bodies("a"), ["late"]);
}

#[tokio::test]
async fn its_consumer_loop_handles_each_message_once_and_sets_a_bad_one_aside() {
    let ((folder, node), queues) = (node().await, Queues::default());
    let store = Store::declare(&node, "queues", queues.clone(), Options::new()).await.unwrap();
    let inbox = crate::executor::sqlite(&node, &folder).await.inbox("in");
    inbox.create_table().await.unwrap();
    let consumer = Consumer::new(&node, inbox, "aside").attempts(2).backoff(ms(1), ms(1));
    for body in ["good", "bad", "last"] {
        send(&node, &store, "in", body).await.unwrap();
    }

    let deliveries = queues.0.lock().published.clone();
    for (id, (_, body)) in deliveries.iter().chain(&deliveries) {
        let message =
            Delivered { id: Some(id.clone().into()), trace_parent: None, body: body.as_bytes() };
        let handler = || async {
            store.publish(&dtm_core::current()?, ("out".into(), body.clone())).await?;
            anyhow::ensure!(body != "bad", "it is bad");
            Ok(())
        };
        let set_aside = |txn: TxnRef, copy: AsideCopy<'_>| {
            let text = format!("{}: {}", String::from_utf8_lossy(copy.body), copy.notes[0].1);
            let (store, to) = (&store, consumer.set_aside_to().into());
            async move { store.publish(&txn, (to, text)).await }
        };
        assert!(soon(consumer.handle(&message, handler, set_aside)).await);
    }
    soon(node.outboxes_emptied()).await.unwrap();
    assert_eq!(queues.bodies("out"), ["good", "last"]);
    let [aside] = <[_; 1]>::try_from(queues.bodies("aside")).unwrap();
    assert_says!(aside, "bad: ", "it is bad");
}
