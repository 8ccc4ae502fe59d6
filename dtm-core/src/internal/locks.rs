//! For the lock table of `dtm-lock`.

use std::sync::Arc;

pub use crate::driver::{Attachment, WaitSource};
use crate::{Error, TxnRef};

/// Counts a transaction as waiting in a lock table, until it is dropped.
#[derive(Debug)]
pub struct LockWait {
    txn: TxnRef,
}

impl LockWait {
    /// Says that `txn` is about to wait in `table`.
    pub fn begin(txn: &TxnRef, table: Arc<dyn WaitSource>) -> Self {
        txn.transaction.host().detector().add_table(&table);
        txn.transaction.begin_lock_wait();
        Self { txn: txn.clone() }
    }
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.txn.transaction.end_lock_wait();
    }
}

/// What `txn` keeps under `key`. It is made on first use, under the transaction's lock.
pub fn attachment<T: Attachment>(
    txn: &TxnRef,
    key: usize,
    make: impl FnOnce() -> T,
) -> Result<Arc<T>, Error> {
    Ok(txn.transaction.attachment(key, make)?)
}
