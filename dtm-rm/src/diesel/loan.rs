//! Lending Diesel's connection, so that its `transaction` can only make a savepoint.

use std::fmt;
use std::num::NonZeroU32;
use std::ops::{Deref, DerefMut};

use diesel::connection::{TransactionDepthChange, TransactionManagerStatus};
use diesel::result::Error as DieselError;
use diesel_async::{AnsiTransactionManager, AsyncConnection, TransactionManager};
use dtm_core::rm::Work;
use dtm_core::{AbortKind, AbortReason, Error, Name, TxnRef};

use super::nested::{self, Callback};
use super::wire::{DieselWire, Kind};
use crate::sql::on_deadpool::{Held, Pooled};
use crate::sql::{Decider, Manager};

/// How many transactions Diesel is told are open. It sends `COMMIT` only for the outermost, which no
/// stray `commit_transaction` then reaches.
const DEPTH: NonZeroU32 = NonZeroU32::new(1_000_000).expect("it is not zero");
const PRESENT: &str = "only the end of the loan takes the connection";

/// A transaction's connection to the store. Pass `&mut conn` to Diesel.
///
/// It borrows the transaction, which cannot end until the guard is dropped. `conn.transaction(..)` makes
/// a savepoint, and cancelling that aborts the whole transaction. `build_transaction` is refused: give
/// the isolation to dtm's transaction. Never send `COMMIT` or `ROLLBACK` through it.
pub struct Conn<'t, C> {
    loan: Box<dyn DerefMut<Target = C> + Send + 't>,
    txn: &'t TxnRef,
    store: Name,
}

struct Loan<'t, D: Decider, C: Kind> {
    held: Option<Held<C::Manager>>,
    work: Work<'t, Manager<D>>,
}

impl<'t, C> Conn<'t, C> {
    pub(super) async fn lent<D: Decider>(mut work: Work<'t, Manager<D>>) -> Result<Self, Error>
    where
        C: Kind,
    {
        let Some(mut held) = wire::<D, C>(&mut work).and_then(DieselWire::lend) else {
            return Err(spoil(&work).into());
        };
        let status = AnsiTransactionManager::transaction_manager_status_mut(&mut *held);
        if let TransactionManagerStatus::Valid(valid) = status {
            let _ = valid.change_transaction_depth(TransactionDepthChange::IncreaseDepth);
            valid.in_transaction.iter_mut().for_each(|open| open.transaction_depth = DEPTH);
        }
        let (txn, store) = (work.txn(), work.xid().participant());
        Ok(Self { loan: Box::new(Loan { held: Some(held), work }), txn, store })
    }
}

impl<C: AsyncConnection> Conn<'_, C> {
    /// As Diesel's own method. A failure also undoes what `callback` did in other stores, and its hooks.
    ///
    /// If the connection of another store was taken before and is still held, a failure aborts the whole
    /// transaction. Diesel's own method, on the connection inside this guard, undoes only this store's work.
    pub fn transaction<R, E, F>(&mut self, callback: F) -> impl Future<Output = Result<R, E>> + Send
    where
        for<'r> F: AsyncFnOnce(&'r mut Self) -> Result<R, E>
            + Callback<&'r mut Self, Result<R, E>, Future: Send>
            + Send,
        R: Send,
        E: From<DieselError> + Send,
    {
        let (txn, store) = (self.txn, self.store);
        nested::run(self, txn, store, callback)
    }
}

impl<D: Decider, C: Kind> Drop for Loan<'_, D, C> {
    fn drop(&mut self) {
        let Some(mut held) = self.held.take() else { return };
        let status = AnsiTransactionManager::transaction_manager_status_mut(&mut *held);
        let is_level = std::mem::take(status).transaction_depth() == Ok(Some(DEPTH));
        let is_broken = C::is_broken(&mut held);
        if is_broken || !is_level {
            spoil(&self.work);
        }
        if let Some(wire) = wire::<D, C>(&mut self.work).filter(|_| !is_broken) {
            wire.take_back(held);
        }
    }
}

fn wire<'w, D: Decider, C: Kind>(
    work: &'w mut Work<'_, Manager<D>>,
) -> Option<&'w mut DieselWire<C>> {
    work.checkout.as_deref_mut().map(Pooled::inside_mut)
}

/// Aborts the transaction, since a part of it is half done.
fn spoil<D: Decider>(work: &Work<'_, Manager<D>>) -> AbortReason {
    let why = "Diesel's own transaction was cancelled or left open, or its connection was lost or \
               had a statement cancelled";
    let reason = AbortReason::new(AbortKind::SegFail).with_source(why);
    let reason = reason.with_participant(work.xid().participant());
    work.txn().doom(reason.clone());
    reason
}

impl<D: Decider, C: Kind> Deref for Loan<'_, D, C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.held.as_ref().expect(PRESENT)
    }
}

impl<D: Decider, C: Kind> DerefMut for Loan<'_, D, C> {
    fn deref_mut(&mut self) -> &mut C {
        self.held.as_mut().expect(PRESENT)
    }
}

impl<C> Deref for Conn<'_, C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.loan
    }
}

impl<C> DerefMut for Conn<'_, C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.loan
    }
}

impl<C> fmt::Debug for Conn<'_, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Conn").finish_non_exhaustive()
    }
}
