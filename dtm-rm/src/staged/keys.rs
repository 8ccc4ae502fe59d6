//! A store's key locks.

use std::collections::HashMap;
use std::sync::Arc;

use dtm_core::{BoxError, Error, Name, TxnId, TxnRef};
use dtm_lock::{Lock, LockManager, Mode, Options, Owner};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// Longer keys share the lock of their start.
const LOCKED_PREFIX: usize = 254;

type Owners = Arc<Mutex<HashMap<TxnId, Owner>>>;

pub(crate) struct Keys {
    store: Name,
    locks: LockManager,
    /// So that an abort can free the locks of a transaction whose state is in use.
    owners: Owners,
    /// Empty while another log of the cluster may still have work for the store.
    inherited: OnceCell<()>,
}

/// One transaction's locks. They go with this value.
#[derive(Default)]
pub(crate) struct Held {
    owner: Option<Owner>,
    listed: Option<(Owners, TxnId)>,
}

impl Keys {
    pub fn new(store: Name) -> Self {
        Self { inherited: ().into(), ..Self::exclusive(store) }
    }

    /// For a store that one process at a time can have. In a cluster each process has a log of its
    /// own, so the last one's work is not restored at `declare`, and must be waited for.
    pub fn exclusive(store: Name) -> Self {
        let (locks, owners, inherited) = Default::default();
        Self { store, locks, owners, inherited }
    }

    /// Locks one key, or with `None` the name that stands for the whole store.
    /// A deadlock aborts the transaction.
    pub async fn lock(
        &self,
        held: &mut Held,
        txn: &TxnRef,
        key: Option<&[u8]>,
        mode: Mode,
    ) -> Result<(), Error> {
        if !self.inherited.initialized() {
            let inherit = || Box::pin(dtm_core::kit::await_earlier_holders(txn, self.store));
            txn.unless_stopped(self.inherited.get_or_init(inherit)).await?;
        }
        let owner = held.owner.get_or_insert_with(|| {
            let owner = self.locks.holding_owner(Some(txn));
            self.owners.lock().insert(txn.id(), owner.clone());
            held.listed = Some((self.owners.clone(), txn.id()));
            owner
        });
        owner.lock(lock_name(key), mode).await.map(drop).map_err(|error| {
            if let dtm_lock::Error::Deadlock(reason) = &error {
                txn.doom(reason.clone().with_participant(self.store));
            }
            txn.check().err().unwrap_or_else(|| Error::store(self.store, error))
        })
    }

    /// Locks the whole store for work outside any transaction.
    pub async fn lock_store(&self) -> Result<Lock, BoxError> {
        Ok(self.locks.lock(lock_name(None), Mode::EX).await?)
    }

    /// Locks a key of a payload from before a restart.
    ///
    /// `CW` shuts out readers and writers but not another payload. Two can share a key when the
    /// first is finished and the crash came before its end record.
    pub async fn restore(
        &self,
        held: &mut Held,
        key: Option<&[u8]>,
        mode: Mode,
    ) -> Result<(), BoxError> {
        let owner = held.owner.get_or_insert_with(|| self.locks.holding_owner(None));
        // After a takeover the store is in use. As a conversion, this goes ahead of its waiters.
        drop(owner.lock_with(lock_name(key), Mode::NL, Options::new().expedite()).await?);
        drop(owner.lock(lock_name(key), mode).await?);
        Ok(())
    }

    /// Frees the locks of a transaction that has aborted.
    pub fn interrupt(&self, txn: TxnId) {
        let owner = self.owners.lock().remove(&txn);
        owner.iter().for_each(|owner| owner.end(true));
    }
}

impl Held {
    pub fn release(&mut self) {
        *self = Self::default();
    }

    /// Keeps the locks held for as long as it lives.
    pub fn owner(&self) -> Option<Owner> {
        self.owner.clone()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if let Some((owners, txn)) = &self.listed {
            owners.lock().remove(txn);
        }
    }
}

fn lock_name(key: Option<&[u8]>) -> Vec<u8> {
    match key {
        Some(key) => [b"/", &key[..key.len().min(LOCKED_PREFIX)]].concat(),
        None => b"the whole store".into(),
    }
}
