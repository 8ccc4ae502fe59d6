//! Admitting a manager, handing it what the log still owes it, and withdrawing it.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::timeout;

use super::{Manager, Registration};
use crate::driver::guarded::guarded;
use crate::driver::refusal::Conflict;
use crate::driver::transaction::PartyRef;
use crate::driver::{Host, Refusal};
use crate::log::{Record, Roster};
use crate::manager::Events;
use crate::{BoxError, Name};

const MAX_IDENTITY: usize = 1_024;

/// One `declare`. It holds the manager's name, and undoes itself if it is dropped unfinished.
struct Declaration<'a> {
    host: &'a Host,
    manager: &'a Arc<dyn Manager>,
    name: Name,
    /// The parties that wait for a manager of this name, in the log's order.
    owed: Vec<PartyRef>,
    is_finished: bool,
}

/// By what right a manager takes its name.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Claim {
    New,
    /// The caller has the name's [`Reservation`](super::Reservation).
    Reserved,
}

pub(crate) async fn declare(
    host: &Host,
    manager: Arc<dyn Manager>,
    claim: Claim,
) -> Result<(), Refusal> {
    let registration = manager.registration();
    let mut declaration = Declaration::begin(host, &manager, claim)?;
    declaration.find_owed().await;
    declaration.check_mode()?;
    if !registration.volatile {
        declaration.check_store().await?;
        host.journal().rosters().enrol(registration);
        host.journal().flush().await?;
        declaration.restore_locks().await?;
    }
    host.managers().declared.write().insert(registration.name, manager.clone());
    if host.lifecycle().is_halted() {
        return Err(Refusal::ShutDown);
    }
    if !registration.volatile {
        declaration.replay().await;
        // What this pass cannot finish is reported, and left to the later ones.
        let _ = timeout(host.settings().timing.call, host.recovery().run(&manager)).await;
        let passes = host.recovery().clone().repeat(Arc::downgrade(&manager));
        host.lifecycle().spawn_until(registration.stop_token(), passes);
    }
    // Other stores' orphans may have been waiting for this decider.
    if registration.may_decide && !host.journal().rosters().with_deciders().is_empty() {
        host.recovery().run_all().await;
    }
    if registration.events.contains(Events::STARTED) {
        host.managers().wants_started.store(true, Ordering::Release);
    }
    declaration.is_finished = true;
    Ok(())
}

/// Withdraws a manager, cuts off its calls, and aborts those of its transactions that still may.
pub(crate) fn forget(host: &Host, registration: &Registration) {
    if registration.forget() {
        let removed = host.managers().declared.write().remove(&registration.name);
        drop(removed);
        for party in host.registry().owed_to(registration.name) {
            party.lose_manager(registration.name);
        }
    }
}

impl<'a> Declaration<'a> {
    fn begin(host: &'a Host, manager: &'a Arc<dyn Manager>, claim: Claim) -> Result<Self, Refusal> {
        let name = manager.registration().name;
        if !host.lifecycle().is_open() {
            return Err(Refusal::ShutDown);
        }
        let mut declaring = host.managers().declaring.lock();
        let is_reserved =
            claim == Claim::New && host.managers().reserved.lock().contains_key(&name);
        if is_reserved || host.managers().has(name) || !declaring.insert(name) {
            return Err(Conflict::AlreadyDeclared(name).into());
        }
        drop(declaring);
        Ok(Self { host, manager, name, owed: Vec::new(), is_finished: false })
    }

    /// Lets the calls that `forget` has cut off end first. Their replies would otherwise be taken
    /// for this manager's.
    async fn find_owed(&mut self) {
        let (registry, name) = (self.host.registry(), self.name);
        let calls_ended = async {
            for party in registry.owed_to(name) {
                party.idle().await;
            }
        };
        let _ = timeout(self.host.settings().timing.acknowledgement, calls_ended).await;
        self.owed = registry.owed_to(name);
    }

    /// The manager must be of a kind that can finish what was left under its name.
    fn check_mode(&self) -> Result<(), Conflict> {
        let Registration { name, volatile, may_decide: decider, .. } = *self.manager.registration();
        let was_decider = self.host.was_decider(name);
        if decider && volatile {
            Err(Conflict::VolatileDecider(name))
        } else if was_decider && !decider {
            Err(Conflict::WasDecider(name))
        } else if volatile && !self.owed.is_empty() {
            Err(Conflict::WasDurable(name))
        } else {
            Ok(())
        }
    }

    /// Makes sure that the store answers and is the one that the log means, and logs its identity.
    async fn check_store(&self) -> Result<(), Refusal> {
        self.ask(self.manager.recover()).await?;
        let identity = self.ask(self.manager.identity()).await?.unwrap_or_default();
        if identity.len() > MAX_IDENTITY {
            let source = format!("its identity is over {MAX_IDENTITY} bytes").into();
            return Err(Refusal::Store { name: self.name, source });
        }
        match self.host.journal().identity_of(self.name) {
            Some(logged) if logged == identity => return Ok(()),
            Some(logged) if !logged.is_empty() && !self.manager.had_identity(&logged) => {
                self.check_move(identity.clone(), logged)?;
            }
            _ => {}
        }
        self.warn_of_old_names(&identity);
        self.host.journal().submit(Record::Store(self.name, identity));
        Ok(())
    }

    /// A name may point at another store only once nothing waits for the one before.
    fn check_move(&self, identity: String, logged: String) -> Result<(), Conflict> {
        let (name, count) = (self.name, self.owed.len());
        let lists_it = |it: &Roster| it.stores.contains(&name) || it.deciders.contains(&name);
        if count > 0 {
            Err(Conflict::MovedWithWork { name, identity, logged, count })
        } else if self.host.journal().rosters().with_deciders().iter().any(lists_it) {
            Err(Conflict::MovedBeforeRecovery { name, identity, logged })
        } else {
            Ok(())
        }
    }

    fn warn_of_old_names(&self, identity: &str) {
        let (name, stores) = (self.name, self.host.journal().read(|ledger| ledger.stores.clone()));
        for (old, _) in stores.iter().filter(|(_, it)| *it == identity && !it.is_empty()) {
            if !self.host.managers().has(*old) && !self.host.registry().owed_to(*old).is_empty() {
                tracing::warn!(%name, %old, "this store has unfinished work under its old name");
            }
        }
    }

    /// Has the manager lock again what the unfinished payloads will write.
    async fn restore_locks(&self) -> Result<(), Refusal> {
        for party in &self.owed {
            if let Some(cx) = party.context().filter(|cx| cx.payload().is_some())
                && let Some(state) = self.ask(self.manager.restore(&cx)).await?
            {
                party.restore(self.manager, state);
            }
        }
        Ok(())
    }

    /// Gives each decision one attempt, in order. A store that stalls gets the rest unordered.
    async fn replay(&mut self) {
        let (limit, mut stalled) = (self.host.settings().timing.acknowledgement, false);
        let owed = std::mem::take(&mut self.owed);
        let attempts = owed.iter().map(PartyRef::retry);
        // A line keeps the order by itself, and can apply many at once.
        let attempts: Box<dyn Iterator<Item = _> + Send> = match self.manager.line() {
            Some(_) => Box::new(Vec::from_iter(attempts).into_iter()),
            None => Box::new(attempts),
        };
        for attempted in attempts {
            stalled = stalled || timeout(limit, attempted).await.is_err();
        }
    }

    async fn ask<T>(&self, call: impl Future<Output = Result<T, BoxError>>) -> Result<T, Refusal> {
        let reply = guarded(self.host.settings().timing.call, call).await;
        reply.map_err(|source| Refusal::Store { name: self.name, source })
    }
}

impl Drop for Declaration<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            forget(self.host, self.manager.registration());
        }
        self.host.managers().declaring.lock().remove(&self.name);
    }
}
