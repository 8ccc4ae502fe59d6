//! Feeding an event to a transaction's machine, and carrying out what comes back.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::jobs::Job;
use super::{Core, LAPSED, Phase, Transaction};
use crate::log::{DamageRecord, Entry, Record, WriteListener};
use crate::protocol::{
    Action, AskReply, Cause, Durability, EntryState, Event, Progress, Reply, Role, Time, Write,
};
use crate::rm::erased::DetailedReply;
use crate::{AbortKind, AbortReason};

/// The most characters of a store's error that are kept, shown and logged.
const MAX_ERROR: usize = 2_000;

thread_local! {
    /// Kept from one event to the next, which spares two allocations each.
    static SCRATCH: Cell<(Vec<Action>, VecDeque<Job>)> = Cell::default();
}

/// An event, with what the machine does not need to know about it.
#[derive(Debug)]
pub(crate) struct Input {
    pub event: Event,
    pub reason: Option<AbortReason>,
    pub payload: Option<Arc<[u8]>>,
    pub error: Option<String>,
}

impl Input {
    pub fn abort(reason: AbortReason) -> Self {
        Self { reason: Some(reason), ..Event::Abort.into() }
    }

    pub fn replied(party: usize, response: DetailedReply) -> Self {
        let DetailedReply { reply, reason, payload, error } = response;
        Self { event: Event::Replied(party, reply), reason, payload, error }
    }
}

impl From<Event> for Input {
    fn from(event: Event) -> Self {
        Self { event, reason: None, payload: None, error: None }
    }
}

impl WriteListener for Transaction {
    fn runtime(&self) -> &Handle {
        &self.host.runtime
    }

    fn written(self: Arc<Self>, durability: Durability) {
        let write = self.core.lock().forcing.remove(0);
        self.feed(Event::Written(write, durability).into());
    }
}

impl Transaction {
    /// Takes an event, and runs on this thread whatever follows without waiting.
    pub fn feed(self: &Arc<Self>, input: Input) {
        let _runtime = self.host.runtime.enter();
        let (mut actions, mut jobs) = SCRATCH.try_with(Cell::take).unwrap_or_default();
        let now = self.host.now();
        let mut over = self.step(input, now, &mut actions, &mut jobs);
        while let Some(job) = jobs.pop_front() {
            if let Some(input) = job.run(self) {
                over = self.step(input, now, &mut actions, &mut jobs);
            }
        }
        let _ = SCRATCH.try_with(|scratch| scratch.set((actions, jobs)));
        self.publish(over);
    }

    /// Takes an event, and runs no manager's code on this thread. Safe in any `Drop`.
    pub fn feed_detached(self: &Arc<Self>, input: Input) {
        let mut jobs = VecDeque::new();
        let over = self.step(input, self.host.now(), &mut Vec::new(), &mut jobs);
        jobs.into_iter().for_each(|job| job.spawn(self));
        self.publish(over);
    }

    pub(super) fn timer_fired(self: &Arc<Self>, at: Time) {
        let mut core = self.core.lock();
        core.armed.take_if(|armed| *armed == at);
        self.look(&mut core);
        drop(core);
        self.feed_detached(Event::Tick.into());
    }

    /// True if the transaction is over, and so needs no timer.
    fn step(
        self: &Arc<Self>,
        input: Input,
        now: Time,
        actions: &mut Vec<Action>,
        jobs: &mut VecDeque<Job>,
    ) -> bool {
        let Input { event, mut reason, payload, error } = input;
        // Declared before the lock, so that users' destructors run after it is released.
        let (mut _spent_state, mut _spent_hooks) = (None, Vec::new());
        let mut guard = self.core.lock();
        let core = &mut *guard;
        if core.machine.is_finished() || core.abandoned {
            return true;
        }
        let error = error.map(|error| error.chars().take(MAX_ERROR).collect());
        if let Event::SuperiorReplied(_) = event {
            core.superior_error = error;
        } else if let Event::Replied(party, reply) = event {
            let slot = &mut core.slots[party];
            slot.replies = slot.replies.wrapping_add(1);
            slot.staged |= reply == Reply::Staged;
            slot.payload = payload.or(slot.payload.take());
            reason = reason.map(|reason| reason.blaming(slot.who.name()));
            slot.last_error = error.or(slot.last_error.take());
        }

        let before = outlook(core);
        if matches!(event, Event::End | Event::EndAsRoot) && !self.host.holds_lease() {
            reason = Some(AbortReason::because(AbortKind::LogFail, LAPSED));
            core.machine.handle(now, Event::Abort, actions);
        }
        core.machine.handle(now, event, actions);
        // Each branch brings such events, and each branch may be waiting.
        let routine = matches!(
            event,
            Event::Tick
                | Event::Abort
                | Event::Heard(_)
                | Event::SuperiorReplied(AskReply::Pending)
        );
        core.has_news |= !routine || outlook(core) != before;

        if let (Some(cause), None) = (core.machine.cause(), &core.reason) {
            let reason = self.explain(core, cause, reason);
            if reason.kind() == AbortKind::Serialization {
                self.host.detector.remember(self.id, &reason);
            }
            core.reason = Some(reason);
            _spent_hooks = std::mem::take(&mut core.before_hooks);
        }
        self.observe(core, now);
        if self.host.phase() == Phase::Halted {
            actions.clear();
            return false;
        }
        // Records are queued under the lock, so they reach the log in the machine's order.
        for action in actions.drain(..) {
            if let Some(job) = self.carry_out(core, action) {
                jobs.push_back(job);
            }
        }
        if let Event::Replied(party, _) | Event::Remove(party) = event
            && core.machine.progress(party) == Progress::Done
        {
            _spent_state = core.slots[party].state.take();
            core.slots[party].payload = None;
        }
        if !core.attachments.is_empty() && core.machine.is_delivered() {
            core.end_attachments();
        }
        if core.machine.is_finished() {
            self.host.registry.remove(self.id, core.armed.take());
        }
        core.machine.is_finished()
    }

    /// Sets the timer for what is left, and wakes those who wait.
    fn publish(&self, over: bool) {
        if !over {
            let core = &mut *self.core.lock();
            self.arm(core);
            if !std::mem::take(&mut core.has_news) {
                return;
            }
        }
        self.changed.notify_waiters();
    }

    pub fn arm(&self, core: &mut Core) {
        if !core.machine.is_finished()
            && !core.abandoned
            && let Some(next) = core.machine.next_tick().into_iter().chain(core.watch.at).min()
            && core.armed.is_none_or(|armed| next < armed)
        {
            self.host.registry.move_timer(self.id, core.armed.replace(next), next);
        }
    }

    fn carry_out(self: &Arc<Self>, core: &mut Core, action: Action) -> Option<Job> {
        match action {
            Action::Call(party, call) => return Some(self.call(core, party, call)),
            Action::Ask => return Some(Job::ask(self.ask(core))),
            Action::RunBeforeHooks => return Some(self.before_hooks(core)),
            Action::RunAfterHooks => return Some(self.after_hooks(core)),
            Action::Force(write) => {
                if !self.host.queue.force_for(self.record(core, write), self.clone()) {
                    return Some(Job::ready(Event::Written(write, Durability::Refused)));
                }
                core.forcing.push(write);
            }
            Action::Note(write) => self.host.queue.note(self.record(core, write)),
            Action::Damage(party) => self.record_damage(core, party),
        }
        None
    }

    /// An entry with the parties that are left, whatever its state.
    pub(super) fn remaining(&self) -> Record {
        self.record(&self.core.lock(), Write::Entry(EntryState::Prepared))
    }

    fn record(&self, core: &Core, write: Write) -> Record {
        let Write::Entry(state) = write else { return Record::End(self.id) };
        let kept = |party: usize| core.machine.is_durable(party) || core.machine.is_decider(party);
        let members = core.slots.iter().enumerate().filter(|(party, _)| kept(*party));
        Record::Entry(Arc::new(Entry {
            id: self.id,
            incarnation: self.incarnation,
            state,
            superior: self.superior.clone().filter(|_| core.machine.role() != Role::Root),
            class: self.class.clone(),
            parties: members.map(|(_, slot)| slot.member()).collect(),
        }))
    }

    fn record_damage(&self, core: &Core, party: Option<usize>) {
        let slot = party.map(|party| &core.slots[party]);
        let participant = slot.and_then(|slot| slot.who.name());
        let detail = slot.and_then(|slot| slot.last_error.clone()).unwrap_or_else(|| {
            "an operator forced one outcome here, and the real outcome was the other".into()
        });
        self.host.record_damage(DamageRecord { id: self.id, participant, detail });
    }

    fn explain(&self, core: &Core, cause: Cause, given: Option<AbortReason>) -> AbortReason {
        let (kind, why): (_, String) = match cause {
            Cause::Given => return given.unwrap_or_else(|| AbortKind::Unknown.into()),
            Cause::Restarted => return AbortKind::Unknown.into(),
            Cause::Timeout => {
                (AbortKind::Timeout, "its deadline passed before it could commit".into())
            }
            Cause::NeverStarted => (
                AbortKind::SyncFail,
                "a branch was added and never started; start it, or revoke its token".into(),
            ),
            Cause::StillHeld => (
                AbortKind::OrphanBranch,
                "an unsynchronized branch was still held; call `leave` before the end".into(),
            ),
            Cause::StillWorking => (
                AbortKind::SyncFail,
                "an operation was in progress through another handle; wait for it before the \
                 end, or give it a synchronized branch"
                    .into(),
            ),
            Cause::LogFailed => {
                (AbortKind::LogFail, self.host.queue.failure().unwrap_or("it is closed").into())
            }
            Cause::SuperiorSilent => (AbortKind::CommFail, "the calling node went silent".into()),
            Cause::SuperiorForgot => {
                (AbortKind::SegFail, "the calling node aborted it, or restarted".into())
            }
            Cause::PartySilent(party) => (
                AbortKind::CommFail,
                format!("{} went silent with a branch at work", core.slots[party].who),
            ),
            Cause::Operator => (AbortKind::Aborted, "an operator forced it".into()),
        };
        AbortReason::because(kind, why)
    }
}

/// All that a routine event can change for those who wait on the transaction.
fn outlook(core: &Core) -> impl PartialEq + use<> {
    let machine = &core.machine;
    (machine.stage(), core.is_answered(), machine.is_overridden(), machine.owes_notice())
}
