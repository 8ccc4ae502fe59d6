//! Admitting a manager, handing it what the log still owes it, and withdrawing it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::timeout;

use super::{Host, Input, Phase, Transaction, guarded};
use crate::log::{Record, Roster};
use crate::protocol::{Event, Progress};
use crate::rm::erased::{DetailedReply, Manager, Registration};
use crate::rm::{Events, Join, Started};
use crate::{AbortKind, AbortReason, Error, Name};

const MAX_IDENTITY: usize = 1_024;

/// Holds a name during `declare`, and undoes a `declare` that fails or is dropped.
struct Reservation<'a> {
    host: &'a Host,
    registration: &'a Registration,
    kept: bool,
}

impl Host {
    pub async fn declare(self: &Arc<Self>, manager: Arc<dyn Manager>) -> Result<(), Error> {
        let registration = manager.registration();
        let name = registration.name;
        let mut reservation = self.reserve(registration)?;
        let owed = self.owed_to(name);
        self.check_mode(registration, &owed)?;
        if !registration.volatile {
            self.check_store(&manager, &owed).await?;
        } else if !owed.is_empty() {
            return Err(Error::Refused(format!(
                "the log has unfinished work for a durable manager `{name}`, so a volatile one \
                 cannot take its name; declare the durable one"
            )));
        }
        self.managers.write().insert(name, manager.clone());
        if self.phase() == Phase::Halted {
            return Err(Error::ShutDown);
        }
        if !registration.volatile {
            self.replay(owed).await;
            // What this pass cannot finish is reported, and left to the later ones.
            let _ = timeout(self.settings.timing.call, self.recover(&manager)).await;
            self.runtime.spawn(self.clone().recover_for_ever(Arc::downgrade(&manager)));
        }
        if registration.decider && !self.decided_rosters().is_empty() {
            self.recover_all().await;
        }
        if registration.events.contains(Events::STARTED) {
            self.announces.store(true, Ordering::Release);
        }
        reservation.kept = true;
        Ok(())
    }

    pub fn forget(&self, registration: &Registration) {
        if registration.forgotten.swap(true, Ordering::AcqRel) {
            return;
        }
        let name = registration.name;
        let removed = self.managers.write().remove(&name);
        drop(removed);
        for (txn, party) in self.owed_to(name) {
            let reason =
                DetailedReply::forgotten().reason.map(|reason| reason.with_participant(name));
            txn.feed_detached(Input { reason, ..Event::Abort.into() });
            // A call that is under way has its own reference.
            let state = txn.core.lock().slots[party].state.take();
            drop(state);
        }
    }

    /// Tells the managers that asked that `txn`, or a branch of it, has started.
    pub async fn announce(&self, txn: &Arc<Transaction>, default: bool, branch: bool) {
        let started = Started { id: txn.id, class: txn.class.clone(), default, branch };
        let wants =
            |manager: &&Arc<dyn Manager>| manager.registration().events.contains(Events::STARTED);
        let managers: Vec<_> = self.managers.read().values().filter(wants).cloned().collect();
        for manager in managers {
            let own_name = manager.registration().name;
            let join = async {
                let name = match manager.started(&started).await {
                    Join::No => return Ok(()),
                    Join::Yes => own_name,
                    Join::As(name) => name,
                };
                Ok(txn.enlist(&manager, name, false).map(drop)?)
            };
            if let Err(error) = guarded(self.settings.timing.call, join).await {
                let reason = AbortReason::because(AbortKind::Vetoed, error);
                return txn.feed(Input::abort(reason.with_participant(own_name)));
            }
        }
    }

    fn reserve<'a>(&'a self, registration: &'a Registration) -> Result<Reservation<'a>, Error> {
        let name = registration.name;
        if self.phase() != Phase::Open {
            return Err(Error::ShutDown);
        }
        let mut declaring = self.declaring.lock();
        if self.managers.read().contains_key(&name) || !declaring.insert(name) {
            return Err(Error::Refused(format!(
                "`{name}` is already declared on this node; clone its handle, or choose another name"
            )));
        }
        Ok(Reservation { host: self, registration, kept: false })
    }

    /// The parties of manager `name` that are not done, in the log's order.
    pub fn owed_to(&self, name: Name) -> Vec<(Arc<Transaction>, usize)> {
        let mut owed = Vec::new();
        for txn in self.registry.all() {
            let core = txn.core.lock();
            for (party, slot) in core.slots.iter().enumerate() {
                let finished = core.machine.progress(party) == Progress::Done;
                if slot.who.manager() == Some(name) && !finished {
                    owed.push((txn.clone(), party));
                }
            }
        }
        owed.sort_by_key(|(txn, party)| (txn.place, txn.id, *party));
        owed
    }

    /// Only a decider can answer for what was decided under its name.
    fn check_mode(
        &self,
        registration: &Registration,
        owed: &[(Arc<Transaction>, usize)],
    ) -> Result<(), Error> {
        let name = registration.name;
        let deciding =
            |(txn, party): &(Arc<Transaction>, usize)| txn.core.lock().machine.is_decider(*party);
        let decided = self.decided_rosters().iter().any(|roster| roster.deciders.contains(&name));
        if registration.decider && registration.volatile {
            return Err(Error::Refused(format!(
                "`{name}` is volatile, so it cannot decide; choose one"
            )));
        }
        if !registration.decider && (decided || owed.iter().any(deciding)) {
            return Err(Error::Refused(format!(
                "`{name}` was a decider when the node last stopped, and may hold decisions; \
                 declare it as one, with the other stores of that run, until they have recovered"
            )));
        }
        Ok(())
    }

    /// Makes sure that this is the store that the log means, and has it lock what is unfinished.
    async fn check_store(
        &self,
        manager: &Arc<dyn Manager>,
        owed: &[(Arc<Transaction>, usize)],
    ) -> Result<(), Error> {
        let (name, limit) = (manager.registration().name, self.settings.timing.call);
        let failed = |error| Error::store(name, error);
        guarded(limit, manager.recover()).await.map_err(failed)?;
        let identity =
            guarded(limit, manager.identity()).await.map_err(failed)?.unwrap_or_default();
        if identity.len() > MAX_IDENTITY {
            return Err(failed(format!("its identity is over {MAX_IDENTITY} bytes").into()));
        }
        let logged = self.ledger.lock().stores.get(&name).cloned();
        if logged.as_ref() != Some(&identity) {
            let logged = logged.unwrap_or_default();
            let moved = !logged.is_empty() && !manager.had_identity(&logged);
            if moved && !owed.is_empty() {
                return Err(Error::Refused(format!(
                    "`{name}` points at the store {identity:?}, but the log has {} unfinished \
                     transactions in {logged:?}; point it back until they finish, or remove the \
                     participant from them through `node.admin()`",
                    owed.len()
                )));
            }
            let listed = |it: &Roster| it.stores.contains(&name) || it.deciders.contains(&name);
            if moved && self.decided_rosters().iter().any(listed) {
                return Err(Error::Refused(format!(
                    "`{name}` points at the store {identity:?}, but recovery from the last crash \
                     needs {logged:?}; point it back once, or write it off through `node.admin()`"
                )));
            }
            let stores = self.ledger.lock().stores.clone();
            for (old, _) in stores.iter().filter(|(_, it)| **it == identity && !it.is_empty()) {
                if !self.managers.read().contains_key(old) && !self.owed_to(*old).is_empty() {
                    tracing::warn!(%name, %old, "this store has unfinished work under its old name");
                }
            }
            drop(self.write(Record::Store(name, identity)));
        }
        self.enrol(manager.registration());
        self.flush().await?;
        for (txn, party) in owed {
            let cx = {
                let core = txn.core.lock();
                core.slots[*party].who.name().map(|name| txn.context(&core, *party, name))
            };
            let Some(cx) = cx.filter(|cx| cx.payload.is_some()) else { continue };
            if let Some(state) = guarded(limit, manager.restore(&cx)).await.map_err(failed)? {
                let mut core = txn.core.lock();
                if core.machine.progress(*party) != Progress::Done {
                    let slot = &mut core.slots[*party];
                    let old = (slot.manager.replace(manager.clone()), slot.state.replace(state));
                    drop(core);
                    drop(old);
                }
            }
        }
        Ok(())
    }

    /// Gives each decision one attempt, in order. A store that stalls gets the rest unordered.
    async fn replay(&self, owed: Vec<(Arc<Transaction>, usize)>) {
        let mut stalled = false;
        for (txn, party) in owed {
            let before = txn.core.lock().slots[party].replies;
            txn.feed(Event::Retry.into());
            let attempted = txn.wait(|core| {
                let answered = core.slots[party].replies != before || core.abandoned;
                (answered || !core.machine.is_calling(party)).then_some(())
            });
            let limit = self.settings.timing.acknowledgement;
            stalled = stalled || timeout(limit, attempted).await.is_err();
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if !self.kept {
            self.host.forget(self.registration);
        }
        self.host.declaring.lock().remove(&self.registration.name);
    }
}
