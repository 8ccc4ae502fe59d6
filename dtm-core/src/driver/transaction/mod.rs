//! One transaction on this node.
//!
//! Its state is private to this module, under one lock. Each file adds the operations for one
//! kind of request, and `step` is the only place where the machine runs.

mod attachments;
mod branches;
mod describe;
mod ending;
mod errands;
mod hooks;
mod imported;
mod jobs;
mod joining;
mod parties;
mod reasons;
mod receipts;
mod repairs;
mod replies;
mod requests;
mod savepoints;
mod stalls;
mod step;
mod stopwatch;
mod waiting;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use attachments::Attached;
pub use attachments::Attachment;
use errands::Errands;
pub use errands::{Errand, Sending};
use hooks::Hooks;
pub(crate) use imported::CoordinatorsWord;
pub(crate) use joining::Joined;
use parking_lot::Mutex;
use parties::Slot;
pub(crate) use parties::{PartyRef, Who};
pub(super) use reasons::lost_work;
use receipts::Posted;
use savepoints::Savepoints;
pub use savepoints::Under;
pub(crate) use savepoints::{OpenSavepoint, Owner, under};
use smallvec::SmallVec;
use stalls::Watch;
use stopwatch::Stopwatch;
use tracing::Span;
use waiting::Signals;

use super::{Host, Refusal, scope, trace};
use crate::base::{Access, Locals};
use crate::log::{Entry, Peer, Superior};
use crate::manager::Place;
use crate::protocol::{EntryState, Event, Machine, Role, Time, Write};
use crate::{AbortReason, BranchId, Name, TxnId, Xid};

/// The longest class, in bytes.
pub(crate) const MAX_CLASS: usize = 255;
/// Deadlocks through transactions that are nested deeper are left to the timeout.
const MAX_OUTER: usize = 32;
/// A longer timeout is none, which keeps every sum of times in range.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

pub(crate) struct Transaction {
    id: TxnId,
    host: Arc<Host>,
    /// The opening of the log under which it began.
    incarnation: u64,
    origin: Origin,
    /// The transactions that wait for this one, because it began inside their scope.
    outer: Vec<TxnId>,
    span: Span,
    inner: Mutex<Inner>,
    signals: Signals,
    locals: Locals,
    /// Code in its own scope has caused its abort, or has had an error because of it.
    is_abort_seen: AtomicBool,
}

/// What a transaction begins with.
#[derive(Debug, Default)]
pub(crate) struct Origin {
    pub timeout: Option<Duration>,
    pub class: Option<Arc<str>>,
    pub access: Access,
    pub trace_parent: Option<Arc<str>>,
    pub superior: Option<Superior>,
    /// The branch by which it came from its superior.
    pub witness: Option<BranchId>,
    /// How many nodes lie between it and the root.
    pub depth: u32,
}

/// All of a transaction that changes.
struct Inner {
    machine: Machine,
    /// By the machine's party numbers.
    slots: Vec<Slot>,
    /// Set when it aborts.
    reason: Option<AbortReason>,
    /// Set if it comes from the log, or once it is logged with a payload for a line.
    place: Option<Place>,
    hooks: Hooks,
    errands: Errands,
    attachments: Vec<Attached>,
    posted: Vec<Posted>,
    savepoints: Savepoints,
    /// The host has halted, and let go of it.
    abandoned: bool,
    /// Why the latest question to the superior got no reply.
    superior_error: Option<String>,
    watch: Watch,
    stopwatch: Stopwatch,
    /// The forced writes that are under way. The log answers them in order.
    forcing: SmallVec<[Write; 4]>,
    /// How many handles own it, if it is imported.
    owners: u32,
    /// It has been given an attachment, or has refused something since its abort.
    has_been_needed: Cell<bool>,
    /// Those who wait have something new to see.
    has_news: bool,
    /// The target of each token that was issued with no link, and so with no proof.
    unproven: BTreeMap<BranchId, Option<Name>>,
    /// When its timer is set for.
    timer: Option<Time>,
}

impl Transaction {
    /// Registers a new transaction, or gives the one that already has its id.
    pub(super) fn begin(
        host: &Arc<Host>,
        id: TxnId,
        mut origin: Origin,
    ) -> Result<Arc<Self>, Arc<Self>> {
        let now = host.timers().now();
        let deadline = origin.timeout.filter(|it| *it < CENTURY).map(|timeout| now + timeout);
        let role = role(origin.superior.as_ref());
        let mut machine = Machine::new(role, host.settings().timing, now, deadline);
        if host.custody().is_shared() {
            machine.fence();
        }
        let mut inner = Inner {
            watch: Watch::new(host, now, machine.deadline()),
            stopwatch: Stopwatch::start(now),
            owners: u32::from(role == Role::Imported),
            ..Inner::new(machine, Vec::with_capacity(2))
        };
        let timer = inner.next_waking();
        inner.timer = timer;
        let txn = Arc::new(Self {
            id,
            host: host.clone(),
            incarnation: host.journal().peer().incarnation,
            span: trace::open_span(id, &mut origin),
            origin,
            outer: scope::current().map_or_else(Vec::new, |outer| outer.with_outer()),
            inner: Mutex::new(inner),
            signals: Signals::default(),
            locals: Locals::default(),
            is_abort_seen: AtomicBool::new(false),
        });
        host.registry().insert(&txn)?;
        if let Some(at) = timer {
            host.timers().reset(id, None, at);
        }
        if host.lifecycle().is_halted() {
            txn.abandon();
        }
        Ok(txn)
    }

    /// Takes up a transaction that the log says is unfinished.
    pub(super) fn resume(host: &Arc<Host>, entry: &Entry) {
        let place = Some(host.journal().places().resume());
        let (kinds, slots): (Vec<_>, _) = entry.parties.iter().map(Slot::from_log).unzip();
        let (role, now) = (role(entry.superior.as_ref()), host.timers().now());
        let machine = Machine::recovered(role, host.settings().timing, now, entry.state, kinds);
        let (class, superior) = (entry.class.clone(), entry.superior.clone());
        let mut origin = Origin { class, superior, ..Origin::default() };
        let txn = Arc::new(Self {
            id: entry.id,
            host: host.clone(),
            incarnation: entry.incarnation,
            span: trace::open_span(entry.id, &mut origin),
            origin,
            outer: Vec::new(),
            inner: Mutex::new(Inner { place, ..Inner::new(machine, slots) }),
            signals: Signals::default(),
            locals: Locals::default(),
            is_abort_seen: AtomicBool::new(false),
        });
        assert!(host.registry().insert(&txn).is_ok(), "a ledger holds each id once");
        if let Some(Superior::Foreign(foreign_id)) = &entry.superior {
            host.imports().insert(foreign_id.clone(), &txn);
        }
        txn.feed(match entry.state {
            // Where an operator gives the verdict, a forced outcome is the real one.
            EntryState::Overridden(outcome) if txn.awaits_operator() => Event::Told(outcome),
            _ => Event::Tick,
        });
    }

    pub fn id(&self) -> TxnId {
        self.id
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.host
    }

    pub fn class(&self) -> Option<&Arc<str>> {
        self.origin.class.as_ref()
    }

    pub fn access(&self) -> Access {
        self.origin.access
    }

    /// Its own span as a `traceparent` if that is exported, or else the one that it was given.
    pub fn trace_parent(&self) -> Option<&str> {
        self.origin.trace_parent.as_deref()
    }

    pub fn locals(&self) -> &Locals {
        &self.locals
    }

    pub fn span(&self) -> &Span {
        &self.span
    }

    /// The transactions in whose scope it began, outermost first.
    pub fn outer(&self) -> &[TxnId] {
        &self.outer
    }

    /// The log and the opening under which other nodes know it.
    pub fn peer(&self) -> Peer {
        Peer { log: self.host.log_id(), incarnation: self.incarnation }
    }

    pub fn xid(&self, participant: Name) -> Xid {
        Xid { txn: self.id, log: self.host.log_id(), incarnation: self.incarnation, participant }
    }

    pub fn time_left(&self) -> Option<Duration> {
        self.time_left_in(&self.inner.lock())
    }

    /// Fails unless the transaction still takes work.
    pub fn check(&self) -> Result<(), Refusal> {
        self.check_in(&self.inner.lock())
    }

    /// Whether nothing has depended on it, so that its outcome makes no difference.
    pub fn is_unused(&self) -> bool {
        let inner = self.inner.lock();
        inner.slots.is_empty()
            && inner.hooks.added == 0
            && inner.machine.branches().count() == 0
            && !inner.has_been_needed.get()
    }

    /// Runs `future`, but drops it and fails as soon as the transaction takes no more work.
    pub async fn unless_stopped<F: Future>(&self, future: F) -> Result<F::Output, Refusal> {
        tokio::select! {
            biased;
            refusal = self.wait(|inner| self.check_in(inner).err()) => Err(refusal),
            output = future => Ok(output),
        }
    }

    /// Lets go of everything, since the host has halted. The log and the stores keep the rest.
    pub fn abandon(&self) {
        let mut inner = self.inner.lock();
        inner.abandoned = true;
        if !inner.machine.is_finished() {
            self.unregister(&mut inner);
        }
        let states: Vec<_> = inner.slots.iter_mut().map(|slot| slot.state.take()).collect();
        let hooks = std::mem::take(&mut inner.hooks);
        inner.end_attachments();
        // Users' destructors run outside the lock.
        drop(inner);
        drop((states, hooks));
        self.signals.wake_all();
    }

    /// A key that sorts transactions in the order in which their payloads must be replayed.
    pub(super) fn log_order(&self) -> impl Ord + use<> {
        (self.inner.lock().place.map_or(u64::MAX, |place| place.number), self.id)
    }

    fn check_in(&self, inner: &Inner) -> Result<(), Refusal> {
        match &inner.reason {
            Some(reason) => {
                self.note_abort_seen();
                inner.has_been_needed.set(true);
                Err(Refusal::Aborted(reason.clone()))
            }
            None if inner.abandoned => Err(Refusal::ShutDown),
            None if inner.machine.takes_work() => Ok(()),
            None => Err(Refusal::Ended(self.id)),
        }
    }

    fn time_left_in(&self, inner: &Inner) -> Option<Duration> {
        inner.machine.deadline().map(|deadline| deadline.saturating_sub(self.host.timers().now()))
    }

    fn unregister(&self, inner: &mut Inner) {
        if let Some(at) = inner.timer.take() {
            self.host.timers().cancel(self.id, at);
        }
        self.host.registry().remove(self.id);
    }

    /// What waits for a transaction that begins in this one's scope.
    fn with_outer(&self) -> Vec<TxnId> {
        let nearest = &self.outer[self.outer.len().saturating_sub(MAX_OUTER)..];
        [nearest, &[self.id]].concat()
    }

    /// Its superior, if that is a node.
    fn superior_node(&self) -> Option<Peer> {
        match self.origin.superior {
            Some(Superior::Node(peer)) => Some(peer),
            _ => None,
        }
    }

    /// Whether a salvage has left its verdict to an operator.
    fn awaits_operator(&self) -> bool {
        matches!(self.origin.superior, Some(Superior::Operator { .. }))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(foreign_id) = self.foreign_id() {
            self.host.imports().remove_dropped(foreign_id);
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.id).finish()
    }
}

impl Inner {
    fn new(machine: Machine, slots: Vec<Slot>) -> Self {
        Self {
            machine,
            slots,
            reason: None,
            place: None,
            hooks: Hooks::default(),
            errands: Errands::default(),
            attachments: Vec::new(),
            posted: Vec::new(),
            savepoints: Savepoints::default(),
            abandoned: false,
            superior_error: None,
            watch: Watch::default(),
            stopwatch: Stopwatch::default(),
            forcing: SmallVec::new(),
            owners: 0,
            has_been_needed: Cell::new(false),
            has_news: false,
            unproven: BTreeMap::new(),
            timer: None,
        }
    }

    /// When the machine or the watch for stalls next needs the timer.
    fn next_waking(&self) -> Option<Time> {
        self.machine.next_tick().into_iter().chain(self.watch.next_look()).min()
    }
}

fn role(superior: Option<&Superior>) -> Role {
    match superior {
        None => Role::Root,
        Some(Superior::Node(_)) => Role::Subordinate,
        Some(Superior::Foreign(_) | Superior::Operator { .. }) => Role::Imported,
    }
}
