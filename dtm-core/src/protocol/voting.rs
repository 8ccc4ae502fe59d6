//! The first phase: from the request to end until the outcome is fixed.

use super::*;

impl Machine {
    pub(super) fn vote(&mut self, now: Time, out: &mut Vec<Action>) {
        if self.stage == Stage::Ending {
            self.gather(now, out);
        }
        if self.stage == Stage::Preparing && self.parties.iter().all(|party| party.busy.is_none()) {
            self.count_votes(now, out);
        }
        if let (Stage::Prepared | Stage::Deciding, Some(verdict)) = (self.stage, self.verdict) {
            self.decide(now, verdict, self.uplink.cause());
        }
        if self.stage == Stage::Deciding || self.overridden {
            self.consult_decider(now, out);
        }
    }

    /// Waits until all work is complete, then asks for votes.
    fn gather(&mut self, now: Time, out: &mut Vec<Action>) {
        if self.branches.is_held() {
            // The root asks for votes only once every hold that it knows of is released. So a
            // subordinate that is still held has a hold that the root never heard of.
            if self.role == Role::Subordinate {
                self.abort(now, Cause::StillWorking);
            }
            return;
        }
        match self.before_hooks {
            Hooks::None => {}
            Hooks::Running | Hooks::RunningAndWaiting => return,
            Hooks::Waiting => {
                self.before_hooks = Hooks::Running;
                return out.push(Action::RunBeforeHooks);
            }
        }
        let working = (self.operations > 0).then_some(Cause::StillWorking);
        if let Some(cause) = self.branches.unfinished().or(working) {
            return self.abort(now, cause);
        }
        let mut left = (0..self.parties.len()).filter(|it| self.progress(*it) != Progress::Done);
        if let (Role::Root, Some(only), None) = (self.role, left.next(), left.next())
            && !self.has(Kind::Remote)
        {
            return self.hand_over(now, only);
        }
        self.stage = Stage::Preparing;
        for party in 0..self.parties.len() {
            if self.parties[party].kind != Kind::Decider && self.progress(party) != Progress::Done {
                self.call(party, Call::Prepare, out);
            }
        }
    }

    /// Every vote is yes, since a veto has left this stage.
    fn count_votes(&mut self, now: Time, out: &mut Vec<Action>) {
        let needs_record = match self.role {
            Role::Root if !self.has(Kind::Decider) => return self.commit(now, out),
            // Recovery finds prepared work in its store, and then asks the decider.
            Role::Root if !self.fenced && !self.has_receipts => {
                self.parties.iter().any(|party| party.progress == Progress::Staged)
            }
            // Its coordinator would take "never heard of it" for lost work, so any yes is logged.
            Role::Imported => {
                self.listening || self.parties.iter().any(|it| it.progress != Progress::Done)
            }
            // A cluster keeps a dead member's locks only for transactions that it has logged.
            Role::Subordinate if self.fenced && self.listening => true,
            _ => self.parties.iter().any(Party::is_durable),
        };
        if needs_record {
            self.stage = Stage::ForcingPrepared;
            self.logged = true;
            out.push(Action::Force(Write::Entry(EntryState::Prepared)));
        } else {
            self.prepared(now);
        }
    }

    /// This node can now take either outcome, whatever happens to it.
    pub(super) fn prepared(&mut self, now: Time) {
        if let Some(decider) = self.parties.iter().position(|party| party.kind == Kind::Decider) {
            return self.hand_over(now, decider);
        }
        self.await_verdict(now, Stage::Prepared);
        let waiting = |party: &Party| party.progress != Progress::Done;
        if !self.listening && !self.parties.iter().any(waiting) {
            self.uplink.leave();
            self.verdict = Some(OutcomeKind::Lost);
        }
    }

    pub(super) fn commit(&mut self, now: Time, out: &mut Vec<Action>) {
        if self.parties.iter().any(Party::is_durable) {
            self.await_verdict(now, Stage::ForcingCommit);
            self.logged = true;
            out.push(Action::Force(Write::Entry(EntryState::Committed)));
        } else {
            self.decide(now, OutcomeKind::Commit, Cause::Given);
        }
    }

    /// Makes one party's own commit the decision.
    fn hand_over(&mut self, now: Time, party: usize) {
        self.parties[party].progress = Progress::Deciding;
        self.await_verdict(now, Stage::Deciding);
    }

    fn consult_decider(&mut self, now: Time, out: &mut Vec<Action>) {
        let due = |party: &Party| party.progress == Progress::Deciding && party.is_due(now);
        if let Some(party) = self.parties.iter().position(due) {
            let first = self.parties[party].is_first_call();
            self.call(party, if first { Call::OnePhase } else { Call::Verify }, out);
        }
    }

    fn has(&self, kind: Kind) -> bool {
        self.parties.iter().any(|party| party.kind == kind)
    }
}
