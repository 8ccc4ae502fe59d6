//! The second phase: telling every party the outcome, then the callers, and then forgetting it.

use super::*;

impl Machine {
    pub(super) fn deliver(&mut self, now: Time, out: &mut Vec<Action>) {
        let Stage::Decided(outcome) = self.stage else { return };
        let mut may_note = self.impatient;
        if let (true, Some(verdict)) = (self.overridden, self.verdict) {
            self.overridden = false;
            // A coordinator is answered at once, and a restart must not take that back.
            if self.role == Role::Imported {
                (may_note, self.stale_entry) = (true, true);
            }
            if verdict != outcome && verdict != OutcomeKind::Lost {
                out.push(Action::Damage(None));
            }
        }
        let is_committing = outcome == OutcomeKind::Commit
            && self.parties.iter().any(|it| it.progress == Progress::Prepared && !it.commits_last);
        // Locks that a reader holds may be all that guards what the others have written.
        let is_writing = outcome == OutcomeKind::Commit
            && !self.impatient
            && self.parties.iter().any(|it| it.is_durable() && !it.excused);
        for party in 0..self.parties.len() {
            let state = &self.parties[party];
            let is_reader = state.progress == Progress::Listening && state.kind != Kind::Volatile;
            if state.commits_last && is_committing || is_reader && is_writing {
                continue;
            }
            if !matches!(state.progress, Progress::Done | Progress::Deciding) && state.is_due(now) {
                self.call(party, Call::Finish(outcome), out);
            }
        }
        let handed_over = self.is_handed_over();
        if (may_note || handed_over) && self.stale_entry && !self.is_delivered() {
            self.note_remaining(outcome, out);
        }
        if !self.settled && (handed_over || self.impatient) && !self.branches.is_awaited() {
            self.settled = true;
            if self.after_hooks == Hooks::Waiting {
                self.after_hooks = Hooks::Running;
                out.push(Action::RunAfterHooks);
            }
        }
    }

    /// Slow delivery is worth a record: a restart then waits only for those that are left.
    fn note_remaining(&mut self, outcome: OutcomeKind, out: &mut Vec<Action>) {
        self.stale_entry = false;
        let state = match outcome {
            _ if self.overridden && !self.logged => return,
            _ if self.overridden => EntryState::Overridden(outcome),
            OutcomeKind::Commit if self.has_dependants() => EntryState::Committed,
            // Recovery rolls back what has no entry, and the coordinator hears of it no more.
            OutcomeKind::Abort if self.role == Role::Imported && self.logged => {
                self.logged = false;
                return out.push(Action::Note(Write::End));
            }
            _ => return,
        };
        self.logged = true;
        self.noted_commit = state == EntryState::Committed;
        out.push(Action::Note(Write::Entry(state)));
    }

    pub(super) fn close(&mut self, out: &mut Vec<Action>) {
        let done = self.is_delivered() && self.is_settled();
        if self.closing != Closing::Open || !done || self.overridden || self.owes_notice() {
            return;
        }
        // A superior forgets a commit once it is acknowledged, and would then answer a prepared
        // record that came back with "no record, so abort".
        let acknowledges =
            self.role != Role::Root && self.stage == Stage::Decided(OutcomeKind::Commit);
        if self.logged && acknowledges {
            self.closing = Closing::Forcing;
            return out.push(Action::Force(Write::End));
        }
        if self.logged {
            out.push(Action::Note(Write::End));
        }
        self.closing = Closing::Closed;
    }
}
