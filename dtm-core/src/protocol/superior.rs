//! A subordinate's side of the talk with its superior, and how each notices the other's silence.
//!
//! One message does all of the upward work. It is the heartbeat while the transaction is active,
//! carries ended synchronized branches and a local abort, and asks for the outcome once prepared.

use super::*;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Uplink {
    heard: Time,
    next: Time,
    asking: bool,
    notice: Notice,
    /// It voted read-only, and so never learns the outcome.
    left: bool,
    cause: Cause,
}

/// Whether the superior has been told of an abort that began here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Notice {
    None,
    Owed,
    Sent,
}

impl Uplink {
    pub(super) fn new(heard: Time, next: Time) -> Self {
        Self { heard, next, asking: false, notice: Notice::None, left: false, cause: Cause::Given }
    }

    pub(super) fn ask_now(&mut self, now: Time) {
        self.next = now;
    }

    pub(super) fn owe_notice(&mut self, now: Time) {
        self.notice = Notice::Owed;
        self.next = now;
    }

    pub(super) fn leave(&mut self) {
        self.left = true;
    }

    pub(super) fn cause(&self) -> Cause {
        self.cause
    }
}

impl Machine {
    /// A subordinate's vote, once it has one.
    pub fn prepare_reply(&self) -> Option<PrepareReply> {
        match self.stage {
            _ if self.uplink.left => Some(PrepareReply::ReadOnly),
            _ if self.may_abort() => None,
            Stage::Decided(OutcomeKind::Abort | OutcomeKind::Lost) => Some(PrepareReply::Veto),
            _ if self.logged => Some(PrepareReply::Prepared),
            _ => Some(PrepareReply::Listening),
        }
    }

    pub(super) fn told(&mut self, now: Time, verdict: OutcomeKind, cause: Cause) {
        if self.role == Role::Root {
            return;
        }
        if self.may_abort() {
            // No commit can exist without this node's vote, so anything else is an abort.
            if verdict != OutcomeKind::Commit {
                self.decide(now, OutcomeKind::Abort, cause);
            }
        } else if self.verdict.is_none() && (verdict != OutcomeKind::Lost || !self.logged) {
            self.verdict = Some(verdict);
            self.uplink.cause = cause;
        }
    }

    pub(super) fn superior_replied(&mut self, now: Time, reply: AskReply) {
        self.uplink.asking = false;
        if self.uplink.notice == Notice::Sent {
            self.uplink.notice = Notice::None;
        }
        match reply {
            AskReply::Unreachable => {}
            AskReply::Pending => {
                self.uplink.heard = now;
                self.branches.confirm_releases();
            }
            AskReply::Known(verdict) => self.told(now, verdict, Cause::Given),
            // A superior keeps a commit only for those that voted durably.
            AskReply::NoRecord if self.logged => {
                self.told(now, OutcomeKind::Abort, Cause::SuperiorForgot);
            }
            AskReply::NoRecord => self.told(now, OutcomeKind::Lost, Cause::SuperiorForgot),
        }
    }

    pub(super) fn report(&mut self, now: Time, out: &mut Vec<Action>) {
        if self.branches.take_news() {
            self.uplink.next = now;
        }
        if self.next_ask().is_some_and(|time| time <= now) {
            self.uplink.asking = true;
            self.uplink.next = now + self.timing.heartbeat;
            if self.uplink.notice == Notice::Owed {
                self.uplink.notice = Notice::Sent;
            }
            self.branches.send_releases();
            out.push(Action::Ask);
        }
    }

    pub(super) fn next_ask(&self) -> Option<Time> {
        let curious = self.verdict.is_none() && (!self.is_decided() || self.overridden);
        let wanted = self.role == Role::Subordinate && (curious || self.owes_notice());
        (wanted && !self.uplink.asking).then_some(self.uplink.next)
    }

    /// Staying until the superior has had one chance to hear keeps the abort's reason.
    pub fn owes_notice(&self) -> bool {
        self.role == Role::Subordinate && self.uplink.notice != Notice::None
    }

    pub(super) fn silence_limit(&self) -> Option<Time> {
        self.first_silence().map(|(limit, _)| limit)
    }

    /// When another node's silence would first abort the transaction, and whose.
    pub(super) fn first_silence(&self) -> Option<(Time, Cause)> {
        let relies_on_others = self.role == Role::Subordinate || self.branches.is_held();
        if !(self.may_abort() && relies_on_others) {
            return None;
        }
        let above =
            (self.role == Role::Subordinate).then_some((self.uplink.heard, Cause::SuperiorSilent));
        let below = self
            .branches
            .holders()
            .map(|party| (self.parties[party].heard, Cause::PartySilent(party)));
        let (heard, cause) = below.chain(above).min_by_key(|(heard, _)| *heard)?;
        Some((heard + self.timing.silence, cause))
    }
}
