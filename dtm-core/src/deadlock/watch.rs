//! How a transaction notices that it has stalled. One that ends quickly does nothing for it.

use std::sync::Arc;
use std::time::Duration;

use super::WaitSource;
use crate::TxnRef;
use crate::driver::{Core, Host, Transaction};
use crate::protocol::{Stage, Time};

/// An operation is long once two looks, this far apart, have both found it.
const LOOK: Duration = Duration::from_millis(150);

#[derive(Default)]
pub(crate) struct Watch {
    /// When to look next. `None` while the transaction is idle.
    pub at: Option<Time>,
    /// An operation has begun since the last look.
    moved: bool,
    lock_waits: u32,
}

/// Counts a transaction as waiting in a lock table, until it is dropped.
#[derive(Debug)]
pub struct LockWait(TxnRef);

impl Watch {
    pub fn new(host: &Host, now: Time) -> Self {
        Self { at: host.settings.detects_deadlocks.then(|| now + LOOK), ..Self::default() }
    }
}

impl Transaction {
    /// Notes that an operation begins.
    pub(crate) fn stir(&self, core: &mut Core) {
        core.watch.moved = true;
        if core.watch.at.is_none() && self.host.settings.detects_deadlocks {
            core.watch.at = Some(self.host.now() + LOOK);
            self.arm(core);
        }
    }

    pub(crate) fn look(&self, core: &mut Core) {
        let now = self.host.now();
        if core.watch.at.take_if(|at| *at <= now).is_none() || !is_busy(core) {
            return;
        }
        core.watch.at = Some(now + LOOK);
        if !std::mem::take(&mut core.watch.moved) {
            self.host.detector.stalled.lock().insert(self.id);
            self.host.detector.wake.notify_one();
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        let core = self.core.lock();
        is_busy(&core) && !core.watch.moved
    }
}

impl LockWait {
    /// Says that `txn` is about to wait in `table`.
    pub fn begin(txn: &TxnRef, table: Arc<dyn WaitSource>) -> Self {
        let (table, mut tables) = (Arc::downgrade(&table), txn.0.host.detector.tables.lock());
        tables.retain(|known| known.strong_count() > 0 && !known.ptr_eq(&table));
        tables.push(table);
        drop(tables);
        let core = &mut *txn.0.core.lock();
        core.watch.lock_waits += 1;
        txn.0.stir(core);
        Self(txn.clone())
    }
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.0.0.core.lock().watch.lock_waits -= 1;
    }
}

fn is_busy(core: &Core) -> bool {
    let working = core.has_guards() || core.machine.stage() == Stage::Preparing;
    core.machine.may_abort() && (working || core.watch.lock_waits > 0)
}
