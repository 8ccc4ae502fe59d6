//! The table behind a mutex, and the tasks that wait on it.

use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::UNIX_EPOCH;

use dtm_core::TxnRef;
use dtm_core::internal::locks::WaitSource;
use dtm_core::rm::Waits;
use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::backend::Backend;
use crate::table::{LockId, Notice, Table};
use crate::{Error, Lock, Mode, Owner, ResourceInfo};

/// A set of locks: one process's own, or with `dtm-cluster` a whole cluster's. Clones share them.
#[derive(Clone)]
pub struct LockManager(pub(crate) Arc<Shared>);

pub(crate) struct Shared(Mutex<State>);

pub(crate) struct State {
    pub table: Box<dyn Backend>,
    pub owners: u64,
    /// Tasks that want the next news of a lock.
    pub wakers: HashMap<LockId, SmallVec<[Waker; 1]>>,
    /// Waits that ended without a grant, until their futures see it.
    pub refusals: HashMap<LockId, Error>,
}

impl LockManager {
    /// A manager of up to 16 million locks.
    pub fn new() -> Self {
        Self::with_limit(16_000_000)
    }

    /// A manager that refuses more than `limit` locks and requests with [`Error::Limit`].
    pub fn with_limit(limit: usize) -> Self {
        let fence = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        manager_over(Table::new(limit, fence), 0)
    }

    /// A new owner. Give each task that holds several locks one, so that its deadlocks are seen.
    pub fn owner(&self) -> Owner {
        Owner::new(self, None, false)
    }

    /// The owner that stands for `txn`. See [`Owner`] for how its locks differ.
    pub fn owner_for(&self, txn: &TxnRef) -> Result<Owner, Error> {
        Owner::of_txn(self, txn)
    }

    /// An owner for a store's own locks. They are re-entrant, and last until it is dropped or
    /// [ended](Owner::end). With `txn`, its waits count as that transaction's and end with it.
    pub fn holding_owner(&self, txn: Option<&TxnRef>) -> Owner {
        Owner::new(self, txn, true)
    }

    /// Takes a lock for an owner of its own. Dropping the future withdraws the request.
    pub async fn lock(&self, name: impl AsRef<[u8]>, mode: Mode) -> Result<Lock, Error> {
        self.owner().lock(name, mode).await
    }

    /// As [`Self::lock`], with options.
    pub async fn lock_with(
        &self,
        name: impl AsRef<[u8]>,
        mode: Mode,
        options: crate::Options<'_>,
    ) -> Result<Lock, Error> {
        self.owner().lock_with(name, mode, options).await
    }

    /// Every resource that has a lock, with its holders and queue. In a cluster, these are the
    /// resources where this node has a lock, as it last saw them.
    pub fn resources(&self) -> Vec<ResourceInfo> {
        self.0.lock().table.list()
    }

    /// Changes the state, and then wakes those that the change concerns.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.lock();
        let result = change(&mut state);
        let mut woken = Vec::new();
        while let Some(notice) = state.table.next_notice() {
            let id = match notice {
                Notice::Changed(id) => id,
                Notice::Victim(id, reason) => {
                    state.refusals.insert(id, Error::Deadlock(reason));
                    id
                }
                Notice::Refused(id, error) => {
                    state.refusals.insert(id, error);
                    id
                }
            };
            woken.extend(state.wakers.remove(&id).into_iter().flatten());
        }
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        result
    }
}

impl Shared {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

impl WaitSource for Shared {
    fn waits(&self) -> Waits {
        self.lock().table.waits()
    }
}

impl State {
    pub fn watch(&mut self, id: LockId, waker: &Waker) {
        let wakers = self.wakers.entry(id).or_default();
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }
}

impl Default for LockManager {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for LockManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LockManager").field("locks", &self.0.lock().table.count()).finish()
    }
}

/// A manager over any backend, whose owners are numbered from above `owners`.
pub fn manager_over(backend: impl Backend, owners: u64) -> LockManager {
    let (table, wakers, refusals) = (Box::new(backend), HashMap::new(), HashMap::new());
    LockManager(Arc::new(Shared(Mutex::new(State { table, owners, wakers, refusals }))))
}

/// Changes the backend that the manager was made over, and wakes those that its notices concern.
pub fn with_backend<B: Backend, T>(manager: &LockManager, change: impl FnOnce(&mut B) -> T) -> T {
    manager.change(|state| {
        let backend: &mut dyn std::any::Any = &mut *state.table;
        change(backend.downcast_mut().expect("the manager was made over this backend"))
    })
}
