//! The commit protocol: presumed-abort two-phase commit, as one pure machine per transaction.
//!
//! An [`Event`] and the time go in, and [`Action`]s come out. The machine has no I/O, clock or
//! randomness, and holds no names, payloads or errors: the node keeps those beside it, under the
//! same party numbers. So a model checker can run it as it is.
//!
//! Each event only records a fact (`input`). Then `voting` and `delivery` look at the whole state
//! and do whatever is now due. That makes a repeated, late or reordered event harmless.
//!
//! Root, subordinate and imported transactions differ only in who gives the verdict once the
//! parties have voted. Another node is one more party.

mod branches;
mod delivery;
mod input;
mod superior;
mod types;
mod voting;

use std::time::Duration;

pub use branches::{BranchRefusal, BranchState, Branches};
pub use types::*;

use crate::base::Backoff;

/// The state of one transaction on one node.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Machine {
    role: Role,
    stage: Stage,
    timing: Timing,
    deadline: Option<Time>,
    parties: Vec<Party>,
    branches: Branches,
    /// Store guards that are held now.
    operations: u32,
    before_hooks: Hooks,
    after_hooks: Hooks,
    /// Something here must hear the outcome even if nothing was written.
    listening: bool,
    cause: Option<Cause>,
    /// The log has, or may have, an entry for this transaction.
    logged: bool,
    /// The log may be taken over, so a decider is asked only after a record has proved ownership.
    fenced: bool,
    /// A party has voted with a receipt, by which its store can tell an older copy of itself.
    has_receipts: bool,
    /// The entry no longer says what is left to deliver.
    stale_entry: bool,
    /// A note has been queued that makes the entry say "committed".
    noted_commit: bool,
    /// The outcome according to the superior or the deciding party.
    verdict: Option<OutcomeKind>,
    /// An operator chose the outcome, and it has not been compared with the verdict yet.
    overridden: bool,
    /// When a waiting caller stops waiting, for the verdict or for acknowledgements.
    patience: Option<Time>,
    impatient: bool,
    settled: bool,
    closing: Closing,
    uplink: superior::Uplink,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Party {
    kind: Kind,
    progress: Progress,
    /// The one call that it is answering now.
    busy: Option<Call>,
    retry: Retry,
    /// [`Event::Retry`] came during a call.
    woken: bool,
    /// Unanswered or refused calls since its progress last changed.
    failures: u32,
    /// It comes from the log, so an earlier process may have made its call already.
    restarted: bool,
    /// It has said that nobody needs to wait for its acknowledgement.
    excused: bool,
    /// It hears of a commit only once the stores that prepared have committed.
    commits_last: bool,
    /// When a remote party last showed a sign of life.
    heard: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Retry {
    Now,
    At(Time),
    /// Its manager is not declared, so only [`Event::Retry`] helps.
    Parked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Hooks {
    None,
    Waiting,
    Running,
    /// More were added while some ran.
    RunningAndWaiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Closing {
    Open,
    /// The end record is being forced. If that fails, the transaction stays here.
    Forcing,
    Closed,
}

impl Machine {
    /// An active transaction.
    pub fn new(role: Role, timing: Timing, now: Time, deadline: Option<Time>) -> Self {
        Self {
            role,
            stage: Stage::Active,
            timing,
            deadline,
            parties: Vec::new(),
            branches: Branches::default(),
            operations: 0,
            before_hooks: Hooks::None,
            after_hooks: Hooks::None,
            listening: false,
            cause: None,
            logged: false,
            fenced: false,
            has_receipts: false,
            stale_entry: false,
            noted_commit: false,
            verdict: None,
            overridden: false,
            patience: None,
            impatient: false,
            settled: false,
            closing: Closing::Open,
            uplink: superior::Uplink::new(now, now + timing.heartbeat),
        }
    }

    /// A transaction that the log says is unfinished. [`Event::Tick`] sets it going.
    pub fn recovered(
        role: Role,
        timing: Timing,
        now: Time,
        state: EntryState,
        parties: impl IntoIterator<Item = Kind>,
    ) -> Self {
        let mut machine = Self::new(role, timing, now, None);
        machine.logged = true;
        machine.impatient = true;
        machine.uplink = superior::Uplink::new(now, now);
        machine.stage = match state {
            EntryState::Prepared if role == Role::Root => Stage::Deciding,
            EntryState::Prepared => Stage::Prepared,
            EntryState::Committed => Stage::Decided(OutcomeKind::Commit),
            EntryState::Overridden(verdict) => Stage::Decided(verdict),
        };
        machine.overridden = matches!(state, EntryState::Overridden(_));
        machine.cause = Some(Cause::Restarted);
        for kind in parties {
            let progress =
                if kind == Kind::Decider { Progress::Deciding } else { Progress::Staged };
            machine.parties.push(Party { progress, restarted: true, ..Party::new(kind) });
        }
        machine
    }

    /// Takes in one event and appends what the node must now do to `out`.
    pub fn handle(&mut self, now: Time, event: Event, out: &mut Vec<Action>) {
        if self.closing == Closing::Closed {
            return;
        }
        self.expire(now);
        self.record(now, event, out);
        self.vote(now, out);
        self.deliver(now, out);
        self.report(now, out);
        self.close(out);
        debug_assert!(
            self.next_tick().is_none_or(|next| next > now) || self.patience == Some(now),
            "the next tick is not later than this event, so the timers would spin: {self:?}"
        );
    }

    /// When [`Event::Tick`] is next needed.
    pub fn next_tick(&self) -> Option<Time> {
        if self.closing == Closing::Closed {
            return None;
        }
        let retries = self.parties.iter().filter_map(|party| match party.retry {
            Retry::At(time) => Some(time),
            _ => None,
        });
        let awaits_branches = self.is_decided() && self.branches.is_awaited();
        let deadline = self.deadline.filter(|_| self.may_abort() || awaits_branches);
        retries
            .chain(deadline)
            .chain(self.patience)
            .chain(self.next_ask())
            .chain(self.silence_limit())
            .min()
    }

    /// Says that another node may take the log over while this one still runs.
    pub fn fence(&mut self) {
        self.fenced = true;
    }

    /// Says that a party votes with a receipt, which the log must have before any decision.
    pub fn keep_receipts(&mut self) {
        self.has_receipts = true;
    }

    /// Adds a party and gives its number, or `None` if the transaction takes no more work.
    pub fn join(&mut self, kind: Kind) -> Option<usize> {
        self.takes_work().then(|| {
            self.parties.push(Party::new(kind));
            self.parties.len() - 1
        })
    }

    /// Makes a party that has not voted yes the decider. The caller knows that the place is free.
    pub fn promote(&mut self, party: usize) {
        self.parties[party].kind = Kind::Decider;
    }

    /// Takes out a party that has no work, before the vote.
    pub fn dismiss(&mut self, party: usize) {
        if self.takes_work() {
            self.parties[party].finish();
        }
    }

    /// Has a party hear of a commit only once the stores that prepared have committed.
    pub fn commit_last(&mut self, party: usize) {
        self.parties[party].commits_last = true;
    }

    /// Counts an operation as in progress, until [`Self::leave_operation`].
    pub fn enter_operation(&mut self) {
        self.operations += 1;
    }

    /// Ends what [`Self::enter_operation`] began.
    pub fn leave_operation(&mut self) {
        self.operations = self.operations.saturating_sub(1);
    }

    /// Asks for [`Action::RunBeforeHooks`].
    pub fn add_before_hook(&mut self) {
        self.before_hooks = match self.before_hooks {
            Hooks::None | Hooks::Waiting => Hooks::Waiting,
            Hooks::Running | Hooks::RunningAndWaiting => Hooks::RunningAndWaiting,
        };
    }

    /// Asks for [`Action::RunAfterHooks`].
    pub fn add_after_hook(&mut self) {
        self.after_hooks = Hooks::Waiting;
        self.listen();
    }

    /// Keeps a subordinate in the transaction until the outcome, even if it writes nothing.
    pub fn listen(&mut self) {
        self.listening = true;
    }

    /// The branches.
    pub fn branches(&self) -> &Branches {
        &self.branches
    }

    /// The branches, to change. Follow a change with [`Event::Tick`].
    pub fn branches_mut(&mut self) -> &mut Branches {
        &mut self.branches
    }

    /// Who gives the verdict.
    pub fn role(&self) -> Role {
        self.role
    }

    /// How far the transaction has come.
    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// When it times out.
    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Why it aborted.
    pub fn cause(&self) -> Option<Cause> {
        self.cause.filter(|_| self.stage == Stage::Decided(OutcomeKind::Abort))
    }

    /// How far one party has come.
    pub fn progress(&self, party: usize) -> Progress {
        self.parties[party].progress
    }

    /// Whether one party has a call to answer.
    pub fn is_called(&self, party: usize) -> bool {
        self.parties[party].busy.is_some()
    }

    /// Whether parties, branches and operations may still be added.
    pub fn takes_work(&self) -> bool {
        matches!(self.stage, Stage::Active | Stage::Ending)
    }

    /// Whether the outcome is fixed, or known to be lost.
    pub fn is_decided(&self) -> bool {
        matches!(self.stage, Stage::Decided(_))
    }

    /// Whether callers have waited long enough for a verdict that has not come.
    pub fn is_in_doubt(&self) -> bool {
        !self.is_decided() && (self.impatient || self.stage == Stage::Stranded)
    }

    /// Whether a caller that waits for acknowledgements may now hear the outcome.
    pub fn is_settled(&self) -> bool {
        self.settled && self.after_hooks == Hooks::None
    }

    /// Whether every party has confirmed the outcome.
    pub fn is_delivered(&self) -> bool {
        self.is_decided() && self.parties.iter().all(|party| party.progress == Progress::Done)
    }

    /// Whether every party has confirmed the outcome, or has said that nobody needs to wait for it.
    pub fn is_handed_over(&self) -> bool {
        self.is_decided()
            && self.parties.iter().all(|party| party.progress == Progress::Done || party.excused)
    }

    /// Whether a subordinate may acknowledge a commit that it has not delivered. It must first wait
    /// until all that it has queued for the log is durable.
    pub fn may_acknowledge_early(&self) -> bool {
        self.noted_commit && self.is_handed_over()
    }

    /// Whether an operator's choice still waits to be compared with the real verdict.
    pub fn is_overridden(&self) -> bool {
        self.overridden
    }

    /// Whether an operator's choice still awaits the real verdict, and differs from this one.
    pub fn contradicts(&self, verdict: OutcomeKind) -> bool {
        self.overridden && self.stage != Stage::Decided(verdict)
    }

    /// Whether the node has nothing left to do or remember.
    pub fn is_finished(&self) -> bool {
        self.closing == Closing::Closed
    }

    /// Whether a party's vote is one that must survive a crash.
    pub fn is_durable(&self, party: usize) -> bool {
        self.parties[party].is_durable()
    }

    /// Whether a party is a decider whose verdict is still to come.
    pub fn is_decider(&self, party: usize) -> bool {
        self.parties[party].kind == Kind::Decider && self.progress(party) != Progress::Done
    }

    /// Whether a party has a call to answer.
    pub fn is_calling(&self, party: usize) -> bool {
        self.parties[party].busy.is_some()
    }

    /// Whether durable work elsewhere hangs on the deciding party's answer.
    pub fn has_dependants(&self) -> bool {
        self.logged || self.parties.iter().any(Party::is_durable)
    }

    /// How many operations are in progress.
    pub fn operations(&self) -> usize {
        self.operations as usize
    }

    /// Whether this node may still abort the transaction by itself.
    pub fn may_abort(&self) -> bool {
        matches!(
            self.stage,
            Stage::Active | Stage::Ending | Stage::Preparing | Stage::ForcingPrepared
        )
    }

    fn abort(&mut self, now: Time, cause: Cause) {
        if self.may_abort() {
            self.uplink.owe_notice(now);
            self.decide(now, OutcomeKind::Abort, cause);
        }
    }

    fn decide(&mut self, now: Time, verdict: OutcomeKind, cause: Cause) {
        assert!(!self.is_decided(), "a transaction is decided once");
        self.stage = Stage::Decided(verdict);
        self.cause = Some(cause);
        self.impatient = false;
        self.patience = Some(now + self.timing.acknowledgement);
    }

    /// Enters a stage that nothing may abort, and bounds how long callers wait in it.
    fn await_verdict(&mut self, now: Time, stage: Stage) {
        self.stage = stage;
        let (least, most) = (now + self.timing.acknowledgement, now + self.timing.call);
        self.patience = Some(self.deadline.unwrap_or(most).min(most).max(least));
    }

    fn call(&mut self, party: usize, call: Call, out: &mut Vec<Action>) {
        let state = &mut self.parties[party];
        assert!(state.busy.is_none(), "a party gets one event at a time");
        state.busy = Some(call);
        state.retry = Retry::Now;
        out.push(Action::Call(party, call));
    }
}

impl Party {
    fn new(kind: Kind) -> Self {
        let progress = Progress::Joined;
        Self {
            kind,
            progress,
            busy: None,
            retry: Retry::Now,
            woken: false,
            failures: 0,
            restarted: false,
            excused: false,
            commits_last: false,
            heard: Time::ZERO,
        }
    }

    fn is_durable(&self) -> bool {
        matches!(self.progress, Progress::Prepared | Progress::Staged)
    }

    /// How often its present call may have been made before. A restart counts as once.
    fn earlier_calls(&self) -> u32 {
        self.failures.saturating_add(self.restarted.into())
    }

    fn is_first_call(&self) -> bool {
        self.earlier_calls() == 0
    }

    fn is_due(&self, now: Time) -> bool {
        self.busy.is_none()
            && match self.retry {
                Retry::Now => true,
                Retry::At(time) => time <= now,
                Retry::Parked => false,
            }
    }

    fn finish(&mut self) {
        self.progress = Progress::Done;
        self.retry = Retry::Now;
    }

    fn back_off(&mut self, now: Time, timing: &Timing) {
        let backoff = Backoff { first: Duration::from_millis(20), longest: timing.longest_retry };
        self.failures = self.failures.saturating_add(1);
        self.retry = Retry::At(now + backoff.after(self.earlier_calls()));
    }
}
