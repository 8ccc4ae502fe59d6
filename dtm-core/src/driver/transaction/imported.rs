//! What a foreign coordinator asks of a transaction that was imported.

use std::sync::Arc;

use super::Transaction;
use crate::driver::Refusal;
use crate::log::{DamageRecord, Superior};
use crate::protocol::{Event, OutcomeKind, PrepareReply, Role, Stage};

/// What became of a coordinator's verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CoordinatorsWord {
    /// The transaction has heard it.
    Taken,
    /// An operator had forced the other outcome. The damage is recorded, but not yet durable.
    Contradicted,
}

impl Transaction {
    pub fn foreign_id(&self) -> Option<&[u8]> {
        match &self.origin.superior {
            Some(Superior::Foreign(id)) => Some(id),
            _ => None,
        }
    }

    /// Counts one more handle as an owner. False if it is finished and has none left.
    pub fn add_owner(&self) -> bool {
        let mut inner = self.inner.lock();
        let is_live = inner.owners > 0 || !inner.machine.is_finished();
        inner.owners += u32::from(is_live);
        is_live
    }

    /// Counts one owner less. True if that was the last.
    pub fn remove_owner(&self) -> bool {
        let mut inner = self.inner.lock();
        inner.owners -= 1;
        inner.owners == 0
    }

    /// Asks for a commit that this node decides, in the coordinator's place.
    pub fn end_as_root(self: &Arc<Self>) {
        self.feed(Event::EndAsRoot);
    }

    /// Waits for this node's vote, which [`Self::end`] has asked for.
    pub async fn voted(&self) -> PrepareReply {
        self.wait(|inner| {
            inner.machine.prepare_reply().or(inner.abandoned.then_some(PrepareReply::Veto))
        })
        .await
    }

    /// Whether it has voted yes to a coordinator, and is not finished.
    pub fn awaits_coordinator(&self) -> bool {
        let machine = &self.inner.lock().machine;
        let voted = machine.prepare_reply() == Some(PrepareReply::Prepared);
        (voted || machine.is_overridden())
            && !machine.is_finished()
            && machine.role() == Role::Imported
    }

    /// Whether the real outcome is still to come, even if an operator has forced one.
    pub fn awaits_verdict(&self) -> bool {
        let machine = &self.inner.lock().machine;
        !machine.is_decided() || machine.is_overridden()
    }

    /// Passes on the coordinator's verdict.
    pub async fn tell(self: &Arc<Self>, verdict: OutcomeKind) -> Result<CoordinatorsWord, Refusal> {
        if verdict == OutcomeKind::Abort {
            // A coordinator also says this of a commit that it has finished and forgotten.
            self.host.journal().prove_ownership().await?;
        }
        self.override_written().await;
        if self.inner.lock().machine.contradicts(verdict) {
            let detail =
                "an operator forced one outcome here, and its coordinator chose the other".into();
            self.host.journal().record_damage(DamageRecord {
                id: self.id,
                participant: None,
                detail,
            });
            return Ok(CoordinatorsWord::Contradicted);
        }
        self.feed(Event::Told(verdict));
        Ok(CoordinatorsWord::Taken)
    }

    /// Makes the outcome that it has the real one. False if it has none.
    pub fn confirm_outcome(self: &Arc<Self>) -> bool {
        let Stage::Decided(outcome) = self.inner.lock().machine.stage() else { return false };
        self.feed(Event::Told(outcome));
        true
    }
}
