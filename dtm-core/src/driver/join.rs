//! Adding participants, nodes and branches to a transaction.

use std::sync::Arc;

use super::{Core, Slot, Transaction, Who};
use crate::protocol::{Kind, Role};
use crate::rm::erased::{Manager, Registration, StateCell};
use crate::{Error, Name};

/// The most participants and nodes that may join one transaction on one node.
const MAX_PARTIES: usize = 1_000;
/// The most branches that one transaction may have on one node.
const MAX_BRANCHES: usize = 10_000;

pub(crate) struct Joined {
    pub party: usize,
    pub state: StateCell,
    /// It has not been told of every open savepoint.
    pub unset: bool,
}

impl Transaction {
    /// Finds or adds a participant. It may also begin an operation, which gives `None` while
    /// another task has a savepoint open.
    pub fn enlist(
        &self,
        manager: &Arc<dyn Manager>,
        name: Name,
        operation: bool,
    ) -> Result<Option<Joined>, Error> {
        let registration = manager.registration();
        let core = &mut *self.core.lock();
        self.check(core)?;
        if registration.is_forgotten() {
            let name = registration.name;
            return Err(Error::Refused(format!("`{name}` was forgotten; declare it again")));
        }
        if operation && !core.is_callers_turn() {
            return Ok(None);
        }
        let party = match core.slots.iter().position(|slot| slot.who.name() == Some(name)) {
            Some(party) => party,
            None => {
                let (kind, who) = self.admit_participant(core, registration, name)?;
                let (manager, state) = (Some(manager.clone()), Some(manager.new_state()));
                self.add_party(core, kind, Slot { manager, state, ..Slot::new(who) })?
            }
        };
        let slot = &core.slots[party];
        let own = slot.manager.as_ref().is_some_and(|owner| Arc::ptr_eq(owner, manager));
        let Some(state) = slot.state.clone().filter(|_| own) else {
            return Err(Error::Refused(format!(
                "another manager already has a participant `{name}` in transaction {}; choose \
                 another name",
                self.id
            )));
        };
        let unset = slot.savepoints < core.savepoints.len();
        if operation {
            core.machine.enter_operation();
            self.stir(core);
        }
        Ok(Some(Joined { party, state, unset }))
    }

    pub fn add_party(&self, core: &mut Core, kind: Kind, slot: Slot) -> Result<usize, Error> {
        if core.slots.len() >= MAX_PARTIES {
            return Err(Error::Limit(format!(
                "transaction {} has reached the limit of {MAX_PARTIES} participants; split the work",
                self.id
            )));
        }
        let party = core.machine.join(kind).ok_or(Error::Ended(self.id))?;
        core.slots.push(slot);
        Ok(party)
    }

    /// Fails unless the transaction takes one more branch.
    pub fn admit_branch(&self, core: &Core) -> Result<(), Error> {
        self.check(core)?;
        if core.machine.branches().count() >= MAX_BRANCHES {
            return Err(Error::Limit(format!(
                "transaction {} has reached the limit of {MAX_BRANCHES} branches; batch the calls",
                self.id
            )));
        }
        Ok(())
    }

    fn admit_participant(
        &self,
        core: &Core,
        registration: &Registration,
        name: Name,
    ) -> Result<(Kind, Who), Error> {
        let manager = registration.name;
        if !registration.decider {
            let kind = if registration.volatile { Kind::Volatile } else { Kind::Durable };
            return Ok((kind, Who::Participant { manager, name }));
        }
        let why = match core.slots.iter().find(|slot| matches!(slot.who, Who::Decider(_))) {
            Some(first) => format!(
                "`{}` already does; only one store that cannot prepare may join, so declare one \
                 of them in two-phase mode",
                first.who
            ),
            None if core.machine.role() != Role::Root => {
                "it began elsewhere; here, use only stores that can prepare or stage".into()
            }
            None if name != manager => "it joins under another name; use `join`".into(),
            None => return Ok((Kind::Decider, Who::Decider(name))),
        };
        Err(Error::Refused(format!("`{manager}` cannot decide transaction {}: {why}", self.id)))
    }
}
