//! What the machine leaves out about each party, and the calls to those that are stores.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::jobs::Job;
use super::step::Input;
use super::{Inner, Transaction};
use crate::driver::guarded::guarded;
use crate::driver::managers::DetailedReply;
use crate::driver::refusal::LAPSED;
use crate::driver::{Manager, StateCell};
use crate::log::{LoggedParty, Peer};
use crate::manager::{Context, Line};
use crate::protocol::{Call, Event, Kind, OutcomeKind, Progress, Reply, Time};
use crate::{Name, Xid};

pub(super) struct Slot {
    pub who: Who,
    /// The manager that it joined through. After a restart, one is found by name for each call.
    pub manager: Option<Arc<dyn Manager>>,
    pub state: Option<StateCell>,
    pub payload: Option<Arc<[u8]>>,
    pub staged: bool,
    pub last_error: Option<String>,
    /// How many calls it has replied to.
    pub replies: u32,
    /// How many of the open savepoints it has set.
    pub savepoints: usize,
    /// How many operations on it are in progress.
    pub operations: u32,
    /// When a look for stalls first found one of them.
    pub busy_since: Option<Time>,
    /// How many operations on it have begun.
    pub uses: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Participant { manager: Name, name: Name },
    Decider(Name),
    Node(Peer),
}

/// One party of one transaction.
pub(crate) struct PartyRef {
    txn: Arc<Transaction>,
    party: usize,
    who: Who,
}

impl Transaction {
    /// Those of its parties that are not done, and that `is_chosen` accepts.
    pub fn parties_left(self: &Arc<Self>, is_chosen: impl Fn(&Who) -> bool) -> Vec<PartyRef> {
        let inner = self.inner.lock();
        let all = inner.slots.iter().map(|slot| slot.who).enumerate();
        all.filter(|(party, who)| {
            inner.machine.progress(*party) != Progress::Done && is_chosen(who)
        })
        .map(|(party, who)| PartyRef { txn: self.clone(), party, who })
        .collect()
    }

    /// The nodes that it came from, or went to.
    pub fn neighbours(&self) -> Vec<Peer> {
        let inner = self.inner.lock();
        let below = inner.slots.iter().filter_map(|slot| match slot.who {
            Who::Node(peer) => Some(peer),
            _ => None,
        });
        self.superior_node().into_iter().chain(below).collect()
    }

    pub(super) fn call(self: &Arc<Self>, inner: &Inner, party: usize, call: Call) -> Job {
        let who = inner.slots[party].who;
        let reply = match who {
            Who::Node(peer) => Ok(Box::pin(self.call_node(inner, party, peer, call)) as _),
            Who::Participant { manager, name } => {
                self.call_store(inner, party, manager, name, call)
            }
            Who::Decider(name) => self.call_store(inner, party, name, name, call),
        };
        match reply {
            Ok(reply) => Job::call(party, call, self.traced(who, call, reply)),
            Err(in_its_place) => Job::ready(Input::replied(party, in_its_place)),
        }
    }

    /// Returns once a party has shown no work on its one-phase commit for `limit`.
    pub(super) async fn silence_of(self: &Arc<Self>, party: usize, limit: Duration) {
        let is_committing = async || {
            let (manager, cx) = {
                let inner = self.inner.lock();
                let slot = &inner.slots[party];
                (slot.manager.clone()?, self.context(&inner, party, slot.who.name()?))
            };
            let has_time = cx.time_left() != Some(Duration::ZERO);
            (has_time && guarded(limit / 2, manager.is_committing(&cx)).await.ok()?).then_some(())
        };
        loop {
            let start = Instant::now();
            sleep(limit / 2).await;
            if Box::pin(is_committing()).await.is_none() {
                return sleep_until(start + limit).await;
            }
            self.feed_detached(Event::Heard(party));
        }
    }

    /// The call, or the reply that the node gives in the store's place.
    fn call_store(
        &self,
        inner: &Inner,
        party: usize,
        manager_name: Name,
        name: Name,
        call: Call,
    ) -> Result<futures::future::BoxFuture<'static, DetailedReply>, DetailedReply> {
        let slot = &inner.slots[party];
        let (manager, state) = match (&slot.manager, call) {
            (Some(manager), _) if !manager.registration().is_forgotten() => {
                (manager.clone(), slot.state.clone())
            }
            (Some(_), Call::Prepare | Call::OnePhase) => return Err(DetailedReply::forgotten()),
            (Some(manager), Call::Finish(outcome))
                if outcome != OutcomeKind::Commit || manager.registration().volatile =>
            {
                return Err(Reply::Forget.into());
            }
            _ => match self.host.managers().get(manager_name) {
                Some(manager) => (manager, None),
                None => {
                    let why = format!("waiting for `{manager_name}` to be declared");
                    return Err(DetailedReply::with_error(Reply::Parked, why));
                }
            },
        };
        // Another node may be applying the same payload by now.
        let applies = slot.staged && call == Call::Finish(OutcomeKind::Commit);
        if applies && !self.host.custody().holds_lease() {
            return Err(DetailedReply::with_error(Reply::CutOff, LAPSED));
        }
        let permit = manager.registration().permit.as_ref().filter(|_| applies).cloned();
        Ok(manager.call(call, Context { permit, ..self.context(inner, party, name) }, state))
    }

    fn context(&self, inner: &Inner, party: usize, name: Name) -> Context {
        Context {
            xid: self.xid(name),
            class: self.origin.class.clone(),
            payload: inner.slots[party].payload.clone(),
            reason: inner.reason.clone(),
            deadline: inner.machine.deadline().map(|at| self.host.timers().instant(at)),
            dependants: inner.machine.has_dependants(),
            read_only: self.origin.access.read_only,
            place: inner.place,
            permit: None,
        }
    }
}

impl PartyRef {
    /// `None` if it is a node.
    pub fn xid(&self) -> Option<Xid> {
        self.who.name().map(|name| self.txn.xid(name))
    }

    /// What its manager would be told with a call now. `None` if it is a node.
    pub fn context(&self) -> Option<Context> {
        self.who.name().map(|name| self.txn.context(&self.txn.inner.lock(), self.party, name))
    }

    /// The manager that it joined through, and its state.
    pub fn manager_and_state(&self) -> Option<(Arc<dyn Manager>, Option<StateCell>)> {
        let slot = &self.txn.inner.lock().slots[self.party];
        Some((slot.manager.clone()?, slot.state.clone()))
    }

    /// Whether it is a decider whose verdict is still to come.
    pub fn is_decider(&self) -> bool {
        self.txn.inner.lock().machine.is_decider(self.party)
    }

    /// Gives it a state from a manager that is being declared, unless it has finished since.
    pub fn restore(&self, manager: &Arc<dyn Manager>, state: StateCell) {
        let mut inner = self.txn.inner.lock();
        if inner.machine.progress(self.party) != Progress::Done {
            let slot = &mut inner.slots[self.party];
            let old = (slot.manager.replace(manager.clone()), slot.state.replace(state));
            drop(inner);
            drop(old);
        }
    }

    /// Makes the call that it waits for now. The future waits for the end of that one attempt.
    pub fn retry(&self) -> impl Future<Output = ()> {
        let (party, before) = (self.party, self.txn.inner.lock().slots[self.party].replies);
        self.txn.feed(Event::Retry);
        self.txn.wait_until(move |inner| {
            let has_replied = inner.slots[party].replies != before;
            has_replied || inner.abandoned || !inner.machine.is_calling(party)
        })
    }

    /// Waits until no call to it is under way.
    pub async fn idle(&self) {
        self.txn.wait_until(|inner| inner.abandoned || !inner.machine.is_calling(self.party)).await;
    }

    /// Aborts its transaction if that still may, and drops its state.
    pub fn lose_manager(&self, manager: Name) {
        self.txn.doom(DetailedReply::forgotten_reason().with_participant(manager));
        // A call that is under way has its own reference.
        let state = self.txn.inner.lock().slots[self.party].state.take();
        drop(state);
    }

    /// Gives up on delivering the outcome to it.
    pub fn remove(&self) {
        self.txn.feed(Event::Remove(self.party));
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
            operations: 0,
            busy_since: None,
            uses: 0,
        }
    }

    /// Its name and its manager's line, if it has a payload for one.
    pub fn line(&self) -> Option<(Name, &dyn Line)> {
        let line = self.manager.as_ref().filter(|_| self.staged)?.line()?;
        Some((self.who.name()?, line))
    }

    pub fn from_log(party: &LoggedParty) -> (Kind, Self) {
        match party.clone() {
            LoggedParty::Participant { manager, name, payload, staged } => {
                let who = Who::Participant { manager, name };
                (Kind::Durable, Self { payload, staged, ..Self::new(who) })
            }
            LoggedParty::Node(peer) => (Kind::Remote, Self::new(Who::Node(peer))),
            LoggedParty::Decider(name) => (Kind::Decider, Self::new(Who::Decider(name))),
        }
    }

    pub fn for_log(&self) -> LoggedParty {
        match self.who {
            Who::Participant { manager, name } => {
                let (payload, staged) = (self.payload.clone(), self.staged);
                LoggedParty::Participant { manager, name, payload, staged }
            }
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

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Participant { name, .. } | Self::Decider(name) => write!(f, "{name}"),
            Self::Node(peer) => write!(f, "node:{}", peer.log),
        }
    }
}
