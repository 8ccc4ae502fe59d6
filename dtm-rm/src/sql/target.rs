//! Where the application's statements run: in which store and transaction, and under which of its
//! library's own transactions.

use std::sync::Arc;

use dtm_core::kit::Lazy;
use dtm_core::{Error, Isolation, TxnRef};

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
}

impl<D: Decider> Target<D> {
    pub fn new(declared: &Lazy<Manager<D>>, txn: Option<&TxnRef>) -> Self {
        Self { declared: declared.clone(), txn: txn.cloned(), level: None }
    }

    pub fn txn(&self) -> Result<TxnRef, Error> {
        self.txn.clone().map_or_else(dtm_core::current, Ok)
    }

    pub async fn admit<'t>(&'t self, txn: &'t TxnRef, sql: &str) -> Result<Running<'t, D>, Error> {
        let declared = self.declared.get(txn).await?;
        Running::admit(declared, txn, sql, self.level.as_ref()).await
    }

    /// Sets a savepoint.
    pub async fn nest(&self) -> Result<Nested<D>, Error> {
        let txn = self.txn()?;
        let mut running = self.admit(&txn, "SAVEPOINT").await?;
        let level = running.session().nesting.next(self.level.clone());
        let set = format!("SAVEPOINT {}", level.name());
        (running, _) = running.send_own(set).await?;
        running.session().nesting.push(level.clone());
        let isolation = running.session().options.isolation;
        running.succeeded(false);
        let target = Self { txn: Some(txn), level: Some(level.clone()), ..self.clone() };
        Ok(Nested { target, isolation, level })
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
        self.level.decide(fate);
        Manager::join(self.target.declared.get(&txn).await?, &txn).await.map(drop)
    }
}

impl<D> Drop for Nested<D> {
    fn drop(&mut self) {
        self.level.decide(Fate::Undone);
    }
}

impl<D> Clone for Target<D> {
    fn clone(&self) -> Self {
        Self { declared: self.declared.clone(), txn: self.txn.clone(), level: self.level.clone() }
    }
}
