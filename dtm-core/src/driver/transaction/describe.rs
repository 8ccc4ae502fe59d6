//! A transaction as queries show it.

use super::Transaction;
use crate::driver::{BranchInfo, ParticipantInfo, ParticipantState, TxnInfo, TxnState};
use crate::log::Superior;
use crate::protocol::{OutcomeKind, Progress, Stage};

impl Transaction {
    pub fn describe(&self) -> TxnInfo {
        let nodes = self
            .neighbours()
            .into_iter()
            .map(|peer| self.host.contacts().describe(peer.log))
            .collect();
        let (inner, now) = (self.inner.lock(), self.host.timers().now());
        let participants = inner.slots.iter().enumerate().map(|(party, slot)| ParticipantInfo {
            name: slot.who.to_string(),
            manager: slot.who.manager(),
            state: participant_state(inner.machine.progress(party)),
            is_called: inner.machine.is_called(party),
            last_error: slot.last_error.clone(),
            in_use_for: (slot.operations > 0)
                .then(|| now.saturating_sub(slot.busy_since.unwrap_or(now))),
        });
        let branches = inner.machine.branches().list().map(|(id, state, party)| BranchInfo {
            id,
            state,
            node: party.map(|party| inner.slots[party].who.to_string()),
        });
        TxnInfo {
            id: self.id,
            state: txn_state(inner.machine.stage()),
            class: self.origin.class.as_deref().map(Into::into),
            log: self.host.log_id(),
            superior: self.superior_node().map(|peer| peer.log),
            foreign_id: self.foreign_id().map(<[u8]>::to_vec),
            was_committed: self.origin.superior == Some(Superior::Operator { committed: true }),
            abort_reason: inner.reason.clone(),
            branches: branches.collect(),
            superior_error: inner.superior_error.clone(),
            forced: inner.machine.is_overridden(),
            participants: participants.collect(),
            nodes,
            waits_for_lock: inner.watch.waits_for_lock(),
            waits_for_reply: inner.watch.waits_for_reply(),
        }
    }
}

fn txn_state(stage: Stage) -> TxnState {
    match stage {
        Stage::Active => TxnState::Active,
        Stage::Ending | Stage::Preparing | Stage::ForcingPrepared => TxnState::Preparing,
        Stage::Prepared | Stage::ForcingOverride(_) => TxnState::Prepared,
        Stage::Deciding => TxnState::OnePhaseCommitting,
        Stage::ForcingCommit => TxnState::Committing,
        Stage::Decided(OutcomeKind::Commit) => TxnState::Committed,
        Stage::Decided(OutcomeKind::Abort) => TxnState::Aborted,
        Stage::Stranded | Stage::Decided(OutcomeKind::Lost) => TxnState::Unknowable,
    }
}

fn participant_state(progress: Progress) -> ParticipantState {
    match progress {
        Progress::Joined => ParticipantState::Joined,
        Progress::Deciding => ParticipantState::Deciding,
        Progress::Done => ParticipantState::Done,
        _ => ParticipantState::Prepared,
    }
}
