//! The resource managers that are declared on a host.

mod borrowed;
mod declare;
mod erased;
mod registration;
mod reply;
mod reservation;
mod started;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error as StdError;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) use borrowed::Borrowed;
pub(crate) use declare::{Claim, declare, forget};
pub(crate) use erased::{Hosted, Manager, StateCell};
use parking_lot::{Mutex, RwLock};
pub(crate) use registration::Registration;
pub(crate) use reply::DetailedReply;
pub(crate) use reservation::Reservation;
pub(crate) use started::{Start, announce};

use super::RecoveryReport;
use crate::{AbortReason, Backlog, Name};

#[derive(Default)]
pub(crate) struct Managers {
    declared: RwLock<BTreeMap<Name, Arc<dyn Manager>>>,
    /// Names whose `declare` is under way.
    declaring: Mutex<BTreeSet<Name>>,
    /// Names that are kept for stores which have not been reached yet.
    reserved: Mutex<BTreeMap<Name, Arc<Reservation>>>,
    wants_started: AtomicBool,
}

impl Managers {
    pub fn get(&self, name: Name) -> Option<Arc<dyn Manager>> {
        self.declared.read().get(&name).cloned()
    }

    /// Whether any manager has ever wanted started events. If not, `begin` need not look.
    pub fn wants_started(&self) -> bool {
        self.wants_started.load(Ordering::Acquire)
    }

    /// What the latest recovery pass over each durable manager found.
    pub fn reports(&self) -> Vec<RecoveryReport> {
        self.declared.read().values().filter_map(|each| each.registration().report()).collect()
    }

    /// Whether any of them can be written to only as the decider.
    pub fn has_decider(&self) -> bool {
        let only_decides = |it: &Registration| it.decider || it.may_decide && !it.needs_log;
        self.declared.read().values().any(|each| only_decides(each.registration()))
    }

    /// The backlog of each manager that has a line.
    pub fn backlogs(&self) -> Vec<Backlog> {
        self.all().iter().filter_map(|each| Some(each.line()?.backlog())).collect()
    }

    /// For each store that has not been reached yet, why not.
    pub fn unreached(&self) -> Vec<String> {
        let reserved = self.reserved.lock();
        reserved.iter().map(|(name, it)| format!("`{name}`: {}", it.why_unreached())).collect()
    }

    /// Whether any of them knows `error` as a conflict.
    pub fn see_conflict_in(&self, error: &(dyn StdError + 'static)) -> bool {
        let is_conflict = |kind| AbortReason::new(kind).is_retryable();
        self.all().iter().filter_map(|each| each.classify(error)).any(is_conflict)
    }

    pub(super) fn has(&self, name: Name) -> bool {
        self.declared.read().contains_key(&name)
    }

    pub(super) fn all(&self) -> Vec<Arc<dyn Manager>> {
        self.declared.read().values().cloned().collect()
    }

    /// Lets go of them all. Their destructors run outside the lock.
    pub(super) fn clear(&self) {
        let managers = std::mem::take(&mut *self.declared.write());
        drop(managers);
    }
}
