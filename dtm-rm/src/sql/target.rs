//! Where the application's statements run: in which store and transaction, and under which of its
//! library's own transactions.

use std::sync::Arc;

use dtm_core::kit::{Errand, Lazy, Sending, errand, work_beside};
use dtm_core::{Error, Isolation, Name, TxnRef};

use futures::stream::{Stream, StreamExt, once};

use super::nesting::{Fate, Level};
use super::{Decider, Manager, Running};

pub(crate) struct Target<D> {
    declared: Lazy<Manager<D>>,
    /// `None` stands for the transaction in which the statement's future runs.
    txn: Option<TxnRef>,
    level: Option<Arc<Level>>,
}

/// A library's own transaction, as a savepoint. Dropping it undoes its work, before anything else
/// happens on the connection.
pub(crate) struct Nested<D> {
    pub target: Target<D>,
    /// What the session began with.
    pub isolation: Option<Isolation>,
    level: Arc<Level>,
    store: Name,
    /// What the transaction had done outside the store when it began.
    work_beside: Option<u64>,
}

impl<D: Decider> Target<D> {
    pub fn new(declared: &Lazy<Manager<D>>, txn: Option<&TxnRef>) -> Self {
        Self { declared: declared.clone(), txn: txn.cloned(), level: None }
    }

    pub fn txn(&self) -> Result<TxnRef, Error> {
        self.txn.clone().map_or_else(dtm_core::current, Ok)
    }

    pub async fn admit<'t>(&'t self, txn: &'t TxnRef, sql: &str) -> Result<Running<'t, D>, Error> {
        let declared = Manager::reach(&self.declared, txn).await?;
        Running::admit(declared, txn, sql, self.level.as_ref()).await
    }

    /// Starts a statement that other futures of its transaction need not wait for in vain.
    pub fn errand<S: Stream<Item: Send> + Send + 'static>(
        self,
        statement: impl FnOnce(Self, TxnRef, Sending) -> S,
    ) -> Result<Errand<S::Item>, Error> {
        let (txn, name) = (self.txn()?, self.declared.name());
        Ok(errand(&txn, name, |sending| statement(self, txn.clone(), sending).boxed()))
    }

    /// As [`Self::errand`], for one whose answer comes all at once.
    pub async fn answer<F: Future<Output: Send> + Send + 'static>(
        self,
        statement: impl FnOnce(Self, TxnRef, Sending) -> F,
    ) -> Result<F::Output, Error> {
        let mut errand =
            self.errand(|target, txn, sending| once(statement(target, txn, sending)))?;
        errand.next().await.ok_or(Error::ShutDown)
    }

    /// Sets a savepoint.
    pub async fn nest(&self) -> Result<Nested<D>, Error> {
        let txn = self.txn()?;
        let mut running = self.admit(&txn, "SAVEPOINT").await?;
        let nested = self.next_level(&txn, &mut running);
        (running, _) = running.send_own(format!("SAVEPOINT {}", nested.level.name())).await?;
        running.session().nesting.push(nested.level.clone());
        running.succeeded(false);
        Ok(nested)
    }

    /// As [`Self::nest`], where the caller has set a savepoint of the transaction's own in its place.
    #[cfg(feature = "_sea-orm")]
    pub async fn nest_under_savepoint(&self) -> Result<Nested<D>, Error> {
        let txn = self.txn()?;
        let mut running = self.admit(&txn, "SAVEPOINT").await?;
        let nested = self.next_level(&txn, &mut running);
        running.prepared();
        Ok(nested)
    }

    fn next_level(&self, txn: &TxnRef, running: &mut Running<'_, D>) -> Nested<D> {
        let session = running.session();
        let level = session.nesting.next(self.level.clone(), session.savepoints);
        Nested {
            target: Self { txn: Some(txn.clone()), level: Some(level.clone()), ..self.clone() },
            isolation: session.options.isolation,
            level,
            store: self.declared.name(),
            work_beside: work_beside(txn, self.declared.name()),
        }
    }
}

impl<D: Decider> Nested<D> {
    pub async fn keep(self) -> Result<(), Error> {
        self.end(Fate::Kept).await
    }

    pub async fn undo(self) -> Result<(), Error> {
        self.end(Fate::Undone).await
    }

    async fn end(self, fate: Fate) -> Result<(), Error> {
        let txn = self.target.txn()?;
        self.level.require_open()?;
        self.decide(fate);
        Manager::join(Manager::reach(&self.target.declared, &txn).await?, &txn).await.map(drop)
    }
}

impl<D> Nested<D> {
    fn decide(&self, fate: Fate) {
        if fate == Fate::Undone && self.level.require_open().is_ok() {
            let now = self.target.txn.as_ref().and_then(|txn| work_beside(txn, self.store));
            if now.is_none() || now != self.work_beside {
                self.level.note_work_elsewhere();
            }
        }
        self.level.decide(fate);
    }
}

impl<D> Drop for Nested<D> {
    fn drop(&mut self) {
        self.decide(Fate::Undone);
    }
}

impl<D> Clone for Target<D> {
    fn clone(&self) -> Self {
        Self { declared: self.declared.clone(), txn: self.txn.clone(), level: self.level.clone() }
    }
}
