//! Where the application's statements run: in which store and transaction, and under which of its
//! library's own transactions.

use std::sync::Arc;

use dtm_core::kit::{Errand, Lazy, Sending, errand, is_transaction_waived, work_beside};
use dtm_core::{Error, Isolation, Name, Txn, TxnBuilder, TxnRef};

use futures::stream::{Stream, StreamExt, once};

use super::nesting::{Fate, Level};
use super::{Decider, Manager, Running};

/// `P` is the user's pool.
pub(crate) struct Target<D, P> {
    pub(super) declared: Lazy<Manager<D>>,
    pub pool: P,
    place: Place,
    level: Option<Arc<Level>>,
}

/// What is current is read when the statement's future runs.
#[derive(Clone)]
pub(crate) enum Place {
    In(TxnRef),
    /// The current transaction, or the pool where the application has asked for none.
    Current,
    CurrentOrPool,
}

/// A library's own transaction, as a savepoint. Dropping it undoes its work, before anything else
/// happens on the connection.
pub(crate) struct Nested<D, P> {
    pub target: Target<D, P>,
    /// What the session began with.
    pub isolation: Option<Isolation>,
    level: Arc<Level>,
    txn: TxnRef,
    store: Name,
    /// Set if it was asked of the pool, and so has a transaction to itself.
    own: Option<Txn>,
    /// What the transaction had done outside the store when it began.
    work_beside: Option<u64>,
}

impl<D: Decider, P: Clone + Send + Sync + 'static> Target<D, P> {
    pub fn new(declared: &Lazy<Manager<D>>, pool: &P, place: Place) -> Self {
        Self { declared: declared.clone(), pool: pool.clone(), place, level: None }
    }

    #[cfg(feature = "tokio-postgres")]
    pub fn name(&self) -> Name {
        self.declared.name()
    }

    /// `None` stands for the pool.
    pub fn txn(&self) -> Result<Option<TxnRef>, Error> {
        match &self.place {
            Place::In(txn) => Ok(Some(txn.clone())),
            Place::Current if !is_transaction_waived() => dtm_core::current().map(Some),
            Place::Current | Place::CurrentOrPool => Ok(dtm_core::current().ok()),
        }
    }

    /// As [`Self::txn`], with a new transaction in the pool's place. That is given too.
    pub async fn txn_or_own(
        &self,
        isolation: Option<Isolation>,
    ) -> Result<(TxnRef, Option<Txn>), Error> {
        if let Some(txn) = self.txn()? {
            return Ok((txn, None));
        }
        let node = self.declared.node().upgrade()?;
        let options =
            isolation.into_iter().fold(node.transaction().no_timeout(), TxnBuilder::isolation);
        let own = options.begin().await?;
        Ok((own.clone(), Some(own)))
    }

    pub async fn admit<'t>(&'t self, txn: &'t TxnRef, sql: &str) -> Result<Running<'t, D>, Error> {
        let declared = Manager::reach(&self.declared, txn).await?;
        Running::admit(declared, txn, sql, self.level.as_ref()).await
    }

    /// Starts a statement that other futures of its transaction need not wait for in vain.
    pub fn errand<S: Stream<Item: Send> + Send + 'static>(
        self,
        txn: &TxnRef,
        statement: impl FnOnce(Self, TxnRef, Sending) -> S,
    ) -> Errand<S::Item> {
        errand(txn, self.declared.name(), |sending| statement(self, txn.clone(), sending).boxed())
    }

    /// As [`Self::errand`], for one whose answer comes all at once.
    pub async fn answer<F: Future<Output: Send> + Send + 'static>(
        self,
        txn: TxnRef,
        statement: impl FnOnce(Self, TxnRef, Sending) -> F,
    ) -> Result<F::Output, Error> {
        let mut errand =
            self.errand(&txn, |target, txn, sending| once(statement(target, txn, sending)));
        errand.next().await.ok_or(Error::ShutDown)
    }

    /// Sets a savepoint. `isolation` is for a transaction of its own.
    pub async fn nest(&self, isolation: Option<Isolation>) -> Result<Nested<D, P>, Error> {
        let (txn, own) = self.txn_or_own(isolation).await?;
        let mut running = self.admit(&txn, "SAVEPOINT").await?;
        let mut nested = self.next_level(&txn, &mut running);
        nested.own = own;
        (running, _) = running.send_own(format!("SAVEPOINT {}", nested.level.name())).await?;
        running.session().nesting.push(nested.level.clone());
        running.succeeded(false);
        Ok(nested)
    }

    /// As [`Self::nest`], where the caller has set a savepoint of the transaction's own in its place.
    #[cfg(feature = "_sea-orm")]
    pub async fn nest_under_savepoint(&self, txn: &TxnRef) -> Result<Nested<D, P>, Error> {
        let mut running = self.admit(txn, "SAVEPOINT").await?;
        let nested = self.next_level(txn, &mut running);
        running.prepared();
        Ok(nested)
    }

    fn next_level(&self, txn: &TxnRef, running: &mut Running<'_, D>) -> Nested<D, P> {
        let session = running.session();
        let level = session.nesting.next(self.level.clone(), session.savepoints);
        Nested {
            target: Self {
                place: Place::In(txn.clone()),
                level: Some(level.clone()),
                ..self.clone()
            },
            isolation: session.options.isolation,
            level,
            txn: txn.clone(),
            store: self.declared.name(),
            own: None,
            work_beside: work_beside(txn, self.declared.name()),
        }
    }
}

impl<D: Decider, P> Nested<D, P> {
    pub async fn keep(self) -> Result<(), Error> {
        self.end(Fate::Kept).await
    }

    pub async fn undo(self) -> Result<(), Error> {
        self.end(Fate::Undone).await
    }

    #[cfg(feature = "_sea-orm")]
    pub fn txn(&self) -> &TxnRef {
        &self.txn
    }

    async fn end(mut self, fate: Fate) -> Result<(), Error> {
        self.level.require_open()?;
        self.decide(fate);
        Manager::join(Manager::reach(&self.target.declared, &self.txn).await?, &self.txn).await?;
        match self.own.take() {
            Some(own) => own.commit().await,
            None => Ok(()),
        }
    }
}

impl<D, P> Nested<D, P> {
    fn decide(&self, fate: Fate) {
        if fate == Fate::Undone && self.level.require_open().is_ok() {
            let now = work_beside(&self.txn, self.store);
            if now.is_none() || now != self.work_beside {
                self.level.note_work_elsewhere();
            }
        }
        self.level.decide(fate);
    }
}

impl<D, P> Drop for Nested<D, P> {
    fn drop(&mut self) {
        self.decide(Fate::Undone);
    }
}

impl<D, P: Clone> Clone for Target<D, P> {
    fn clone(&self) -> Self {
        let Self { declared, pool, place, level } = self;
        Self {
            declared: declared.clone(),
            pool: pool.clone(),
            place: place.clone(),
            level: level.clone(),
        }
    }
}
