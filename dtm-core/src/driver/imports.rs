//! The transactions that other transaction managers coordinate, by their foreign ids.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Refusal, Transaction};
use crate::TxnId;

const GIVEN_IDS_KEPT: usize = 65_536;

/// A transaction takes this lock when it is dropped, so none may be dropped under it.
#[derive(Default)]
pub(crate) struct Imports {
    by_foreign_id: Mutex<BTreeMap<Arc<[u8]>, Weak<Transaction>>>,
    given: Mutex<GivenIds>,
}

/// The latest transaction ids that coordinators have chosen.
#[derive(Default)]
struct GivenIds {
    all: BTreeSet<TxnId>,
    oldest_first: VecDeque<TxnId>,
}

/// An imported transaction that has gained an owner.
pub(crate) enum Import {
    New(Arc<Transaction>),
    Known(Arc<Transaction>),
}

impl Imports {
    pub fn get(&self, foreign_id: &[u8]) -> Option<Arc<Transaction>> {
        self.by_foreign_id.lock().get(foreign_id)?.upgrade()
    }

    pub fn all(&self) -> Vec<Arc<Transaction>> {
        self.by_foreign_id.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn find_or_begin(
        &self,
        foreign_id: Arc<[u8]>,
        begin: impl FnOnce() -> Result<Arc<Transaction>, Refusal>,
    ) -> Result<Import, Refusal> {
        // Declared before the lock, so that it is dropped after it.
        let known;
        let mut imports = self.by_foreign_id.lock();
        known = imports.get(&foreign_id).and_then(Weak::upgrade);
        if let Some(txn) = known.as_ref().filter(|txn| txn.add_owner()) {
            return Ok(Import::Known(txn.clone()));
        }
        let txn = begin()?;
        imports.insert(foreign_id, Arc::downgrade(&txn));
        Ok(Import::New(txn))
    }

    /// Notes an id that a coordinator has chosen. False if it was given before.
    pub(super) fn take_given_id(&self, id: TxnId) -> bool {
        let given = &mut *self.given.lock();
        if !given.all.insert(id) {
            return false;
        }
        given.oldest_first.push_back(id);
        if given.oldest_first.len() > GIVEN_IDS_KEPT
            && let Some(oldest) = given.oldest_first.pop_front()
        {
            given.all.remove(&oldest);
        }
        true
    }

    /// Adds a transaction from the log.
    pub(super) fn insert(&self, foreign_id: Arc<[u8]>, txn: &Arc<Transaction>) {
        self.by_foreign_id.lock().insert(foreign_id, Arc::downgrade(txn));
    }

    /// Frees the id of a transaction that is being dropped, unless a newer one has it.
    pub(super) fn remove_dropped(&self, foreign_id: &[u8]) {
        let mut imports = self.by_foreign_id.lock();
        if imports.get(foreign_id).is_some_and(|known| known.strong_count() == 0) {
            imports.remove(foreign_id);
        }
    }
}
