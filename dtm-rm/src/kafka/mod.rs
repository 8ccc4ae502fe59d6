//! Records that reach Kafka if and only if their transaction commits.
//!
//! ```no_run
//! use dtm_rm::kafka::{Kafka, Record};
//!
//! # async fn run(node: dtm_core::Node) -> anyhow::Result<()> {
//! let mut settings = rdkafka::ClientConfig::new();
//! settings.set("bootstrap.servers", "localhost:9092");
//! let events = Kafka::declare(&node, "events", &settings).await?;
//! let txn = node.begin().await?;
//! events.publish(&txn, Record::new("orders", "placed").key("order 1")).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Records ride in the commit of the transaction's SQL store, or else in the node's log, and are
//! published afterwards. Many share one Kafka transaction, which also writes a mark for them to the topic
//! `dtm_marks_v1`. So a consumer with `isolation.level=read_committed` sees each record exactly once,
//! also through a crash and a takeover. Records keep their order on each key.

mod admission;
mod aside;
mod asker;
mod blocking;
mod cluster;
mod consume;
mod continuity;
mod failures;
mod group;
mod marks;
mod marks_topic;
mod member;
mod options;
mod producer;
mod publisher;
mod reader;
mod record;
mod settings;
mod topics;

use cluster::Cluster;
use dtm_core::{Error, Name, Node, TxnRef};
pub use options::Options;
use rdkafka::ClientConfig;
pub use record::Record;
use settings::Settings;

use crate::broker::Store;
use crate::broker::consume::{set_aside_methods, to_json};

/// A Kafka cluster that takes part in transactions. It is cheap to clone.
#[derive(Clone)]
pub struct Kafka {
    store: Store<Cluster>,
    /// The prefix of its marks, unless it publishes at least once.
    marks: Option<String>,
    settings: Settings,
}

impl Kafka {
    /// Declares the cluster that `settings` lead to as `name`, and publishes what a crash left
    /// unpublished. It makes the topic of the marks if that is missing.
    ///
    /// `settings` are those of a producer. The store sets `transactional.id`, `acks` and
    /// `enable.idempotence` itself, and may lower `batch.size` to fit a topic.
    pub async fn declare(node: &Node, name: &str, settings: &ClientConfig) -> Result<Self, Error> {
        Self::declare_with(node, name, settings, Options::new()).await
    }

    /// As [`Self::declare`], with options.
    pub async fn declare_with(
        node: &Node,
        name: &str,
        settings: &ClientConfig,
        options: Options,
    ) -> Result<Self, Error> {
        let (marks, settings) = (options.marks()?, Settings::new(settings, options.context));
        let cluster = Cluster::new(node, Name::new(name)?, settings.clone(), marks.clone())?;
        Ok(Self {
            store: Store::declare(node, name, cluster, options.common).await?,
            marks,
            settings,
        })
    }

    /// As [`Self::declare_with`], but it does not wait for the cluster. That takes no records until it answers.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        settings: &ClientConfig,
        options: Options,
    ) -> Result<Self, Error> {
        let (marks, settings) = (options.marks()?, Settings::new(settings, options.context));
        let cluster = Cluster::new(node, Name::new(name)?, settings.clone(), marks.clone())?;
        Ok(Self {
            store: Store::declare_lazy(node, name, cluster, options.common).await?,
            marks,
            settings,
        })
    }

    /// A store for tests, which needs no cluster. It only publishes, and [`Self::published`] gives what is
    /// committed to it.
    pub fn offline(node: &Node, name: &str) -> Result<Self, Error> {
        let settings = Settings::new(&ClientConfig::new(), Options::new().context);
        Ok(Self { store: Store::offline(node, name)?, marks: None, settings })
    }

    crate::broker::offline::published!();

    /// Publishes `record` once `txn` has committed. If a known limit refuses it, `txn` aborts.
    ///
    /// It gets the headers `dtm-id` and `traceparent`, unless it has them. This waits for no other
    /// transaction, and is safe to cancel.
    pub async fn publish(&self, txn: &TxnRef, record: Record) -> Result<(), Error> {
        let staged = record.stage(txn.trace_parent(), self.marks.clone())?;
        self.store.publish(txn, staged).await
    }

    /// As [`Self::publish`], for a record with this key and with `value` as JSON.
    pub async fn publish_json(
        &self,
        txn: &TxnRef,
        topic: &str,
        key: impl AsRef<[u8]>,
        value: &impl serde::Serialize,
    ) -> Result<(), Error> {
        self.publish(txn, Record::new(topic, to_json(value)?).key(key)).await
    }

    set_aside_methods!(aside::Topic::open);

    /// The messages that `txn` will publish here if it commits, in order. It is meant for tests.
    pub async fn pending(&self, txn: &TxnRef) -> Result<Vec<crate::PendingMessage>, Error> {
        self.store.pending(txn).await
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        self.store.forget();
    }
}

impl std::fmt::Debug for Kafka {
    /// Leaves out the settings, which may hold a password.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Kafka").field(&self.store).finish()
    }
}
