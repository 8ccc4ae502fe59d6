//! Which stores each run of the log had declared, and which of them could decide.
//!
//! A decider commits with no record in the log. So prepared work from an earlier run is not an
//! abort until that run's deciders have been asked, and their markers must stay until recovery
//! has been through all of that run's other stores.

use std::collections::BTreeSet;

use super::{Host, guarded};
use crate::log::{Record, Roster};
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::rm::Context;
use crate::rm::erased::Registration;
use crate::{Name, Xid};

impl Host {
    /// Adds a manager to this run's roster. The caller forces the log before it admits work.
    pub(super) fn enrol(&self, registration: &Registration) {
        self.change_rosters(|incarnation, roster| {
            let names =
                if registration.decider { &mut roster.deciders } else { &mut roster.stores };
            incarnation == self.incarnation
                && !self.sharing.is_ward
                && names.insert(registration.name)
        });
    }

    /// Says that earlier runs have nothing left in the store, or nothing that anybody will get.
    pub(super) fn discharge(&self, name: Name) {
        self.change_rosters(|incarnation, roster| {
            incarnation != self.incarnation && roster.stores.remove(&name)
        });
    }

    /// Gives up on a store or a decider of earlier runs. False if none of them waits for it.
    pub fn write_off(&self, name: Name) -> bool {
        self.change_rosters(|incarnation, roster| {
            incarnation != self.incarnation
                && roster.stores.remove(&name) | roster.deciders.remove(&name)
        })
    }

    /// The rosters of earlier runs that had a decider.
    pub(super) fn decided_rosters(&self) -> Vec<Roster> {
        let ledger = self.ledger.lock();
        let earlier = ledger.rosters.iter().filter(|(of, _)| **of != self.incarnation);
        earlier.map(|(_, roster)| roster.clone()).filter(|it| !it.deciders.is_empty()).collect()
    }

    /// The deciders that may know of work from `incarnation` that the log has no entry for.
    pub(super) fn deciders_of(&self, incarnation: u64) -> BTreeSet<Name> {
        let ledger = self.ledger.lock();
        // This run forgets a transaction only once all of its stores have confirmed.
        let roster = ledger.rosters.get(&incarnation).filter(|_| incarnation != self.incarnation);
        roster.map(|roster| roster.deciders.clone()).unwrap_or_default()
    }

    /// The outcome of work that the log has no entry for, or what that waits for.
    pub async fn judge(&self, xid: Xid) -> Result<OutcomeKind, String> {
        let mut verdict = Ok(OutcomeKind::Abort);
        for name in self.deciders_of(xid.incarnation) {
            let manager = self.managers.read().get(&name).cloned();
            let Some(manager) = manager else {
                verdict = Err(format!("the decider `{name}` is not declared"));
                continue;
            };
            let call =
                manager.call(Call::Verify, Context::bare(Xid { participant: name, ..xid }), None);
            let why = match guarded(self.settings.timing.call, async { Ok(call.await) }).await {
                Ok(answer) if answer.reply == Reply::Committed => return Ok(OutcomeKind::Commit),
                Ok(answer) if answer.reply == Reply::Veto => continue,
                Ok(answer) => answer.error.unwrap_or_else(|| "it cannot tell".into()),
                Err(error) => error.to_string(),
            };
            verdict = Err(format!("the decider `{name}` gives no verdict: {why}"));
        }
        verdict
    }

    /// Logs each roster that `change` says it has changed, and tells whether there was one.
    fn change_rosters(&self, change: impl Fn(u64, &mut Roster) -> bool) -> bool {
        let (mut ledger, mut changed) = (self.ledger.lock(), false);
        let mut rosters = ledger.rosters.clone();
        rosters.entry(self.incarnation).or_default();
        for (incarnation, mut roster) in rosters {
            if change(incarnation, &mut roster) {
                let is_recovered = roster.stores.is_empty() && incarnation != self.incarnation;
                let record = match is_recovered {
                    true => Record::RosterCleared(incarnation),
                    false => Record::Roster(incarnation, roster),
                };
                ledger.apply(record.clone());
                self.queue.note(record);
                changed = true;
            }
        }
        changed
    }
}
