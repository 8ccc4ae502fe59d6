//! Adding participants to a transaction, and counting the operations on them.

use std::sync::Arc;

use super::{Inner, Slot, Transaction, Who};
use crate::Name;
use crate::driver::managers::Registration;
use crate::driver::refusal::{Conflict, Limit, NoDecider};
use crate::driver::{Manager, Refusal, StateCell};
use crate::protocol::{Kind, Progress, Role};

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
        let slot = &mut inner.slots[joined.party];
        (slot.operations, slot.uses) = (slot.operations + 1, slot.uses + 1);
        self.note_activity(inner);
        Ok(Some(joined))
    }

    pub fn leave_operation(&self, party: usize) {
        let inner = &mut *self.inner.lock();
        inner.machine.leave_operation();
        let slot = &mut inner.slots[party];
        (slot.operations, slot.busy_since) = (slot.operations - 1, None);
    }

    /// Fails unless it still takes work, and the party has not been dismissed.
    pub fn check_party(&self, party: usize) -> Result<(), Refusal> {
        let inner = self.inner.lock();
        self.check_in(&inner)?;
        match inner.machine.progress(party) {
            Progress::Done => Err(Refusal::Ended(self.id)),
            _ => Ok(()),
        }
    }

    /// The names of its participants.
    pub fn participants(&self) -> Vec<Name> {
        self.inner.lock().slots.iter().filter_map(|slot| slot.who.name()).collect()
    }

    /// Whether a party is its decider, or could become that now.
    pub fn could_decide(&self, party: usize) -> bool {
        self.admit_promotion(&self.inner.lock(), party).is_ok()
    }

    /// Makes a party its decider, unless it is that.
    pub fn decide_by(&self, party: usize) -> Result<(), Refusal> {
        let inner = &mut *self.inner.lock();
        self.check_in(inner)?;
        Ok(self.promote(inner, party)?)
    }

    /// Takes out a party that has no work. It cannot be used again.
    pub fn dismiss(&self, party: usize) {
        self.inner.lock().machine.dismiss(party);
    }

    pub(super) fn promote(&self, inner: &mut Inner, party: usize) -> Result<(), Conflict> {
        inner.slots[party].who = Who::Decider(self.admit_promotion(inner, party)?);
        inner.machine.promote(party);
        Ok(())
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
        if registration.needs_log {
            self.host.require_log(format_args!("the store `{}`", registration.name))?;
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
        self.host.lifecycle().sleep().note_use();
        let (kind, who) = if registration.decider {
            self.admit_decider(inner, registration, name)?;
            (Kind::Decider, Who::Decider(name))
        } else {
            let kind = if registration.volatile { Kind::Volatile } else { Kind::Durable };
            (kind, Who::Participant { manager: registration.name, name })
        };
        let (manager, state) = (Some(manager.clone()), Some(state));
        let party = self.add_party(inner, kind, Slot { manager, state, ..Slot::new(who) })?;
        if registration.commits_last {
            inner.machine.commit_last(party);
        }
        Ok(party)
    }

    /// Gives the name under which the party may decide.
    fn admit_promotion(&self, inner: &Inner, party: usize) -> Result<Name, Conflict> {
        match &inner.slots[party] {
            Slot { who: Who::Decider(name), .. } => Ok(*name),
            Slot { who: Who::Participant { name, .. }, manager: Some(manager), .. } => {
                self.admit_decider(inner, manager.registration(), *name).map(|()| *name)
            }
            _ => unreachable!("only a participant that joined here asks to decide"),
        }
    }

    fn admit_decider(&self, inner: &Inner, of: &Registration, name: Name) -> Result<(), Conflict> {
        let why = match inner.slots.iter().find(|slot| matches!(slot.who, Who::Decider(_))) {
            Some(first) if self.host.custody().has_log() => NoDecider::Second(first.who),
            Some(first) => NoDecider::SecondWithoutLog(first.who),
            None if inner.machine.role() != Role::Root => NoDecider::NotRoot,
            None if name != of.name => NoDecider::OtherName,
            None if !of.may_decide => NoDecider::Undeclared,
            None => return Ok(()),
        };
        Err(Conflict::CannotDecide { manager: of.name, txn: self.id, why: why.into() })
    }
}
