//! An embedded, durable, serializable key-value store. It needs no server.
//!
//! ```
//! use dtm_core::Node;
//! use dtm_rm::kv::Kv;
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! let node = Node::open(folder.path().join("log")).await?;
//! let prices = Kv::declare(&node, "prices", folder.path().join("prices.kv")).await?;
//!
//! let txn = node.begin().await?;
//! prices.put(&txn, "tea", "3").await?;
//! assert_eq!(prices.get(&txn, "tea").await?, Some(b"3".to_vec()));
//! txn.commit().await?;
//! # Ok(()) }
//! ```
//!
//! A transaction locks each key that it reads or writes, until its end. A scan locks out all other
//! writers. A deadlock aborts one transaction with a retryable reason; [`Kv::get_for_update`]
//! avoids the commonest one. Writes are kept in memory, ride in the node's commit record, and
//! reach the file after the decision. So the file belongs with its node's log: keep them together.

mod file;
mod manager;
mod writer;

use std::ops::{Bound, RangeBounds};
use std::path::Path;

use dtm_core::rm::{Declared, MAX_PAYLOAD, Work};
use dtm_core::{Error, Name, Node, TxnRef};
use dtm_lock::Mode;
use manager::Manager;

/// What each write counts towards the limit, beside its key and value.
const WRITE_OVERHEAD: usize = 16;

/// A key-value store in one file. It is cheap to clone.
///
/// Each method fails once its transaction has ended or aborted, and is safe to cancel.
#[derive(Clone, Debug)]
pub struct Kv(Declared<Manager>);

impl Kv {
    /// The longest key, in bytes.
    pub const MAX_KEY: usize = 4096;
    /// The most that one transaction may write to one store, in bytes of keys and values, and 16
    /// more for each key.
    pub const MAX_WRITE_BYTES: usize = MAX_PAYLOAD - WRITE_OVERHEAD;

    /// Opens or creates the file at `path`, declares it as `name`, and applies what a crash left
    /// unapplied. One process at a time can have the file, until its node and handles are gone.
    pub async fn declare(node: &Node, name: &str, path: impl AsRef<Path>) -> Result<Self, Error> {
        let name = Name::new(name)?;
        let manager = Manager::open(name, path.as_ref().to_owned()).await;
        node.declare(manager.map_err(|error| Error::store(name, error))?).await.map(Self)
    }

    /// The value of `key`, as this transaction has left it.
    pub async fn get(&self, txn: &TxnRef, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        self.read(txn, key.as_ref(), Mode::PR).await
    }

    /// As [`Self::get`], with the lock that a write needs. Two transactions that both read a key
    /// and then write it deadlock, unless they read it this way.
    pub async fn get_for_update(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.read(txn, key.as_ref(), Mode::EX).await
    }

    /// Sets `key` to `value`.
    pub async fn put(
        &self,
        txn: &TxnRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.write(txn, key.as_ref(), Some(value.as_ref())).await
    }

    /// Removes `key`, if it is there.
    pub async fn delete(&self, txn: &TxnRef, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(txn, key.as_ref(), None).await
    }

    /// Every key that starts with `prefix`, with its value, in byte order.
    pub async fn scan(
        &self,
        txn: &TxnRef,
        prefix: impl AsRef<[u8]>,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, Error> {
        let start = prefix.as_ref().to_vec();
        let end =
            start.iter().rposition(|byte| *byte != u8::MAX).map_or(Bound::Unbounded, |last| {
                Bound::Excluded([&start[..last], &[start[last] + 1]].concat())
            });
        self.range(txn, (Bound::Included(start), end), usize::MAX).await
    }

    /// The first `limit` keys in `range`, with their values, in byte order.
    pub async fn range<K: AsRef<[u8]>>(
        &self,
        txn: &TxnRef,
        range: impl RangeBounds<K>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, Vec<u8>)>, Error> {
        let owned = |bound: Bound<&K>| bound.map(|key| key.as_ref().to_vec());
        let range = (owned(range.start_bound()), owned(range.end_bound()));
        let mut work = self.0.join(txn).await?;
        self.0.lock(&mut work, None, Mode::PR).await?;
        let own = work.writes.iter().filter(|(key, _)| range.contains(*key));
        let own = own.map(|(key, value)| (key.clone(), value.clone())).collect();
        let found = self.0.range(range, own, limit).await;
        self.checked(&work, found)
    }

    /// Withdraws the store, as [`Declared::forget`] does.
    pub fn forget(self) {
        self.0.forget();
    }

    async fn read(&self, txn: &TxnRef, key: &[u8], mode: Mode) -> Result<Option<Vec<u8>>, Error> {
        let work = self.lock(txn, key, mode).await?;
        match work.writes.get(key) {
            Some(own) => Ok(own.clone()),
            None => self.checked(&work, self.0.file.get(key)),
        }
    }

    async fn write(&self, txn: &TxnRef, key: &[u8], value: Option<&[u8]>) -> Result<(), Error> {
        let mut work = self.lock(txn, key, Mode::EX).await?;
        let size = |value: Option<&[u8]>| WRITE_OVERHEAD + key.len() + value.map_or(0, <[u8]>::len);
        let replaced = work.writes.get(key).map_or(0, |old| size(old.as_deref()));
        let total = work.size - replaced + size(value);
        if total > Self::MAX_WRITE_BYTES {
            return Err(Error::Limit(format!(
                "this write would bring the transaction to {total} bytes in `{}`, over the limit \
                 of {}; split the work",
                self.0.name(),
                Self::MAX_WRITE_BYTES
            )));
        }
        work.size = total;
        work.write(key, value);
        Ok(())
    }

    async fn lock<'t>(
        &self,
        txn: &'t TxnRef,
        key: &[u8],
        mode: Mode,
    ) -> Result<Work<'t, Manager>, Error> {
        if key.len() > Self::MAX_KEY {
            let (len, limit) = (key.len(), Self::MAX_KEY);
            return Err(Error::Limit(format!(
                "a key of {len} bytes is over the limit of {limit}; shorten it"
            )));
        }
        let mut work = self.0.join(txn).await?;
        self.0.lock(&mut work, Some(key), mode).await?;
        Ok(work)
    }

    /// An abort frees the locks at once, so a read that it overtook may have seen anything.
    fn checked<T>(
        &self,
        work: &Work<'_, Manager>,
        read: Result<T, dtm_core::BoxError>,
    ) -> Result<T, Error> {
        work.txn().check()?;
        read.map_err(|error| Error::store(self.0.name(), error))
    }
}
