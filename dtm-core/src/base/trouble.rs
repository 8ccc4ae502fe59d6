//! What a transaction's stores have seen go wrong.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::{AbortReason, Name};

/// What a transaction's stores have seen go wrong.
///
/// An application may hide a store's error inside one of its own. `#[transactional]`, the layers and
/// the consumer loops then look here, to tell a conflict or an outage from the application's fault.
#[derive(Debug, Default)]
pub struct Trouble {
    failure: Mutex<Option<AbortReason>>,
    has_met_outage: AtomicBool,
    may_be_unseen: AtomicBool,
    has_sign_of_conflict: AtomicBool,
}

impl Trouble {
    /// Says why a store's latest operation failed. The reason must name that store.
    pub fn note_failure(&self, reason: AbortReason) {
        let _earlier = self.failure.lock().replace(reason);
    }

    /// Says that the application has got over the failure in `store`.
    pub fn clear_failure(&self, store: Name) {
        let _cleared = self.failure.lock().take_if(|it| it.participant() == Some(store.as_str()));
    }

    /// The failure that was noted last, unless it has been cleared.
    pub fn failure(&self) -> Option<AbortReason> {
        self.failure.lock().clone()
    }

    /// Says that a store could not be reached.
    pub fn note_outage(&self) {
        self.has_met_outage.store(true, Relaxed);
    }

    /// Whether [`Self::note_outage`] was called.
    pub fn has_met_outage(&self) -> bool {
        self.has_met_outage.load(Relaxed)
    }

    /// Says that a store will not see every failure, as when it lends its connection.
    pub fn note_unseen(&self) {
        self.may_be_unseen.store(true, Relaxed);
    }

    /// Says that a store has found, as it rolled back, that a failure which it did not see was probably
    /// a conflict. That decides a request's status, and never whether work is run again.
    pub fn note_sign_of_conflict(&self) {
        self.has_sign_of_conflict.store(true, Relaxed);
    }

    pub(crate) fn has_sign_of_conflict(&self) -> bool {
        self.has_sign_of_conflict.load(Relaxed)
    }

    pub(crate) fn may_be_unseen(&self) -> bool {
        self.may_be_unseen.load(Relaxed)
    }
}
