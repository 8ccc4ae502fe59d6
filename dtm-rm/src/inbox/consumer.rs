//! The settings of a loop that handles a broker's messages.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::Node;
use dtm_core::kit::Backoff;

use super::{Envelope, Inbox};
use crate::handling::{MAX_CONCURRENCY, Policy, policy_options};

/// How a broker's `consume` handles messages, so that each takes effect once.
///
/// Each message gets a transaction, which is the handler's [current](dtm_core::current) one. It
/// marks the message's id in the inbox, and commits if the handler returns `Ok`. The message is
/// acknowledged after that, and a repeat is acknowledged without the handler.
///
/// After a failure the same message is tried again, with back-off, and the later ones of its key wait.
/// One that keeps failing is *set aside*: it is published elsewhere, with the headers `dtm-error` and
/// `dtm-source`. A failure that comes from the state of a store does not count. A handler can say
/// more with [`Retry`](crate::Retry).
///
/// By default a loop handles one message at a time, and all of a Kafka partition, a NATS consumer or
/// a RabbitMQ queue is one key.
#[derive(Clone)]
#[must_use]
pub struct Consumer {
    pub(crate) node: Node,
    pub(crate) inbox: Inbox,
    pub(crate) set_aside_to: String,
    pub(crate) policy: Policy,
    pub(crate) concurrency: usize,
    pub(crate) order: Order,
    /// What [`Self::handle`] reports to.
    #[cfg(feature = "broker")]
    pub(crate) own_loop: Arc<std::sync::OnceLock<crate::broker::consume::OwnLoop>>,
}

type KeyFunction = dyn Fn(&Envelope<'_>) -> u64 + Send + Sync;

/// Which messages keep their order.
#[derive(Clone)]
pub(crate) enum Order {
    AsDelivered,
    ByBrokersKey,
    By(Arc<KeyFunction>),
    Any,
}

impl Consumer {
    /// `set_aside_to` is the subject, topic or queue for messages that keep failing. It must exist,
    /// and the loop must not read it.
    pub fn new(node: &Node, inbox: Inbox, set_aside_to: &str) -> Self {
        let backoff = Backoff::millis(100, 10_000);
        Self {
            node: node.clone(),
            inbox,
            set_aside_to: set_aside_to.into(),
            policy: Policy { attempts: 70, backoff, timeout: None, isolation: None },
            concurrency: 1,
            order: Order::AsDelivered,
            #[cfg(feature = "broker")]
            own_loop: Arc::default(),
        }
    }

    /// Handles up to `most` messages at once, from 1 to 1,024, and those of one key in order.
    ///
    /// Unless [`Self::key`] says otherwise, the key is a Kafka record's key or else its partition, a
    /// NATS subject, or a RabbitMQ routing key. NATS and RabbitMQ would spread one key over all
    /// replicas, so there one loop at a time works, and the others stand by.
    ///
    /// Each running handler has a connection of the inbox's store, so make its pool that large.
    pub fn concurrency(mut self, most: usize) -> Self {
        self.concurrency = most.clamp(1, MAX_CONCURRENCY);
        if matches!(self.order, Order::AsDelivered) {
            self.order = Order::ByBrokersKey;
        }
        self
    }

    /// Keeps the order of the messages for which `key` gives equal values. On Kafka those must be in
    /// one partition. If it panics, its message is set aside.
    pub fn key<K: Hash>(
        mut self,
        key: impl Fn(&Envelope<'_>) -> K + Send + Sync + 'static,
    ) -> Self {
        self.order = Order::By(Arc::new(move |message| Order::hash(key(message))));
        self
    }

    /// Keeps no order at all. No message waits for another, and all replicas work at once.
    pub fn in_any_order(mut self) -> Self {
        self.order = Order::Any;
        self
    }

    policy_options! {
        attempts: "The default is 70, which take over ten minutes.",
        backoff: "The defaults are 100 ms and 10 s.",
        timeout: "The default is the node's."
    }
}

impl Order {
    pub fn hash(key: impl Hash) -> u64 {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        hasher.finish()
    }

    pub fn is_by_key(&self) -> bool {
        matches!(self, Self::ByBrokersKey | Self::By(_))
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer")
            .field("inbox", &self.inbox)
            .field("set_aside_to", &self.set_aside_to)
            .field("policy", &self.policy)
            .field("concurrency", &self.concurrency)
            .finish_non_exhaustive()
    }
}
