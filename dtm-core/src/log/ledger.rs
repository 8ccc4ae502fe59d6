//! The sum of a log's records.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use hashbrown::HashMap;

use super::{AuditRecord, DamageRecord, Entry, PackedEntry, Record, Roster};
use crate::{LogId, Name, TxnId};

/// Work left by an opening older than these is shown to an operator, and never presumed aborted.
const INCARNATIONS: usize = 65_536;

const AUDITED: usize = 1_000;

/// Everything that a log still has to remember.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    /// Each opening of the log, oldest first.
    pub incarnations: VecDeque<u64>,
    /// The identity of the store behind each manager's name.
    pub stores: BTreeMap<Name, String>,
    /// Where each known node was last seen.
    pub addresses: BTreeMap<LogId, String>,
    /// What each incarnation may have left behind, until recovery has been there.
    pub rosters: BTreeMap<u64, Roster>,
    /// Damage that nobody has cleared, by transaction.
    pub damage: BTreeMap<TxnId, Vec<DamageRecord>>,
    /// The latest repairs, oldest first.
    pub audit: VecDeque<AuditRecord>,
    entries: HashMap<TxnId, Placed>,
    next_place: u64,
}

/// An entry with its place in the log, since staged payloads are replayed in that order.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Placed {
    place: u64,
    entry: PackedEntry,
}

impl Ledger {
    /// Adds a record. Adding it twice in a row changes nothing more.
    pub fn apply(&mut self, record: Record) {
        match record {
            Record::Opened(incarnation) => {
                if self.incarnations.back() != Some(&incarnation) {
                    self.incarnations.push_back(incarnation);
                    self.rosters.retain(|_, roster| !roster.stores.is_empty());
                }
                if self.incarnations.len() > INCARNATIONS {
                    self.incarnations.pop_front();
                }
            }
            Record::Entry(entry) => {
                let place = self.entries.get(&entry.id()).map_or(self.next_place, |old| old.place);
                self.next_place += 1;
                self.entries.insert(entry.id(), Placed { place, entry });
            }
            Record::End(id) => drop(self.entries.remove(&id)),
            Record::OwnershipProof => {}
            Record::Store(name, identity) => drop(self.stores.insert(name, identity)),
            Record::Damage(damage) => {
                let known = self.damage.entry(damage.id).or_default();
                if known.iter().all(|old| old.participant != damage.participant) {
                    known.push(damage);
                }
            }
            Record::RosterCleared(incarnation) => drop(self.rosters.remove(&incarnation)),
            Record::Roster(incarnation, roster) => drop(self.rosters.insert(incarnation, roster)),
            Record::Audit(record) => {
                if !self.audit.contains(&record) {
                    self.audit.push_back(record);
                }
                self.audit.drain(..self.audit.len().saturating_sub(AUDITED));
            }
            Record::Cleared(id) => drop(self.damage.remove(&id)),
            Record::AddressForgotten(log) => drop(self.addresses.remove(&log)),
            Record::Address(log, address) => drop(self.addresses.insert(log, address)),
        }
    }

    /// The unfinished transactions, in the order that they were first logged.
    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.in_order().map(PackedEntry::unpack).collect()
    }

    /// How many transactions are unfinished.
    pub fn unfinished(&self) -> usize {
        self.entries.len()
    }

    /// Whether it has an entry for the transaction.
    pub fn has(&self, id: TxnId) -> bool {
        self.entries.contains_key(&id)
    }

    /// Whether nothing is left to finish or to repair.
    pub fn is_finished(&self) -> bool {
        let recovered = self.rosters.values().all(|roster| roster.stores.is_empty());
        recovered && self.entries.is_empty() && self.damage.is_empty()
    }

    /// Moves the unfinished transactions out, in the same order.
    pub fn take_entries(&mut self) -> Vec<Arc<Entry>> {
        let entries = self.entries();
        self.entries = HashMap::new();
        entries
    }

    /// The fewest records that add up to this ledger.
    pub fn snapshot(&self) -> Vec<Record> {
        let openings = self.incarnations.iter().copied().map(Record::Opened);
        let stores = self.stores.iter().map(|(name, store)| Record::Store(*name, store.clone()));
        let addresses = self.addresses.iter().map(|(log, at)| Record::Address(*log, at.clone()));
        let audit = self.audit.iter().cloned().map(Record::Audit);
        let damage = self.damage.values().flatten().cloned().map(Record::Damage);
        let entries = self.in_order().cloned().map(Record::Entry);
        let rosters = self.rosters.iter().map(|(of, roster)| Record::Roster(*of, roster.clone()));
        openings
            .chain(stores)
            .chain(rosters)
            .chain(addresses)
            .chain(damage)
            .chain(audit)
            .chain(entries)
            .collect()
    }

    fn in_order(&self) -> impl Iterator<Item = &PackedEntry> {
        let mut entries: Vec<_> = self.entries.values().collect();
        entries.sort_unstable_by_key(|placed| placed.place);
        entries.into_iter().map(|placed| &placed.entry)
    }
}
