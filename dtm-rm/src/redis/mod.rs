//! Writes to Redis that apply once, together, and only if their transaction commits.
//!
//! ```no_run
//! use dtm_rm::redis::Redis;
//!
//! # async fn run(node: dtm_core::Node, client: redis::Client) -> anyhow::Result<()> {
//! let tally = Redis::declare(&node, "tally", client.get_connection_manager().await?).await?;
//! let txn = node.begin().await?;
//! tally.expect(&txn, "open", Some(b"yes")).await?;
//! tally.increment(&txn, "orders", 1).await?;
//! tally.stream_add(&txn, "events", [("placed", "order 1")]).await?;
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! Writes ride in the node's commit record, and one script applies them after the decision. So other
//! clients see all of them or none.
//!
//! A transaction's keys are reserved in Redis from its vote to its apply, so two nodes cannot lose an
//! update. A conflict is a retryable abort. Clients that do not use dtm see no reservation. If one leaves
//! a key with the wrong type after the vote, nothing is applied, and the transaction stays undelivered
//! and says why until the key is repaired.
//!
//! It needs Redis 7 or later, and not Redis Cluster. For a cache, [`Cache`] costs no log write.

mod cache;
mod claims;
mod database;
mod failover;
mod manager;
mod settings;

use std::time::Duration;

pub use cache::Cache;
use claims::{Read, Step};
use database::MARKS;
use dtm_core::kit::{Lazy, NodeRef, Trouble};
use dtm_core::rm::Work;
use dtm_core::{Error, Name, Node, TxnRef};
use dtm_lock::Mode;
use manager::Manager;
use redis::aio::ConnectionManager;

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A Redis database that takes part in transactions. It is cheap to clone.
///
/// `get` and `expect` wait for this node's other transactions that have used the key, and hold it
/// until the end. Writes wait only for those two, and not for each other. Each is safe to cancel.
#[derive(Clone)]
pub struct Redis {
    store: Lazy<Manager>,
    connection: ConnectionManager,
}

impl Redis {
    /// The most fields in one stream entry.
    pub const MAX_FIELDS: usize = 1_000;

    /// Declares the database behind `connection` as `name`, and applies what a crash left unapplied.
    pub async fn declare(
        node: &Node,
        name: &str,
        connection: ConnectionManager,
    ) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let manager = Manager::connect(name, connection.clone(), NodeRef::of(node)).await;
        let store =
            Lazy::declare_now(node, manager.map_err(|error| Error::store(name, error))?).await?;
        Ok(Self { store, connection })
    }

    /// As [`Self::declare`], but it does not wait for the server. Until the store has been reached and
    /// recovered, each use fails promptly, and the node's health says why.
    ///
    /// Make the connection with `Client::get_connection_manager_lazy`.
    pub async fn declare_lazy(
        node: &Node,
        name: &str,
        connection: ConnectionManager,
    ) -> Result<Self, Error> {
        let (name, own_node, shared) = (Name::new(name)?, NodeRef::of(node), connection.clone());
        let store = Lazy::declare(node, name, move || {
            Manager::connect(name, shared.clone(), own_node.clone())
        })?;
        Ok(Self { store, connection })
    }

    /// The string at `key`. It fails if this transaction has written to the key already.
    ///
    /// If the key has changed by the vote, the transaction aborts, and may be retried.
    pub async fn get(&self, txn: &TxnRef, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        let (key, name) = (key.as_ref(), self.store.name());
        let mut work = self.lock(txn, key, Mode::EX).await?;
        if work.steps.items().iter().any(|step| step.key == key && step.writes()) {
            let why =
                "the transaction has a write to this key that is not applied yet; read it first";
            return Err(Error::store(name, why));
        }
        let value = redis::cmd("GET").arg(key).query_async(&mut self.connection()).await;
        txn.check()?;
        let value: Option<Vec<u8>> = value.map_err(|error: redis::RedisError| {
            failover::is_outage(&error).then(|| Trouble::of(txn).note_outage());
            Error::store(name, error)
        })?;
        work.reads.insert(Read::new(key, value.as_deref()));
        Ok(value)
    }

    /// Aborts the transaction at its vote unless `key` then holds this string, or with `None` is
    /// absent. The transaction's own writes do not count.
    pub async fn expect(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        value: Option<&[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "EXPECT", key.as_ref(), value.as_slice()).await
    }

    /// `SET`.
    pub async fn set(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "SET", key.as_ref(), &[value.as_ref()]).await
    }

    /// `DEL`.
    pub async fn delete(&self, txn: &TxnRef, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.add(txn, "DEL", key.as_ref(), &[]).await
    }

    /// `PEXPIRE`. The time counts from the apply.
    pub async fn expire(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        after: Duration,
    ) -> Result<(), Error> {
        let millis = after.min(CENTURY).as_millis().max(1).to_string();
        self.add(txn, "PEXPIRE", key.as_ref(), &[millis.as_bytes()]).await
    }

    /// `INCRBY`. The number must stay within ±9.2 × 10¹⁸.
    pub async fn increment(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        by: i64,
    ) -> Result<(), Error> {
        self.add(txn, "INCRBY", key.as_ref(), &[by.to_string().as_bytes()]).await
    }

    /// `HSET`.
    pub async fn hash_set(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "HSET", key.as_ref(), &[field.as_ref(), value.as_ref()]).await
    }

    /// `HDEL`.
    pub async fn hash_delete(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        field: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "HDEL", key.as_ref(), &[field.as_ref()]).await
    }

    /// `SADD`.
    pub async fn set_add(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "SADD", key.as_ref(), &[member.as_ref()]).await
    }

    /// `SREM`.
    pub async fn set_remove(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "SREM", key.as_ref(), &[member.as_ref()]).await
    }

    /// `RPUSH`.
    pub async fn list_push(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.add(txn, "RPUSH", key.as_ref(), &[value.as_ref()]).await
    }

    /// `XADD`, with an id that the server chooses.
    pub async fn stream_add(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<(), Error> {
        let fields: Vec<_> = fields.into_iter().take(Self::MAX_FIELDS + 1).collect();
        if !(1..=Self::MAX_FIELDS).contains(&fields.len()) {
            return Err(Error::Limit(
                "a stream entry has 1 to 1000 fields; give it that many".into(),
            ));
        }
        let mut arguments = vec![&b"*"[..]];
        arguments.extend(fields.iter().flat_map(|(field, value)| [field.as_ref(), value.as_ref()]));
        self.add(txn, "XADD", key.as_ref(), &arguments).await
    }

    /// The connection, for work outside transactions.
    pub fn connection(&self) -> ConnectionManager {
        self.connection.clone()
    }

    /// Withdraws the store, as [`Declared::forget`](dtm_core::rm::Declared::forget) does.
    pub fn forget(self) {
        self.store.forget();
    }

    async fn add(
        &self,
        txn: &TxnRef,
        command: &str,
        key: &[u8],
        arguments: &[&[u8]],
    ) -> Result<(), Error> {
        let arguments = arguments.iter().map(|argument| argument.to_vec()).collect();
        let step = Step { command: command.into(), key: key.into(), arguments };
        let mode = if step.writes() { Mode::CW } else { Mode::EX };
        self.lock(txn, key, mode).await?.steps.push(self.store.name(), step)
    }

    async fn lock<'t>(
        &self,
        txn: &'t TxnRef,
        key: &[u8],
        mode: Mode,
    ) -> Result<Work<'t, Manager>, Error> {
        if key.starts_with(MARKS.as_bytes()) {
            return Err(Error::Invalid(format!("keys that start with {MARKS} are dtm's own")));
        }
        let store = self.store.get(txn).await?;
        let mut work = store.join(txn).await?;
        // Two writers that both asked for more would deadlock. The vote keeps them apart.
        let is_own_write = |step: &Step| step.key == key && step.writes();
        if mode == Mode::CW || !work.steps.items().iter().any(is_own_write) {
            store.lock(&mut work, txn, key, mode).await?;
        }
        Ok(work)
    }
}

impl std::fmt::Debug for Redis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Redis").field(&self.store).finish()
    }
}
