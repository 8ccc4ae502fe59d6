//! Feeding an event to a transaction's machine, and carrying out what comes back.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use tokio::runtime::Handle;

use super::jobs::Job;
use super::{Inner, Slot, Transaction};
use crate::driver::details::{Details, Parts};
use crate::driver::managers::DetailedReply;
use crate::driver::refusal::LAPSED;
use crate::log::{DamageRecord, Entry, PackedEntry, Record, WriteListener};
use crate::protocol::{
    Action, AskReply, Durability, EntryState, Event, Progress, Reply, Role, Stage, Time, Write,
};
use crate::{AbortKind, AbortReason};

/// The most characters of a store's error that are kept, shown and logged.
const MAX_ERROR: usize = 2_000;

thread_local! {
    /// Kept from one event to the next, which spares two allocations each.
    static SCRATCH: Cell<Agenda> = Cell::default();
}

/// An event, with what the machine does not need to know about it.
#[derive(Debug)]
pub(super) struct Input {
    pub event: Event,
    pub details: Details,
}

/// What steps have asked for, and is still to do.
#[derive(Default)]
struct Agenda {
    actions: Vec<Action>,
    jobs: VecDeque<Job>,
}

/// All that a routine event can change for those who wait on the transaction.
#[derive(PartialEq)]
struct Outlook {
    stage: Stage,
    releases_callers: bool,
    is_overridden: bool,
    owes_notice: bool,
}

impl Transaction {
    pub(in crate::driver) fn timer_fired(self: &Arc<Self>, at: Time) {
        let mut inner = self.inner.lock();
        inner.timer.take_if(|timer| *timer == at);
        self.look_for_stall(&mut inner);
        drop(inner);
        self.feed_detached(Event::Tick);
    }

    /// An entry with the parties that are left. Its state means nothing.
    pub(in crate::driver) fn remaining_entry(&self) -> Record {
        self.record(&self.inner.lock(), Write::Entry(EntryState::Prepared))
    }

    /// Takes an event, and runs on this thread whatever follows without waiting.
    pub(super) fn feed(self: &Arc<Self>, input: impl Into<Input>) {
        let _runtime = self.host.lifecycle().runtime().enter();
        self.feed_on_runtime(input);
    }

    /// As [`Self::feed`], in a task of the host's own runtime.
    pub(super) fn feed_on_runtime(self: &Arc<Self>, input: impl Into<Input>) {
        let mut agenda = SCRATCH.try_with(Cell::take).unwrap_or_default();
        let now = self.host.timers().now();
        let mut flow = self.step(input.into(), now, &mut agenda);
        let mut waiting = Vec::new();
        while let Some(job) = agenda.jobs.pop_front() {
            match job.try_now() {
                Ok(input) => flow = self.step(input, now, &mut agenda),
                Err(job) => waiting.push(job),
            }
        }
        Job::spawn_all(waiting, self);
        let _ = SCRATCH.try_with(|scratch| scratch.set(agenda));
        self.publish(flow);
    }

    /// Takes an event, and runs no manager's code on this thread. Safe in any `Drop`.
    pub(super) fn feed_detached(self: &Arc<Self>, input: impl Into<Input>) {
        let mut agenda = Agenda::default();
        let flow = self.step(input.into(), self.host.timers().now(), &mut agenda);
        Job::spawn_all(agenda.jobs.into(), self);
        self.publish(flow);
    }

    /// Brings the timer forward, if something is due before it.
    pub(super) fn set_timer(&self, inner: &mut Inner) {
        if !inner.is_over()
            && let Some(next) = inner.next_waking()
            && inner.timer.is_none_or(|timer| next < timer)
        {
            self.host.timers().reset(self.id, inner.timer.replace(next), next);
        }
    }

    /// Runs the machine once, under the lock. It gives `Break` once the transaction is over.
    fn step(self: &Arc<Self>, input: Input, now: Time, agenda: &mut Agenda) -> ControlFlow<()> {
        // Declared before the lock, so that users' destructors run after it is released.
        let (mut _spent_state, mut _spent_hooks, event) = (None, Vec::new(), input.event);
        let mut reason;
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        if inner.is_over() {
            return Break(());
        }
        reason = inner.keep_details(input);
        if let Event::Replied(party, Reply::Decides) = event {
            let refused = self.promote(inner, party).err();
            let name = inner.slots[party].who.name();
            reason = refused.map(|why| AbortReason::because(AbortKind::Vetoed, why).blaming(name));
        }

        let before = inner.outlook();
        if matches!(event, Event::End | Event::EndAsRoot) && !self.host.custody().holds_lease() {
            reason = Some(AbortReason::because(AbortKind::LogFail, LAPSED));
            inner.machine.handle(now, Event::Abort, &mut agenda.actions);
        }
        inner.machine.handle(now, event, &mut agenda.actions);
        inner.has_news |= !is_routine(event) || inner.outlook() != before;

        if let (Some(cause), None) = (inner.machine.cause(), &inner.reason) {
            let reason = self.explain(inner, cause, &mut reason);
            if reason.kind() == AbortKind::Serialization {
                self.host.detector().remember(self.id, &reason);
            }
            inner.reason = Some(reason);
            _spent_hooks = std::mem::take(&mut inner.hooks.before);
        }
        self.measure(inner, now);
        if self.host.lifecycle().is_halted() {
            agenda.actions.clear();
            return Continue(());
        }
        // Records are queued under the lock, so they reach the log in the machine's order.
        for action in agenda.actions.drain(..) {
            if let Some(job) = self.carry_out(inner, action) {
                agenda.jobs.push_back(job);
            }
        }
        if let Event::Replied(party, _) | Event::Remove(party) = event
            && inner.machine.progress(party) == Progress::Done
        {
            _spent_state = inner.slots[party].state.take();
            inner.slots[party].payload = None;
        }
        if !inner.attachments.is_empty() && inner.machine.is_handed_over() {
            inner.end_attachments();
        }
        if before.stage != inner.machine.stage() && !inner.slots.is_empty() {
            self.host.lifecycle().sleep().note_use();
        }
        inner.announce_messages();
        if !inner.machine.is_finished() {
            return Continue(());
        }
        self.unregister(inner);
        Break(())
    }

    fn carry_out(self: &Arc<Self>, inner: &mut Inner, action: Action) -> Option<Job> {
        let journal = self.host.journal();
        match action {
            Action::Call(party, call) => return Some(self.call(inner, party, call)),
            Action::Ask => return Some(self.ask(inner)),
            Action::RunBeforeHooks => return Some(self.run_before_hooks(inner)),
            Action::RunAfterHooks => return Some(self.run_after_hooks(inner)),
            Action::Force(write) => {
                if !self.force_record(inner, write) {
                    return Some(Job::ready(Event::Written(write, Durability::Refused)));
                }
                inner.forcing.push(write);
            }
            Action::Note(write) => journal.note(self.record(inner, write)),
            Action::Damage(party) => journal.record_damage(self.damage(inner, party)),
        }
        None
    }

    /// False if the log refuses it. With the first record, its payloads take their places.
    fn force_record(self: &Arc<Self>, inner: &mut Inner, write: Write) -> bool {
        let (journal, record) = (self.host.journal(), self.record(inner, write));
        if !journal.custody().has_log() {
            return false;
        }
        let lines = || inner.slots.iter().filter_map(Slot::line);
        if inner.place.is_some() || lines().next().is_none() {
            return journal.force_for(record, self.clone()).is_ok();
        }
        inner.place = journal.places().take(|place| {
            journal.force_for(record, self.clone()).ok()?;
            lines().for_each(|(name, line)| line.take_place(&self.xid(name), place));
            Some(place)
        });
        inner.place.is_some()
    }

    fn record(&self, inner: &Inner, write: Write) -> Record {
        let Write::Entry(state) = write else { return Record::End(self.id) };
        let is_kept = |party| inner.machine.is_durable(party) || inner.machine.is_decider(party);
        let kept = inner.slots.iter().enumerate().filter(|(party, _)| is_kept(*party));
        Record::Entry(PackedEntry::from(Entry {
            id: self.id,
            incarnation: self.incarnation,
            state,
            superior: self.origin.superior.clone().filter(|_| inner.machine.role() != Role::Root),
            class: self.origin.class.clone(),
            parties: kept.map(|(_, slot)| slot.for_log()).collect(),
        }))
    }

    fn damage(&self, inner: &Inner, party: Option<usize>) -> DamageRecord {
        let slot = party.map(|party| &inner.slots[party]);
        let participant = slot.and_then(|slot| slot.who.name());
        let detail = slot.and_then(|slot| slot.last_error.clone()).unwrap_or_else(|| {
            "an operator forced one outcome here, and the real outcome was the other".into()
        });
        DamageRecord { id: self.id, participant, detail }
    }
}

impl WriteListener for Transaction {
    fn runtime(&self) -> &Handle {
        self.host.lifecycle().runtime()
    }

    fn written(self: Arc<Self>, durability: Durability) {
        let mut inner = self.inner.lock();
        let write = inner.forcing.remove(0);
        inner.place.into_iter().for_each(|it| self.host.journal().places().mark_written(it));
        drop(inner);
        self.feed_on_runtime(Event::Written(write, durability));
    }
}

impl Inner {
    fn is_over(&self) -> bool {
        self.machine.is_finished() || self.abandoned
    }

    /// Keeps an input's payload and error, and gives its reason, with the party to blame.
    fn keep_details(&mut self, Input { event, details }: Input) -> Option<AbortReason> {
        let Parts { reason, payload, error } = details.into_parts();
        let error = error.map(|error| error.chars().take(MAX_ERROR).collect());
        match event {
            Event::SuperiorReplied(_) => self.superior_error = error,
            Event::Replied(party, reply) => {
                if reply == Reply::Prepared && payload.is_some() {
                    self.machine.keep_receipts();
                }
                let slot = &mut self.slots[party];
                slot.replies = slot.replies.wrapping_add(1);
                slot.staged |= reply == Reply::Staged;
                slot.payload = payload.or(slot.payload.take());
                slot.last_error = error.or(slot.last_error.take());
                return reason.map(|reason| reason.blaming(slot.who.name()));
            }
            _ => {}
        }
        reason
    }

    fn outlook(&self) -> Outlook {
        Outlook {
            stage: self.machine.stage(),
            releases_callers: self.releases_callers(),
            is_overridden: self.machine.is_overridden(),
            owes_notice: self.machine.owes_notice(),
        }
    }
}

impl Input {
    pub fn abort(reason: AbortReason) -> Self {
        Self { event: Event::Abort, details: Details::of_reason(Some(reason)) }
    }

    pub fn replied(party: usize, DetailedReply { reply, details }: DetailedReply) -> Self {
        Self { event: Event::Replied(party, reply), details }
    }
}

impl From<Event> for Input {
    fn from(event: Event) -> Self {
        Self { event, details: Details::default() }
    }
}

/// Whether the event is a frequent one, which wakes waiters only if it changes the [`Outlook`]. Each
/// branch brings such events, so waking every branch for each would cost the square of their number.
fn is_routine(event: Event) -> bool {
    matches!(
        event,
        Event::Tick | Event::Abort | Event::Heard(_) | Event::SuperiorReplied(AskReply::Pending)
    )
}
