//! Where other nodes are.
//!
//! A superior that aborted has no record of its subordinates, yet they must reach it to learn that.
//! So the log keeps every contact's address, and a node greets them all when it starts.
//!
//! A node that was introduced by hand may hold other logs than its own, now or later. So its address
//! is tried for any log that does not answer at its last one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

use crate::driver::journal::Journal;
use crate::driver::registry::Registry;
use crate::driver::{NodeInfo, Refusal};
use crate::link::MAX_ADDRESS;
use crate::log::Record;
use crate::{LogId, Name};

/// Beyond these, the contact that has been silent longest, and that nothing waits for, is dropped.
const MAX_CONTACTS: usize = 4_096;
const MAX_INTRODUCED: usize = 8;

pub(crate) struct Contacts {
    journal: Arc<Journal>,
    registry: Arc<Registry>,
    /// When each contact was last heard. It has only those whose address is known to be durable.
    heard: Mutex<BTreeMap<LogId, Instant>>,
    /// The names that contacts have given since this opening.
    names: Mutex<BTreeMap<LogId, Name>>,
    introductions: Arc<Introductions>,
}

/// The nodes that were introduced lately. A node shares them with the logs that it has taken over.
#[derive(Default)]
pub(crate) struct Introductions {
    addresses: Mutex<VecDeque<String>>,
    news: Notify,
}

impl Contacts {
    pub fn new(
        journal: &Arc<Journal>,
        registry: &Arc<Registry>,
        introductions: Arc<Introductions>,
    ) -> Arc<Self> {
        let (journal, registry) = (journal.clone(), registry.clone());
        Arc::new(Self {
            journal,
            registry,
            heard: Mutex::default(),
            names: Mutex::default(),
            introductions,
        })
    }

    pub fn introductions(&self) -> &Arc<Introductions> {
        &self.introductions
    }

    pub fn all(&self) -> Vec<LogId> {
        self.journal.read(|ledger| ledger.addresses.keys().copied().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.journal.read(|ledger| ledger.addresses.is_empty())
    }

    pub(super) fn address_of(&self, log: LogId) -> Option<String> {
        self.journal.read(|ledger| ledger.addresses.get(&log).cloned())
    }

    /// A contact, as far as it is known.
    pub fn describe(&self, log: LogId) -> NodeInfo {
        let address = self.address_of(log);
        NodeInfo { log, name: self.names.lock().get(&log).copied(), address }
    }

    pub(super) fn note_name(&self, log: LogId, name: Option<Name>) {
        if let Some(name) = name.filter(|_| self.heard.lock().contains_key(&log)) {
            self.names.lock().insert(log, name);
        }
    }

    pub(super) fn is_at(&self, log: LogId, address: &str) -> bool {
        self.journal.read(|ledger| ledger.addresses.get(&log).is_some_and(|known| known == address))
    }

    /// Makes sure that the log durably has this address for `log`.
    pub(super) async fn remember(&self, log: LogId, address: &str) -> Result<(), Refusal> {
        if address.is_empty() || address.len() > MAX_ADDRESS {
            return Err(Refusal::BadAddress(address.into()));
        }
        let has_moved = !self.is_at(log, address);
        if let Some(heard) = self.heard.lock().get_mut(&log).filter(|_| !has_moved) {
            *heard = Instant::now();
            return Ok(());
        }
        self.heard.lock().remove(&log);
        self.make_room();
        match has_moved {
            true => self.journal.write(Record::Address(log, address.into())).await?,
            // Another message may have queued this address a moment ago.
            false => self.journal.flush().await?,
        }
        self.heard.lock().insert(log, Instant::now());
        if has_moved && self.journal.custody().is_ward() {
            self.introductions.news.notify_waiters();
        }
        Ok(())
    }

    fn make_room(&self) {
        if self.journal.read(|ledger| ledger.addresses.len()) < MAX_CONTACTS {
            return;
        }
        let neighbours = self.registry.all().into_iter().flat_map(|txn| txn.neighbours());
        let needed = BTreeSet::from_iter(neighbours.map(|peer| peer.log));
        let spare = self.all().into_iter().filter(|log| !needed.contains(log));
        let mut heard = self.heard.lock();
        if let Some(log) = spare.min_by_key(|log| heard.get(log).copied()) {
            heard.remove(&log);
            drop(heard);
            self.names.lock().remove(&log);
            self.journal.submit(Record::AddressForgotten(log));
        }
    }
}

impl Introductions {
    pub(super) fn add(&self, address: &str) {
        let mut addresses = self.addresses.lock();
        addresses.retain(|known| known != address);
        addresses.push_front(address.into());
        addresses.truncate(MAX_INTRODUCED);
        self.news.notify_waiters();
    }

    pub(super) fn addresses(&self) -> Vec<String> {
        self.addresses.lock().iter().cloned().collect()
    }

    /// Completes when a greeting that has failed may succeed.
    pub(super) fn news(&self) -> Notified<'_> {
        self.news.notified()
    }
}
