//! Which stores each incarnation had declared, and which of them could decide.
//!
//! A decider commits with no record in the log. So prepared work from an earlier incarnation is not
//! an abort until that one's deciders have been asked, and their markers must stay until recovery
//! has been through all of its other stores.

use std::collections::BTreeSet;

use super::Journal;
use crate::Name;
use crate::driver::managers::Registration;
use crate::log::{Record, Roster};

pub(crate) struct Rosters<'a> {
    journal: &'a Journal,
    /// The incarnation that is running.
    own: u64,
}

impl<'a> Rosters<'a> {
    pub(super) fn new(journal: &'a Journal) -> Self {
        Self { journal, own: journal.incarnation }
    }

    /// Adds a manager to this incarnation's roster. Flush the log before the manager takes work.
    pub fn enrol(&self, registration: &Registration) {
        // A ward begins no transactions, so it leaves no work of its own.
        if self.journal.custody.is_ward() {
            return;
        }
        self.change(|incarnation, roster| {
            let Registration { name, decider, may_decide, .. } = *registration;
            incarnation == self.own
                && (may_decide && roster.deciders.insert(name))
                    | (!decider && roster.stores.insert(name))
        });
    }

    /// Says that recovery has finished all that earlier incarnations left in a store.
    pub fn discharge(&self, name: Name) {
        self.change(|incarnation, roster| incarnation != self.own && roster.stores.remove(&name));
    }

    /// Gives up on a store or a decider of earlier incarnations. False if none waits for it.
    pub fn write_off(&self, name: Name) -> bool {
        self.change(|incarnation, roster| {
            incarnation != self.own && roster.stores.remove(&name) | roster.deciders.remove(&name)
        })
    }

    /// Says that this incarnation, which is stopping, leaves nothing in any store.
    pub fn clear_own(&self) {
        if self.journal.ledger.lock().rosters.contains_key(&self.own) {
            self.journal.queue.note(Record::RosterCleared(self.own));
        }
    }

    /// The rosters of earlier incarnations that had a decider.
    pub fn with_deciders(&self) -> Vec<Roster> {
        let ledger = self.journal.ledger.lock();
        let earlier = ledger.rosters.iter().filter(|(of, _)| **of != self.own);
        earlier.map(|(_, roster)| roster.clone()).filter(|it| !it.deciders.is_empty()).collect()
    }

    /// The stores in which earlier incarnations may have left work that recovery has not finished.
    pub fn unrecovered(&self) -> BTreeSet<Name> {
        let ledger = self.journal.ledger.lock();
        let earlier = ledger.rosters.iter().filter(|(of, _)| **of != self.own);
        earlier.flat_map(|(_, roster)| roster.stores.iter().copied()).collect()
    }

    /// The deciders that may know of work from `incarnation` that the log has no entry for.
    pub fn deciders_of(&self, incarnation: u64) -> BTreeSet<Name> {
        // The running incarnation forgets a transaction only once all of its stores have confirmed.
        if incarnation == self.own {
            return BTreeSet::new();
        }
        let ledger = self.journal.ledger.lock();
        ledger.rosters.get(&incarnation).map(|roster| roster.deciders.clone()).unwrap_or_default()
    }

    /// Logs each roster that `change` says it has changed, and tells whether there was one.
    fn change(&self, change: impl Fn(u64, &mut Roster) -> bool) -> bool {
        let (mut ledger, mut changed) = (self.journal.ledger.lock(), false);
        let mut rosters = ledger.rosters.clone();
        rosters.entry(self.own).or_default();
        for (incarnation, mut roster) in rosters {
            if change(incarnation, &mut roster) {
                let is_recovered = roster.stores.is_empty() && incarnation != self.own;
                let record = match is_recovered {
                    true => Record::RosterCleared(incarnation),
                    false => Record::Roster(incarnation, roster),
                };
                ledger.apply(record.clone());
                self.journal.queue.note(record);
                changed = true;
            }
        }
        changed
    }
}
