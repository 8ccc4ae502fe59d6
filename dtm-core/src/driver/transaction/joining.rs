//! Adding participants to a transaction, and counting the operations on them.

use std::sync::Arc;

use super::{Inner, Slot, Transaction, Who};
use crate::Name;
use crate::driver::managers::Registration;
use crate::driver::refusal::{Conflict, Limit, NoDecider};
use crate::driver::{Manager, Refusal, StateCell};
use crate::protocol::{Kind, Role};

/// The most participants and nodes that may join one transaction on one node.
const MAX_PARTIES: usize = 1_000;

/// A participant on which an operation has begun.
pub(crate) struct Joined {
    pub party: usize,
    pub state: StateCell,
    /// It has not been told of every open savepoint.
    pub lacks_savepoints: bool,
}

impl Transaction {
    /// Adds a participant with this state, unless it has joined already.
    pub fn join(
        &self,
        manager: &Arc<dyn Manager>,
        name: Name,
        state: &StateCell,
    ) -> Result<(), Refusal> {
        let inner = &mut *self.inner.lock();
        self.admit_manager(inner, manager.registration())?;
        self.find_or_add(inner, manager, name, || state.clone()).map(drop)
    }

    /// As [`Self::join`], and begins an operation, which [`Self::leave_operation`] must end. It
    /// gives `None` while another future has a savepoint open.
    pub fn try_enter_operation(
        &self,
        manager: &Arc<dyn Manager>,
        name: Name,
    ) -> Result<Option<Joined>, Refusal> {
        let inner = &mut *self.inner.lock();
        self.admit_manager(inner, manager.registration())?;
        if !inner.savepoints.is_callers_turn() {
            return Ok(None);
        }
        let joined = self.find_or_add(inner, manager, name, || manager.new_state())?;
        inner.machine.enter_operation();
        inner.slots[joined.party].operations += 1;
        self.note_activity(inner);
        Ok(Some(joined))
    }

    pub fn leave_operation(&self, party: usize) {
        let inner = &mut *self.inner.lock();
        inner.machine.leave_operation();
        let slot = &mut inner.slots[party];
        (slot.operations, slot.busy_since) = (slot.operations - 1, None);
    }

    pub(super) fn add_party(
        &self,
        inner: &mut Inner,
        kind: Kind,
        slot: Slot,
    ) -> Result<usize, Refusal> {
        if inner.slots.len() >= MAX_PARTIES {
            return Err(Limit::Parties { txn: self.id, limit: MAX_PARTIES }.into());
        }
        let Some(party) = inner.machine.join(kind) else { return Err(Refusal::Ended(self.id)) };
        inner.slots.push(slot);
        Ok(party)
    }

    fn admit_manager(&self, inner: &Inner, registration: &Registration) -> Result<(), Refusal> {
        self.check_in(inner)?;
        if registration.is_forgotten() {
            return Err(Conflict::Forgotten(registration.name).into());
        }
        Ok(())
    }

    fn find_or_add(
        &self,
        inner: &mut Inner,
        manager: &Arc<dyn Manager>,
        name: Name,
        first_state: impl FnOnce() -> StateCell,
    ) -> Result<Joined, Refusal> {
        let party = match inner.slots.iter().position(|slot| slot.who.name() == Some(name)) {
            Some(party) => party,
            None => self.add_participant(inner, manager, name, first_state())?,
        };
        let slot = &inner.slots[party];
        let is_own = slot.manager.as_ref().is_some_and(|owner| Arc::ptr_eq(owner, manager));
        let Some(state) = slot.state.clone().filter(|_| is_own) else {
            return Err(Conflict::NameTaken { name, txn: self.id }.into());
        };
        Ok(Joined { party, state, lacks_savepoints: slot.savepoints < inner.savepoints.depth() })
    }

    fn add_participant(
        &self,
        inner: &mut Inner,
        manager: &Arc<dyn Manager>,
        name: Name,
        state: StateCell,
    ) -> Result<usize, Refusal> {
        let registration = manager.registration();
        let (kind, who) = if registration.decider {
            let manager = registration.name;
            admit_decider(inner, manager, name).map_err(|why| Conflict::CannotDecide {
                manager,
                txn: self.id,
                why,
            })?;
            (Kind::Decider, Who::Decider(name))
        } else {
            let kind = if registration.volatile { Kind::Volatile } else { Kind::Durable };
            (kind, Who::Participant { manager: registration.name, name })
        };
        let (manager, state) = (Some(manager.clone()), Some(state));
        self.add_party(inner, kind, Slot { manager, state, ..Slot::new(who) })
    }
}

fn admit_decider(inner: &Inner, manager: Name, name: Name) -> Result<(), NoDecider> {
    match inner.slots.iter().find(|slot| matches!(slot.who, Who::Decider(_))) {
        Some(first) => Err(NoDecider::Second(first.who)),
        None if inner.machine.role() != Role::Root => Err(NoDecider::NotRoot),
        None if name != manager => Err(NoDecider::OtherName),
        None => Ok(()),
    }
}
