//! One transaction on this node: its machine, its parties, and how to wait for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;
use tracing::Span;

use super::{Host, Phase};
use crate::deadlock::Watch;
use crate::internal::Attachment;
use crate::log::{Entry, LoggedParty, Peer, Superior};
use crate::observe::{self, Clock};
use crate::protocol::{Kind, Machine, OutcomeKind, Role, Stage, Time, Write};
use crate::rm::erased::{Manager, StateCell};
use crate::txn::Level;
use crate::{AbortKind, AbortReason, BoxError, Error, Name, Outcome, TxnId, TxnRef};
use crate::{BranchId, Unknowable, Xid};

/// Deadlocks through transactions that are nested deeper are left to the timeout.
const MAX_OUTER: usize = 32;
/// A longer timeout is none, which keeps every sum of times in range.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

type BeforeHook = Box<dyn FnOnce(TxnRef) -> BoxFuture<'static, Result<(), BoxError>> + Send>;
type AfterHook = Box<dyn FnOnce(Result<Outcome, Unknowable>) -> BoxFuture<'static, ()> + Send>;

pub(crate) struct Transaction {
    pub id: TxnId,
    pub host: Arc<Host>,
    pub incarnation: u64,
    pub class: Option<Arc<str>>,
    pub trace_parent: Option<Arc<str>>,
    pub superior: Option<Superior>,
    /// The branch by which it came from its superior.
    pub witness: Option<BranchId>,
    pub depth: u32,
    /// The transactions that wait for this one, because it began inside their scope.
    pub outer: Vec<TxnId>,
    /// Its place in the log at opening. Later transactions come after all of those.
    pub place: usize,
    pub span: Span,
    pub core: Mutex<Core>,
    pub(super) changed: Notify,
}

/// What a transaction begins with.
#[derive(Debug, Default)]
pub(crate) struct Origin {
    pub timeout: Option<Duration>,
    pub class: Option<Arc<str>>,
    pub trace_parent: Option<Arc<str>>,
    pub superior: Option<Superior>,
    pub witness: Option<BranchId>,
    pub depth: u32,
}

pub(crate) struct Core {
    pub machine: Machine,
    /// By the machine's party numbers.
    pub slots: Vec<Slot>,
    /// Set when it aborts.
    pub reason: Option<AbortReason>,
    pub before_hooks: Vec<BeforeHook>,
    pub after_hooks: Vec<AfterHook>,
    /// What other crates keep until the outcome is delivered, each under a key of its own.
    pub attachments: Vec<(usize, Arc<dyn Attachment>)>,
    /// The open savepoints, outermost first.
    pub savepoints: Vec<Arc<Level>>,
    /// The failure that undid the latest savepoint that was meant to be kept.
    pub undone: Option<AbortReason>,
    pub abandoned: bool,
    /// Why the latest question to the superior got no answer.
    pub superior_error: Option<String>,
    pub watch: Watch,
    pub clock: Clock,
    /// The forced writes that are under way. The log answers them in order.
    pub(super) forcing: SmallVec<[Write; 4]>,
    /// How many handles own it, if it is imported.
    pub owners: u32,
    /// Those who wait have something new to see.
    pub(super) has_news: bool,
    /// The target of each token that was issued with no link, and so with no proof.
    pub unproven: BTreeMap<BranchId, Option<Name>>,
    /// The time of its timer in the registry.
    pub(super) armed: Option<Time>,
}

pub(crate) struct Slot {
    pub who: Who,
    /// The manager that it joined through. After a restart, one is found by name for each call.
    pub manager: Option<Arc<dyn Manager>>,
    pub state: Option<StateCell>,
    pub payload: Option<Arc<[u8]>>,
    pub staged: bool,
    pub last_error: Option<String>,
    pub replies: u32,
    /// How many of the open savepoints it has set.
    pub savepoints: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Participant { manager: Name, name: Name },
    Decider(Name),
    Node(Peer),
}

impl Transaction {
    /// Registers a new transaction, or gives the one that already has its id.
    pub fn begin(host: &Arc<Host>, id: TxnId, origin: Origin) -> Result<Arc<Self>, Arc<Self>> {
        let Origin { timeout, class, trace_parent, superior, witness, depth } = origin;
        let now = host.now();
        let deadline = timeout.filter(|timeout| *timeout < CENTURY).map(|timeout| now + timeout);
        let mut machine =
            Machine::new(role(superior.as_ref()), host.settings.timing, now, deadline);
        if host.settings.shared {
            machine.fence();
        }
        let watch = Watch::new(host, now);
        let armed = machine.next_tick().into_iter().chain(watch.at).min();
        let txn = Arc::new(Self {
            id,
            host: host.clone(),
            incarnation: host.incarnation,
            span: observe::span(id, class.as_deref(), trace_parent.as_deref()),
            class,
            trace_parent,
            superior,
            witness,
            depth,
            outer: crate::txn::try_current().map_or_else(Vec::new, |TxnRef(outer)| {
                outer.outer.iter().rev().take(MAX_OUTER).rev().copied().chain([outer.id]).collect()
            }),
            place: usize::MAX,
            core: Mutex::new(Core {
                armed,
                watch,
                clock: Clock::start(now),
                ..Core::new(machine, Vec::with_capacity(2))
            }),
            changed: Notify::new(),
        });
        host.registry.insert(&txn, armed)?;
        if host.phase() == Phase::Halted {
            txn.abandon();
        }
        Ok(txn)
    }

    pub(super) fn recover(host: &Arc<Host>, entry: &Entry, place: usize) -> Arc<Self> {
        let (kinds, slots): (Vec<_>, _) = entry.parties.iter().map(Slot::recover).unzip();
        let role = role(entry.superior.as_ref());
        let machine =
            Machine::recovered(role, host.settings.timing, host.now(), entry.state, kinds);
        let txn = Arc::new(Self {
            id: entry.id,
            host: host.clone(),
            incarnation: entry.incarnation,
            span: observe::span(entry.id, entry.class.as_deref(), None),
            class: entry.class.clone(),
            trace_parent: None,
            superior: entry.superior.clone(),
            witness: None,
            depth: 0,
            outer: Vec::new(),
            place,
            core: Mutex::new(Core::new(machine, slots)),
            changed: Notify::new(),
        });
        assert!(host.registry.insert(&txn, None).is_ok(), "a ledger holds each id once");
        if let Some(Superior::Foreign(foreign)) = &entry.superior {
            host.imports.lock().insert(foreign.clone(), Arc::downgrade(&txn));
        }
        txn
    }

    pub fn xid(&self, participant: Name) -> Xid {
        Xid { txn: self.id, log: self.host.id, incarnation: self.incarnation, participant }
    }

    /// Fails unless the transaction still takes work.
    pub fn check(&self, core: &Core) -> Result<(), Error> {
        if let Some(reason) = &core.reason {
            return Err(reason.clone().into());
        }
        if core.abandoned {
            return Err(Error::ShutDown);
        }
        if core.machine.takes_work() { Ok(()) } else { Err(Error::Ended(self.id)) }
    }

    /// Waits until `ready` gives a value. It is asked again after each change.
    pub async fn wait<T>(&self, mut ready: impl FnMut(&Core) -> Option<T>) -> T {
        if let Some(value) = ready(&self.core.lock()) {
            return value;
        }
        loop {
            let changed = self.changed.notified();
            if let Some(value) = ready(&self.core.lock()) {
                return value;
            }
            changed.await;
        }
    }

    /// Lets go of everything, since the node has halted. The log and the stores keep the rest.
    pub fn abandon(&self) {
        let mut core = self.core.lock();
        core.abandoned = true;
        if !core.machine.is_finished() {
            self.host.registry.remove(self.id, core.armed.take());
        }
        let states: Vec<_> = core.slots.iter_mut().map(|slot| slot.state.take()).collect();
        let hooks = (std::mem::take(&mut core.before_hooks), std::mem::take(&mut core.after_hooks));
        core.end_attachments();
        drop(core);
        drop((states, hooks));
        self.changed.notify_waiters();
    }

    /// The outcome if there is one, or why there will be none. `None` means not yet.
    pub fn outcome(&self, core: &Core) -> Option<Result<Outcome, Unknowable>> {
        let why = match core.machine.stage() {
            Stage::Decided(OutcomeKind::Commit) => return Some(Ok(Outcome::Commit)),
            Stage::Decided(OutcomeKind::Abort) => {
                let reason = core.reason.clone().unwrap_or_else(|| AbortKind::Unknown.into());
                return Some(Ok(Outcome::Abort(reason)));
            }
            Stage::Decided(OutcomeKind::Lost) => {
                "whoever decided it kept no record; look in the store"
            }
            Stage::Stranded => "the log failed; open the node again, which settles it",
            _ if core.abandoned => "the node shut down; open it again, which settles it",
            _ => return None,
        };
        Some(Err(Unknowable::new(self.id, why)))
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let Some(Superior::Foreign(foreign)) = &self.superior {
            let mut imports = self.host.imports.lock();
            if imports.get(foreign).is_some_and(|known| known.strong_count() == 0) {
                imports.remove(foreign);
            }
        }
    }
}

impl Core {
    fn new(machine: Machine, slots: Vec<Slot>) -> Self {
        Self {
            machine,
            slots,
            reason: None,
            before_hooks: Vec::new(),
            after_hooks: Vec::new(),
            attachments: Vec::new(),
            savepoints: Vec::new(),
            undone: None,
            abandoned: false,
            superior_error: None,
            watch: Watch::default(),
            clock: Clock::default(),
            forcing: SmallVec::new(),
            owners: 0,
            has_news: false,
            unproven: BTreeMap::new(),
            armed: None,
        }
    }

    pub(super) fn end_attachments(&mut self) {
        let committed = self.machine.stage() == Stage::Decided(OutcomeKind::Commit);
        self.attachments.drain(..).for_each(|(_, attachment)| attachment.end(committed));
    }

    /// Whether a caller of `end` has waited as long as it should.
    pub fn is_answered(&self) -> bool {
        self.machine.is_settled() || self.machine.is_in_doubt() || self.abandoned
    }
}

impl Slot {
    pub fn new(who: Who) -> Self {
        Self {
            who,
            manager: None,
            state: None,
            payload: None,
            staged: false,
            last_error: None,
            replies: 0,
            savepoints: 0,
        }
    }

    fn recover(member: &LoggedParty) -> (Kind, Self) {
        match member {
            LoggedParty::Participant { manager, name, payload, staged } => {
                let who = Who::Participant { manager: *manager, name: *name };
                (
                    Kind::Durable,
                    Self { payload: payload.clone(), staged: *staged, ..Self::new(who) },
                )
            }
            LoggedParty::Node(peer) => (Kind::Remote, Self::new(Who::Node(*peer))),
            LoggedParty::Decider(name) => (Kind::Decider, Self::new(Who::Decider(*name))),
        }
    }

    pub(super) fn member(&self) -> LoggedParty {
        match self.who {
            Who::Participant { manager, name } => LoggedParty::Participant {
                manager,
                name,
                payload: self.payload.clone(),
                staged: self.staged,
            },
            Who::Decider(name) => LoggedParty::Decider(name),
            Who::Node(peer) => LoggedParty::Node(peer),
        }
    }
}

impl Who {
    pub fn name(&self) -> Option<Name> {
        match self {
            Self::Participant { name, .. } | Self::Decider(name) => Some(*name),
            Self::Node(_) => None,
        }
    }

    pub fn manager(&self) -> Option<Name> {
        match self {
            Self::Participant { manager, .. } | Self::Decider(manager) => Some(*manager),
            Self::Node(_) => None,
        }
    }
}

fn role(superior: Option<&Superior>) -> Role {
    match superior {
        None => Role::Root,
        Some(Superior::Node(_)) => Role::Subordinate,
        Some(Superior::Foreign(_) | Superior::Operator { .. }) => Role::Imported,
    }
}
