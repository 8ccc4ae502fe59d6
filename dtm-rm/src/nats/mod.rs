//! Messages that reach NATS JetStream if and only if their transaction commits.
//!
//! ```no_run
//! use dtm_rm::nats::Nats;
//!
//! # async fn run(node: dtm_core::Node, client: async_nats::Client) -> anyhow::Result<()> {
//! let events = Nats::declare(&node, "events", async_nats::jetstream::new(client)).await?;
//! let txn = node.begin().await?;
//! events.publish(&txn, "orders.placed", "order 1").await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Messages ride in the node's commit record, and are published after the decision. A
//! transaction's messages keep their order, and so do one node's transactions on each subject.
//!
//! Delivery is at least once. Each message has a `Nats-Msg-Id`, so the stream drops a repeat within
//! its duplicate window. Make that window longer than a crashed node takes to come back.

mod manager;
mod message;
mod recent;
mod rights;
mod room;

use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::jetstream::Context;
use async_nats::jetstream::context::GetStreamByNameErrorKind;
use dtm_core::rm::Declared;
use dtm_core::{Error, Name, Node, TxnRef};
use dtm_lock::Mode;
use manager::Manager;
use message::Message;

/// For an answer that never comes if the user lacks the right to ask.
const PATIENCE: Duration = Duration::from_secs(2);

/// A JetStream account that takes part in transactions. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Nats(Declared<Manager>);

impl Nats {
    /// The longest subject, in bytes.
    pub const MAX_SUBJECT: usize = 1024;

    /// Declares `jetstream` as `name`, and publishes what a crash left unpublished.
    pub async fn declare(node: &Node, name: &str, jetstream: Context) -> Result<Self, Error> {
        let name = Name::new(name)?;
        if let Err(error) = jetstream.stream_by_subject("dtm").await
            && error.kind() != GetStreamByNameErrorKind::NotFound
        {
            let why = format!("{error}; check that the server is up and has JetStream on");
            return Err(Error::store(name, why));
        }
        node.declare(Manager::connect(name, jetstream).await).await.map(Self)
    }

    /// Publishes a message once `txn` has committed. If no stream would take it, `txn` aborts.
    ///
    /// It waits for any other transaction that has used the subject. Cancelling it is safe.
    pub async fn publish(
        &self,
        txn: &TxnRef,
        subject: &str,
        payload: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.publish_with_headers(txn, subject, &HeaderMap::new(), payload).await
    }

    /// As [`Self::publish`], with headers. Of those that start with `Nats-`, only `Nats-Msg-Id` is
    /// allowed, since the others could make the server refuse the message after the decision.
    pub async fn publish_with_headers(
        &self,
        txn: &TxnRef,
        subject: &str,
        headers: &HeaderMap,
        payload: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        let message = Message::new(subject, headers, payload.as_ref())?;
        let mut work = self.0.join(txn).await?;
        self.0.keys.lock(&mut work.locks, txn, Some(subject.as_bytes()), Mode::EX).await?;
        work.messages.push(self.0.name(), message)
    }

    /// The JetStream context, for work outside transactions.
    pub fn context(&self) -> &Context {
        &self.0.jetstream
    }

    /// Withdraws the store, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }
}
