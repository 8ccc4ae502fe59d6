//! What a recovery pass found.

use std::collections::BTreeSet;

use crate::{Name, Xid};

/// What one recovery pass found in one manager's store.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryReport {
    /// The manager.
    pub manager: Name,
    /// Work of this log that was never committed, and is now rolled back.
    pub rolled_back: Vec<Xid>,
    /// Work of this log that a decider had committed, and is now committed here too.
    pub committed: Vec<Xid>,
    /// Work of this log whose outcome lies with a decider that has not answered.
    pub undecided: Vec<Xid>,
    /// What that work waits for.
    pub waits_for: Option<String>,
    /// Work of this log from an opening that this copy of the log has not seen. The log was
    /// restored from an older copy, so an operator must decide, with
    /// [`Admin::force_xid`](crate::Admin::force_xid).
    pub unknown: Vec<Xid>,
    /// Work of other logs. It is left alone.
    pub other_logs: Vec<Xid>,
    /// Prepared work that dtm did not issue. It is left alone.
    pub strangers: Vec<String>,
    /// Why the pass is incomplete. The next one tries again.
    pub error: Option<String>,
}

impl RecoveryReport {
    pub(super) fn empty(manager: Name) -> Self {
        Self {
            manager,
            rolled_back: Vec::new(),
            committed: Vec::new(),
            undecided: Vec::new(),
            waits_for: None,
            unknown: Vec::new(),
            other_logs: Vec::new(),
            strangers: Vec::new(),
            error: None,
        }
    }

    /// For the first pass of a log that has just been started.
    pub(super) fn warn_of_lost_log(&self) {
        let logs = BTreeSet::from_iter(self.other_logs.iter().map(Xid::log));
        if !logs.is_empty() {
            tracing::warn!(
                manager = self.manager.as_str(),
                count = self.other_logs.len(),
                ?logs,
                "THIS NODE HAS STARTED A NEW LOG, BUT THE STORE HAS PREPARED WORK OF ANOTHER LOG. \
                 Unless another running node has that log, the log's path is wrong or its volume \
                 is lost, and the work keeps its locks until that log is opened again"
            );
        }
    }

    /// Speaks only of what changed, so that a store that stays down does not flood the log.
    pub(super) fn log_changes(&self, previous: Option<&Self>) {
        let manager = self.manager.as_str();
        if !self.rolled_back.is_empty() {
            tracing::info!(manager, count = self.rolled_back.len(), "rolled back orphaned work");
        }
        if !self.committed.is_empty() {
            tracing::info!(manager, count = self.committed.len(), "committed a decider's work");
        }
        if self.waits_for.is_some() && previous.is_some_and(|old| old.waits_for.is_none()) {
            tracing::warn!(manager, why = ?self.waits_for, "prepared work waits for a decider");
        }
        if let (Some(error), None) = (&self.error, previous.and_then(|old| old.error.as_ref())) {
            tracing::warn!(manager, ?error, "recovery failed, and will be tried again");
        }
        if !self.unknown.is_empty() && previous.is_none_or(|old| old.unknown != self.unknown) {
            tracing::error!(
                manager,
                xids = ?self.unknown,
                "the log is an older copy and cannot judge this prepared work; resolve it by hand"
            );
        }
        let (other_logs, strangers) = (self.other_logs.len(), self.strangers.len());
        if previous.is_none() && other_logs + strangers > 0 {
            tracing::info!(manager, other_logs, strangers, "leaving others' prepared work alone");
        }
    }
}
