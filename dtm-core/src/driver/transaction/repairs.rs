//! What an operator may do to a transaction. `Admin` records each repair before it asks for it.

use std::sync::Arc;

use super::Transaction;
use crate::protocol::{Event, OutcomeKind, Stage};

impl Transaction {
    /// Tries everything that it waits for now, rather than after its back-off.
    pub fn retry(self: &Arc<Self>) {
        self.feed_detached(Event::Retry);
    }

    /// Its outcome, once that is fixed.
    pub fn outcome_kind(&self) -> Option<OutcomeKind> {
        match self.inner.lock().machine.stage() {
            Stage::Decided(outcome) => Some(outcome),
            _ => None,
        }
    }

    /// Whether it waits for a verdict that an operator may replace.
    pub fn may_force(&self) -> bool {
        self.inner.lock().machine.may_override()
    }

    /// Gives it an operator's outcome, and waits until the log has taken or refused that.
    pub async fn force(self: &Arc<Self>, outcome: OutcomeKind) {
        self.feed(Event::Override(outcome));
        self.override_written().await;
        if self.awaits_operator() {
            self.feed(Event::Told(outcome));
        }
    }

    /// Whether it waits only for others, so that an operator may give it up.
    pub fn may_delete(&self) -> bool {
        self.inner.lock().machine.may_delete()
    }

    /// Drops it from the log, and tells its parties nothing.
    pub fn delete(self: &Arc<Self>) {
        self.feed(Event::Delete);
    }

    /// Waits while an operator's choice is on its way to the log.
    pub(super) async fn override_written(&self) {
        self.wait_until(|inner| {
            inner.abandoned || !matches!(inner.machine.stage(), Stage::ForcingOverride(_))
        })
        .await;
    }
}
