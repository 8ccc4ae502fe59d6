//! Turns each event, and the passing of time, into facts. What follows from them is done elsewhere.

use super::*;

/// A node that only listens is tried this often. After that it has to ask.
const LISTENER_ATTEMPTS: u32 = 8;

impl Machine {
    /// Runs before each event, so that a late timer never lets a late commit through.
    pub(super) fn expire(&mut self, now: Time) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.abort(now, Cause::Timeout);
            self.branches.stop_waiting();
        }
        if self.patience.is_some_and(|patience| patience <= now) {
            self.patience = None;
            self.impatient = true;
            self.stale_entry = true;
        }
        // A retry that is due needs no timer, even in a stage that cannot make the call yet.
        for party in &mut self.parties {
            if matches!(party.retry, Retry::At(time) if time <= now) {
                party.retry = Retry::Now;
            }
        }
        if let Some((_, cause)) = self.first_silence().filter(|(limit, _)| *limit <= now) {
            self.abort(now, cause);
        }
    }

    pub(super) fn record(&mut self, now: Time, event: Event, out: &mut Vec<Action>) {
        match event {
            Event::Tick => {}
            Event::End if self.stage == Stage::Active => self.stage = Stage::Ending,
            Event::EndAsRoot if self.stage == Stage::Active => {
                (self.role, self.stage) = (Role::Root, Stage::Ending);
            }
            Event::End | Event::EndAsRoot => {}
            Event::Abort => self.abort(now, Cause::Given),
            Event::BeforeHooksDone => {
                let more = self.before_hooks == Hooks::RunningAndWaiting;
                self.before_hooks = if more { Hooks::Waiting } else { Hooks::None };
            }
            Event::AfterHooksDone => self.after_hooks = Hooks::None,
            Event::Replied(party, reply) => match self.parties[party].busy.take() {
                _ if self.parties[party].progress == Progress::Done => {}
                Some(Call::Prepare) => self.voted(now, party, reply),
                Some(Call::OnePhase | Call::Verify) => self.decided_by(now, party, reply, out),
                Some(Call::Finish(verdict)) => self.acknowledged(now, party, verdict, reply, out),
                None => {}
            },
            Event::Written(write, durability) => self.written(now, write, durability),
            Event::Told(verdict) => self.told(now, verdict, Cause::Given),
            Event::SuperiorReplied(reply) => self.superior_replied(now, reply),
            Event::Heard(party) => {
                self.parties[party].heard = now;
                if self.parties[party].busy == Some(Call::OnePhase) && self.patience.is_some() {
                    self.await_verdict(now, self.stage);
                }
            }
            Event::Retry => {
                for party in &mut self.parties {
                    party.retry = Retry::Now;
                    party.woken = party.busy.is_some();
                }
                self.uplink.ask_now(now);
            }
            // It only listens, so its superior keeps no commit for it. With an entry in the log, it
            // would take "no record" for an abort.
            Event::Override(verdict) if self.stage == Stage::Prepared && !self.logged => {
                self.overridden = true;
                self.decide(now, verdict, Cause::Operator);
            }
            Event::Override(verdict) if self.may_override() => {
                self.stage = Stage::ForcingOverride(verdict);
                self.logged = true;
                out.push(Action::Force(Write::Entry(EntryState::Overridden(verdict))));
            }
            Event::Remove(party) if self.is_decided() => {
                if self.parties[party].progress == Progress::Deciding {
                    self.overridden = false;
                }
                self.parties[party].finish();
                self.impatient = true;
                self.stale_entry = true;
            }
            Event::Delete if self.may_delete() => {
                if !self.is_decided() {
                    self.decide(now, OutcomeKind::Lost, Cause::Operator);
                }
                self.overridden = false;
                self.parties.iter_mut().for_each(Party::finish);
            }
            Event::Override(_) | Event::Remove(_) | Event::Delete => {}
        }
    }

    /// Whether the transaction waits for a verdict that an operator may replace.
    pub fn may_override(&self) -> bool {
        let decider = self.parties.iter().any(|party| party.kind == Kind::Decider);
        self.may_delete()
            && (self.stage == Stage::Prepared
                || !self.is_decided() && decider && self.has_dependants())
    }

    /// Whether the transaction waits only for others, so that an operator may give it up.
    pub fn may_delete(&self) -> bool {
        let unanswered = |party: &Party| party.busy == Some(Call::OnePhase);
        match self.stage {
            Stage::Prepared | Stage::Decided(_) => true,
            Stage::Deciding => !self.parties.iter().any(unanswered),
            _ => false,
        }
    }

    fn voted(&mut self, now: Time, party: usize, reply: Reply) {
        let state = &mut self.parties[party];
        match reply {
            Reply::Prepared | Reply::Staged | Reply::Listening => state.vote_yes(reply),
            Reply::ReadOnly => state.finish(),
            Reply::Decides if state.kind == Kind::Decider => {}
            _ => self.abort(now, Cause::Given),
        }
    }

    fn decided_by(&mut self, now: Time, party: usize, reply: Reply, out: &mut Vec<Action>) {
        let binding = self.has_dependants();
        let state = &mut self.parties[party];
        let free = state.kind != Kind::Decider && state.is_first_call();
        self.verdict = Some(match reply {
            Reply::Committed | Reply::ReadOnly => OutcomeKind::Commit,
            Reply::Veto => OutcomeKind::Abort,
            Reply::Unknowable if !binding => OutcomeKind::Lost,
            Reply::Prepared | Reply::Staged | Reply::Listening if free => {
                state.vote_yes(reply);
                return self.commit(now, out);
            }
            Reply::Declined if free => {
                state.progress = Progress::Joined;
                self.stage = Stage::Preparing;
                self.patience = None;
                self.impatient = false;
                return self.call(party, Call::Prepare, out);
            }
            Reply::Parked => return state.park_unless_woken(),
            _ => {
                state.back_off(now, &self.timing);
                let limit = now + self.timing.acknowledgement;
                self.patience = self.patience.map(|patience| patience.min(limit));
                return;
            }
        });
        state.finish();
    }

    fn acknowledged(
        &mut self,
        now: Time,
        party: usize,
        verdict: OutcomeKind,
        reply: Reply,
        out: &mut Vec<Action>,
    ) {
        let is_alone = self.role == Role::Root && self.parties.len() == 1;
        let state = &mut self.parties[party];
        if reply == Reply::Later && !std::mem::replace(&mut state.excused, true) {
            // A restart then has no other party, and no superior, to ask again.
            self.stale_entry |= !is_alone;
        }
        let committing = verdict == OutcomeKind::Commit;
        // After an earlier call, absence may only mean that that call succeeded.
        let vanished = reply == Reply::Missing && committing && state.is_first_call();
        if reply == Reply::Damaged || vanished && state.is_durable() {
            out.push(Action::Damage(Some(party)));
        }
        let done = match (reply, state.kind) {
            (Reply::Forget | Reply::Missing | Reply::Damaged, _) => true,
            _ if verdict == OutcomeKind::Lost => true,
            (Reply::CutOff | Reply::Parked, Kind::Volatile) => true,
            // A node that misses an abort asks, and is told that there is no record.
            (_, Kind::Remote) if !committing => true,
            (_, Kind::Remote) => !state.is_durable() && state.failures >= LISTENER_ATTEMPTS,
            _ => false,
        };
        match reply {
            _ if done => {
                state.finish();
                self.stale_entry = true;
            }
            Reply::Parked => state.park_unless_woken(),
            _ => state.back_off(now, &self.timing),
        }
    }

    fn written(&mut self, now: Time, write: Write, durability: Durability) {
        use Durability::{Durable, Refused, Unknown};
        match (self.stage, write, durability) {
            (_, Write::End, Durable) => self.closing = Closing::Closed,
            (Stage::ForcingPrepared, _, Durable) => self.prepared(now),
            (Stage::ForcingPrepared, _, _) => self.abort(now, Cause::LogFailed),
            (Stage::ForcingCommit, _, Durable) => {
                self.decide(now, OutcomeKind::Commit, Cause::Given)
            }
            (Stage::ForcingCommit, _, Refused) => {
                self.logged = false;
                self.decide(now, OutcomeKind::Abort, Cause::LogFailed);
            }
            (Stage::ForcingOverride(verdict), _, Durable) => {
                self.overridden = true;
                self.decide(now, verdict, Cause::Operator);
            }
            (Stage::ForcingOverride(_), _, Refused) => {
                let root = self.role == Role::Root;
                self.stage = if root { Stage::Deciding } else { Stage::Prepared };
            }
            (Stage::ForcingCommit | Stage::ForcingOverride(_), _, Unknown) => {
                self.stage = Stage::Stranded;
                self.parties.iter_mut().for_each(Party::park);
            }
            _ => {}
        }
    }
}

impl Party {
    fn vote_yes(&mut self, reply: Reply) {
        self.progress = match (self.kind, reply) {
            (Kind::Volatile, _) | (_, Reply::Listening) => Progress::Listening,
            (Kind::Remote, _) | (_, Reply::Staged) => Progress::Staged,
            _ => Progress::Prepared,
        };
    }

    /// Its manager may have been declared while the reply was on its way.
    fn park_unless_woken(&mut self) {
        if !std::mem::take(&mut self.woken) {
            self.park();
        }
    }

    fn park(&mut self) {
        self.retry = Retry::Parked;
    }
}
