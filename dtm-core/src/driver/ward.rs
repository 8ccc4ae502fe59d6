//! Finishing another node's log.
//!
//! A ward is a second host, which runs the ordinary recovery on the log that was taken over. It
//! borrows its guardian's managers and link, and begins no transactions.

use std::collections::BTreeSet;
use std::error::Error as StdError;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::{Host, Phase, Sharing};
use crate::link::Endpoint;
use crate::log::{Ledger, LoggedParty, Queue, Record, Superior};
use crate::protocol::Call;
use crate::rm::erased::{DetailedReply, Fallible, Manager, Registration, StateCell};
use crate::rm::{Context, Join, Savepoint, Started, Waits};
use crate::{AbortKind, LogId, Name, Xid};

/// A log that this node has taken over. Dropping it stops the work.
pub struct Ward {
    guardian: Arc<Host>,
    host: Arc<Host>,
    /// The stores that the log may have work or marks in.
    stores: BTreeSet<Name>,
}

/// How much of a log's work a node could do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    /// It has every store that the log needs, and a link if it needs one.
    All,
    /// It has some of them.
    Some,
    /// It has none.
    None,
}

/// A guardian's manager, with recovery records of its own.
struct Borrowed(Registration, Arc<dyn Manager>);

impl Host {
    pub fn coverage(&self, ledger: &Ledger) -> Coverage {
        let (stores, linked) = needs(ledger);
        let has = stores.iter().map(|name| self.lend(*name, ledger).is_some());
        let has: Vec<_> = has.chain(linked.then(|| self.link.get().is_some())).collect();
        match has.iter().filter(|has| **has).count() {
            count if count == has.len() => Coverage::All,
            0 => Coverage::None,
            _ => Coverage::Some,
        }
    }

    /// Whether it has every store in which `ledger`'s log may have left marks.
    pub fn can_sweep(&self, ledger: &Ledger) -> bool {
        identified(ledger).all(|name| self.lend(name, ledger).is_some())
    }

    /// Starts work on a log whose epoch the caller has raised, and whose queue it writes out.
    pub fn adopt(
        self: &Arc<Self>,
        id: LogId,
        mut ledger: Ledger,
        queue: Arc<Queue>,
        keeps_marks: bool,
    ) -> Ward {
        let stores = needs(&ledger).0.into_iter().chain(ledger.stores.keys().copied()).collect();
        // It issues no ids, so this incarnation need not be durable.
        ledger.apply(Record::Opened(self.entropy.number()));
        let sharing = Sharing {
            cluster: self.sharing.cluster.clone(),
            lease: self.sharing.lease.clone(),
            introductions: self.sharing.introductions.clone(),
            is_ward: true,
            keeps_marks,
            ..Sharing::default()
        };
        let host =
            Self::start(id, ledger, queue, self.settings.clone(), self.entropy.clone(), sharing);
        self.sharing.wards.lock().insert(id, host.clone());
        if self.phase() == Phase::Halted {
            host.halt();
        }
        Ward { guardian: self.clone(), host, stores }
    }

    /// The manager of this name, if it is the very store that `ledger` means.
    fn lend(&self, name: Name, ledger: &Ledger) -> Option<Arc<dyn Manager>> {
        let manager = self.managers.read().get(&name).cloned()?;
        let identity = self.ledger.lock().stores.get(&name).cloned().unwrap_or_default();
        let is_it = |wanted: &String| *wanted == identity || manager.had_identity(wanted);
        let same = ledger.stores.get(&name).is_none_or(is_it);
        (same && !manager.registration().volatile).then_some(manager)
    }
}

impl Ward {
    /// Gives the ward what its guardian has gained since. Call it until the ward is finished.
    pub async fn tend(&self) {
        if let (Some(link), None) = (self.guardian.link.get(), self.host.link.get()) {
            let _ = Endpoint::attach_host(&self.host, link.clone());
        }
        let ledger = self.host.ledger.lock().clone();
        let declared = self.stores.iter().filter_map(|name| {
            let lent = self.guardian.lend(*name, &ledger)?;
            let known = self.host.managers.read().contains_key(name);
            (!known)
                .then(|| self.host.declare(Arc::new(Borrowed(lent.registration().fresh(), lent))))
        });
        for error in futures::future::join_all(declared).await.into_iter().filter_map(Result::err) {
            tracing::debug!(log = %self.host.id, %error, "a store cannot take a ward's work yet");
        }
    }

    /// Whether every transaction has finished, every store has been recovered, and no damage waits.
    pub fn is_finished(&self) -> bool {
        let finished = self.host.registry.len() == 0 && self.host.ledger.lock().is_finished();
        let managers = self.host.managers.read();
        let clean = managers.values().all(|manager| {
            manager
                .registration()
                .report
                .lock()
                .as_ref()
                .is_some_and(|report| report.error.is_none())
        });
        let reachable = self.host.link.get().is_some() || !self.has_contacts();
        finished && clean && reachable && self.host.phase() != Phase::Halted
    }

    /// Whether what is left needs a store or a link that the guardian lacks.
    pub fn is_stranded(&self) -> bool {
        let mut ledger = self.host.ledger.lock().clone();
        self.host.registry.all().iter().for_each(|txn| ledger.apply(txn.remaining()));
        self.guardian.coverage(&ledger) != Coverage::All
    }

    /// Whether every node that the log knows has heard where it is now.
    pub fn has_greeted(&self) -> bool {
        self.host.contacts.lock().greeted
    }

    /// Whether the log knows any other node.
    pub fn has_contacts(&self) -> bool {
        !self.host.ledger.lock().addresses.is_empty()
    }

    /// Whether it has stopped.
    pub fn is_halted(&self) -> bool {
        self.host.phase() == Phase::Halted
    }

    /// Waits until all of its records are durable. False if they never will be.
    pub async fn flush(&self) -> bool {
        self.host.flush().await.is_ok()
    }

    /// Runs one more recovery pass, which removes the marks of what has finished. True if it has
    /// been through every store that may have them.
    pub async fn sweep(&self) -> bool {
        self.host.recover_all().await;
        let ledger = self.host.ledger.lock().clone();
        let is_declared = |name| self.host.managers.read().contains_key(&name);
        identified(&ledger).all(is_declared) && self.is_finished()
    }

    /// Stops the work, and closes the log's queue.
    pub fn halt(&self) {
        self.host.halt();
    }
}

impl Drop for Ward {
    fn drop(&mut self) {
        self.host.halt();
        self.guardian.sharing.wards.lock().retain(|_, ward| !Arc::ptr_eq(ward, &self.host));
    }
}

impl std::fmt::Debug for Ward {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Ward").field(&self.host.id).finish()
    }
}

/// The stores of a log that have an identity, as all do that keep marks.
fn identified(ledger: &Ledger) -> impl Iterator<Item = Name> {
    ledger.stores.iter().filter(|(_, identity)| !identity.is_empty()).map(|(name, _)| *name)
}

/// The stores that a log has work in, and whether it has work with other nodes.
fn needs(ledger: &Ledger) -> (BTreeSet<Name>, bool) {
    let rosters = ledger.rosters.values().filter(|roster| !roster.stores.is_empty());
    let mut stores: BTreeSet<_> =
        rosters.flat_map(|it| it.stores.union(&it.deciders)).copied().collect();
    // A contact may have prepared for a transaction that this log never recorded.
    let mut linked = !ledger.addresses.is_empty();
    for entry in ledger.entries() {
        linked |= matches!(entry.superior, Some(Superior::Node(_)));
        for member in &entry.parties {
            match member {
                LoggedParty::Participant { manager, .. } | LoggedParty::Decider(manager) => {
                    _ = stores.insert(*manager)
                }
                LoggedParty::Node(_) => linked = true,
            }
        }
    }
    (stores, linked)
}

impl Manager for Borrowed {
    fn registration(&self) -> &Registration {
        &self.0
    }

    fn new_state(&self) -> StateCell {
        self.1.new_state()
    }

    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply> {
        self.1.clone().call(call, cx, state)
    }

    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, Join> {
        self.1.started(started)
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        self.1.classify(error)
    }

    fn recover(&self) -> Fallible<'_, Vec<String>> {
        self.1.recover()
    }

    fn waits<'a>(&'a self, live: &'a [Xid]) -> Fallible<'a, Waits> {
        self.1.waits(live)
    }

    fn identity(&self) -> Fallible<'_, Option<String>> {
        self.1.identity()
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.1.had_identity(identity)
    }

    fn restore<'a>(&'a self, cx: &'a Context) -> Fallible<'a, Option<StateCell>> {
        self.1.restore(cx)
    }

    fn savepoint(&self, step: Savepoint, state: StateCell) -> Fallible<'_, ()> {
        self.1.savepoint(step, state)
    }

    fn marks(&self, log: LogId) -> Fallible<'_, Vec<Xid>> {
        self.1.marks(log)
    }

    fn remove_marks<'a>(&'a self, marks: &'a [Xid]) -> Fallible<'a, ()> {
        self.1.remove_marks(marks)
    }
}
