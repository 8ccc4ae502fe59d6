//! Finishing another node's log.
//!
//! A ward is a second host, which runs the ordinary recovery on the log that was taken over. It
//! borrows the managers and the link of its *guardian*, and begins no transactions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::managers::Borrowed;
use super::{Claim, Host, Manager, Marks, OpenLog, attach_link, declare};
use crate::log::{Ledger, LoggedParty, Record, Superior};
use crate::{FullText, LogId, Name};

/// The hosts of the logs that a node has taken over.
#[derive(Default)]
pub(super) struct Wards {
    hosts: Mutex<BTreeMap<LogId, Arc<Host>>>,
}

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

/// What it takes to finish a log.
struct Needs {
    stores: BTreeSet<Name>,
    link: bool,
}

impl Wards {
    pub fn all(&self) -> Vec<Arc<Host>> {
        self.hosts.lock().values().cloned().collect()
    }

    pub fn get(&self, log: LogId) -> Option<Arc<Host>> {
        self.hosts.lock().get(&log).cloned()
    }
}

impl Ward {
    /// Starts work on a log whose epoch the caller has raised.
    pub(crate) fn adopt(guardian: &Arc<Host>, mut log: OpenLog, marks: Marks) -> Self {
        let mut stores = Needs::of(&log.ledger).stores;
        stores.extend(log.ledger.stores.keys());
        // It issues no ids, so this incarnation need not be durable.
        log.ledger.apply(Record::Opened(guardian.entropy().number()));
        let host = guardian.start_ward(log, marks);
        guardian.wards().hosts.lock().insert(host.log_id(), host.clone());
        if guardian.lifecycle().is_halted() {
            host.halt();
        }
        Self { guardian: guardian.clone(), host, stores }
    }

    /// Gives the ward what its guardian has gained since. Call it until the ward is finished.
    pub async fn tend(&self) {
        if let Ok(link) = self.guardian.courier().link() {
            // It refuses the link only if it has it already.
            let _ = attach_link(&self.host, link.clone());
        }
        let ledger = self.ledger();
        let missing = self.stores.iter().filter(|name| !self.host.managers().has(**name));
        let declared = missing
            .filter_map(|name| lend(&self.guardian, *name, &ledger))
            .map(|lent| declare(&self.host, Arc::new(Borrowed::new(&self.host, lent)), Claim::New));
        let results = futures::future::join_all(declared).await;
        for error in results.into_iter().filter_map(Result::err).map(crate::Error::from) {
            let log = self.host.log_id();
            tracing::debug!(%log, error = error.full_text(), "a store cannot take a ward's work yet");
        }
    }

    /// Whether every transaction has finished, every store has been recovered, and no damage waits.
    pub fn is_finished(&self) -> bool {
        let host = &self.host;
        let is_recovered = |manager: &Arc<dyn Manager>| {
            manager.registration().report().is_some_and(|report| report.error.is_none())
        };
        host.registry().is_empty()
            && host.journal().read(Ledger::is_finished)
            && host.managers().all().iter().all(is_recovered)
            && (host.courier().has_link() || !self.has_contacts())
            && !self.is_halted()
    }

    /// Whether what is left needs a store or a link that the guardian lacks.
    pub fn lacks_means(&self) -> bool {
        let mut ledger = self.ledger();
        self.host.registry().all().iter().for_each(|txn| ledger.apply(txn.remaining_entry()));
        coverage(&self.guardian, &ledger) != Coverage::All
    }

    /// Whether every node that the log knows has heard where it is now.
    pub fn has_greeted(&self) -> bool {
        self.host.courier().has_greeted()
    }

    /// Whether the log knows any other node.
    pub fn has_contacts(&self) -> bool {
        !self.host.contacts().is_empty()
    }

    /// Whether it has stopped.
    pub fn is_halted(&self) -> bool {
        self.host.lifecycle().is_halted()
    }

    /// Waits until all of its records are durable. False if they never will be.
    pub async fn flush(&self) -> bool {
        self.host.journal().flush().await.is_ok()
    }

    /// Runs one more recovery pass, which removes the marks of what has finished. True if it has
    /// been through every store that may have them.
    pub async fn sweep(&self) -> bool {
        self.host.recovery().run_all().await;
        identified(&self.ledger()).all(|name| self.host.managers().has(name)) && self.is_finished()
    }

    /// Stops the work, and closes the log's queue.
    pub fn halt(&self) {
        self.host.halt();
    }

    fn ledger(&self) -> Ledger {
        self.host.journal().read(Ledger::clone)
    }
}

impl Drop for Ward {
    fn drop(&mut self) {
        self.host.halt();
        self.guardian.wards().hosts.lock().retain(|_, ward| !Arc::ptr_eq(ward, &self.host));
    }
}

impl std::fmt::Debug for Ward {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Ward").field(&self.host.log_id()).finish()
    }
}

/// How much of the work in `ledger` the guardian could do.
pub(crate) fn coverage(guardian: &Host, ledger: &Ledger) -> Coverage {
    let Needs { stores, link } = Needs::of(ledger);
    let needed = stores.len() + usize::from(link);
    let stores_here = stores.iter().filter_map(|name| lend(guardian, *name, ledger)).count();
    match stores_here + usize::from(link && guardian.courier().has_link()) {
        here if here == needed => Coverage::All,
        0 => Coverage::None,
        _ => Coverage::Some,
    }
}

/// Whether the guardian has every store in which the log of `ledger` may have left marks.
pub(crate) fn can_sweep(guardian: &Host, ledger: &Ledger) -> bool {
    identified(ledger).all(|name| lend(guardian, name, ledger).is_some())
}

/// The guardian's manager of this name, if it is the very store that `ledger` means.
fn lend(guardian: &Host, name: Name, ledger: &Ledger) -> Option<Arc<dyn Manager>> {
    let manager = guardian.managers().get(name)?;
    let identity = guardian.journal().identity_of(name).unwrap_or_default();
    let is_it = |wanted: &String| *wanted == identity || manager.had_identity(wanted);
    let is_same = ledger.stores.get(&name).is_none_or(is_it);
    (is_same && !manager.registration().volatile).then_some(manager)
}

/// The stores of a log that have an identity, as all do that keep marks.
fn identified(ledger: &Ledger) -> impl Iterator<Item = Name> {
    ledger.stores.iter().filter(|(_, identity)| !identity.is_empty()).map(|(name, _)| *name)
}

impl Needs {
    fn of(ledger: &Ledger) -> Self {
        let rosters = ledger.rosters.values().filter(|roster| !roster.stores.is_empty());
        let mut needs = Self {
            stores: rosters.flat_map(|it| it.stores.union(&it.deciders)).copied().collect(),
            // A contact may have prepared for a transaction that this log never recorded.
            link: !ledger.addresses.is_empty(),
        };
        for entry in ledger.entries() {
            needs.link |= matches!(entry.superior, Some(Superior::Node(_)));
            for party in &entry.parties {
                match party {
                    LoggedParty::Participant { manager, .. } | LoggedParty::Decider(manager) => {
                        needs.stores.insert(*manager);
                    }
                    LoggedParty::Node(_) => needs.link = true,
                }
            }
        }
        needs
    }
}
