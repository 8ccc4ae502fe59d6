//! The handle to a declared manager, and the guard on one participant's state.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::Instant;

use crate::driver::{Claim, Host, Hosted, Joined, Manager, declare, forget};
use crate::manager::{Participant, ResourceManager, Savepoint};
use crate::{Error, Name, TxnRef, Xid};

/// Between looks at who has a guard.
const LOOK: Duration = Duration::from_millis(100);

/// A manager that a node knows. It derefs to the manager, and is cheap to clone.
///
/// Dropping it changes nothing: the node keeps the manager, to finish its transactions.
/// It will gain no more methods, since they would hide the manager's.
pub struct Declared<R> {
    host: Arc<Host>,
    hosted: Arc<Hosted<R>>,
    /// The same as `hosted`, which spares each use a write to its count of references.
    erased: Arc<dyn Manager>,
}

/// Sole use of one participant's state, for one operation.
///
/// It borrows the transaction, which therefore cannot end while the guard lives. If it ends
/// through another handle, it aborts. It will gain no more methods, since they would hide the state's.
pub struct Work<'t, R: Participant> {
    // Dropped first, so the state is free by the time that the operation counts as over.
    state: OwnedMutexGuard<R::State>,
    operation: Operation<'t>,
    xid: Xid,
}

/// Who has the guard that another future waits for.
#[derive(Debug)]
pub enum Holder {
    /// It may never let go, so the wait has a limit.
    Application,
    /// It lets go when its own step is over, so the wait has none.
    Store,
}

/// Counts as one operation in progress, until it is dropped.
struct Operation<'t> {
    txn: &'t TxnRef,
    party: usize,
}

impl<R: ResourceManager> Declared<R> {
    pub(crate) async fn on(host: &Arc<Host>, manager: R, claim: Claim) -> Result<Self, Error> {
        let hosted = Arc::new(Hosted::new(host, Name::new(manager.name())?, manager));
        declare(host, hosted.clone(), claim).await?;
        Ok(Self { host: host.clone(), erased: hosted.clone(), hosted })
    }

    /// Joins `txn` under the manager's name if it has not yet, and lends the state.
    ///
    /// While another guard on the same state lives, this waits, at most for
    /// [`NodeBuilder::guard_timeout`](crate::NodeBuilder::guard_timeout). It fails if the
    /// transaction has ended or aborted. Cancelling it leaves the participant joined.
    pub async fn join<'t>(&self, txn: &'t TxnRef) -> Result<Work<'t, R>, Error> {
        self.enter(txn, self.name(), || Holder::Application).await
    }

    /// As [`Self::join`], for one of several participants of this manager. Each name has its own
    /// state, `Xid` and vote.
    pub async fn join_as<'t>(&self, txn: &'t TxnRef, name: &str) -> Result<Work<'t, R>, Error> {
        self.enter(txn, Name::new(name)?, || Holder::Application).await
    }

    /// While it waits for another guard, it asks `holder` who has that.
    pub(crate) async fn enter<'t>(
        &self,
        txn: &'t TxnRef,
        name: Name,
        holder: impl FnMut() -> Holder,
    ) -> Result<Work<'t, R>, Error> {
        if !Arc::ptr_eq(&self.host, txn.transaction.host()) {
            return Err(Error::Refused(format!(
                "`{}` is declared on another node than the one that runs transaction {}; begin \
                 the transaction on the store's node, or start a branch there",
                self.name(),
                txn.id()
            )));
        }
        let enter = || txn.transaction.try_enter_operation(&self.erased, name);
        let Joined { party, state: cell, lacks_savepoints } = match enter()? {
            Some(joined) => joined,
            None => Box::pin(txn.transaction.await_turn(enter)).await?,
        };
        let operation = Operation { txn, party };
        let cell: Arc<Mutex<R::State>> =
            cell.downcast().expect("a participant's state has its manager's type");
        let mut state = match cell.clone().try_lock_owned() {
            Ok(state) => state,
            Err(_) => Box::pin(self.wait_for(cell, txn, name, holder)).await?,
        };
        // A later abort finds the state locked, and deals with that. An earlier one has already undone
        // the work, so none may be added.
        txn.transaction.check_party(party)?;
        if lacks_savepoints {
            while let Some(depth) = txn.transaction.next_savepoint(party) {
                let set = self.hosted.manager().savepoint(Savepoint::Set(depth), &mut state);
                match set.await {
                    Ok(()) => txn.transaction.savepoint_set(party, depth),
                    Err(_) if txn.transaction.admit_lasting_work() => break,
                    Err(error) => return Err(Error::store(name, error)),
                }
            }
        }
        Ok(Work { state, operation, xid: txn.transaction.xid(name) })
    }

    /// The manager's name.
    pub fn name(&self) -> Name {
        self.hosted.name()
    }

    /// Withdraws the manager, so that its name can be declared again.
    ///
    /// Its transactions abort if they still may, and its running calls are dropped. The node answers
    /// for it at once: a veto to prepare, done to abort, and "not yet" to commit, which the next
    /// manager of this name receives. That one also verifies a one-phase commit that was dropped. A
    /// recovery pass that is running stops, and the next manager's first pass takes up its work.
    pub fn forget(self) {
        forget(&self.host, self.hosted.registration());
    }

    async fn wait_for(
        &self,
        cell: Arc<Mutex<R::State>>,
        txn: &TxnRef,
        name: Name,
        mut holder: impl FnMut() -> Holder,
    ) -> Result<OwnedMutexGuard<R::State>, Error> {
        let limit = self.host.settings().guard_timeout;
        let mut lock = pin!(txn.unless_stopped(cell.lock_owned()));
        let mut since = Instant::now();
        loop {
            txn.transaction.hurry(Some(self.name()));
            if let Ok(state) = tokio::time::timeout(LOOK.min(limit), &mut lock).await {
                return state;
            }
            match holder() {
                Holder::Store => since = Instant::now(),
                Holder::Application if since.elapsed() < limit => {}
                Holder::Application => {
                    return Err(Error::Refused(format!(
                        "`{name}` is still in use by another guard of transaction {} after \
                         {limit:?}; a transaction has one connection to each store, so drop the \
                         first guard, or finish the future or stream that has it, before taking a second",
                        txn.id()
                    )));
                }
            }
        }
    }
}

impl<'t, R: Participant> Work<'t, R> {
    /// The id to keep this participant's work under.
    pub fn xid(&self) -> &Xid {
        &self.xid
    }

    /// The transaction.
    pub fn txn(&self) -> &'t TxnRef {
        self.operation.txn
    }

    pub(crate) fn party(&self) -> usize {
        self.operation.party
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        self.txn.transaction.leave_operation(self.party);
    }
}

impl<R> Deref for Declared<R> {
    type Target = R;

    fn deref(&self) -> &R {
        self.hosted.manager()
    }
}

impl<R> Clone for Declared<R> {
    fn clone(&self) -> Self {
        Self { host: self.host.clone(), hosted: self.hosted.clone(), erased: self.erased.clone() }
    }
}

impl<R> fmt::Debug for Declared<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Declared").field(&self.hosted.name()).finish()
    }
}

impl<R: Participant> Deref for Work<'_, R> {
    type Target = R::State;

    fn deref(&self) -> &R::State {
        &self.state
    }
}

impl<R: Participant> DerefMut for Work<'_, R> {
    fn deref_mut(&mut self) -> &mut R::State {
        &mut self.state
    }
}

impl<R: Participant> fmt::Debug for Work<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Work").field(&self.xid).finish()
    }
}
