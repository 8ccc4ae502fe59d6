//! A connection that goes back to its pool only when it is known to be clean.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::sync::OwnedSemaphorePermit;

use super::holders::Holding;
use super::{Connection, Row, SqlError, SqlResult};

/// Dropped without [`Self::release`], it closes the connection.
///
/// Only ids, which have a safe alphabet, and names that are quoted go into its statements.
pub(crate) struct Checkout {
    connection: Box<dyn Connection>,
    purpose: Purpose,
    /// The application used it after the driver had rolled the transaction back.
    was_used_outside: bool,
    tenure: Option<Tenure>,
}

/// The time for which a checkout has its session. Closing the connection does not end it, since
/// nobody else then gets that session.
#[derive(Clone, Default)]
pub(crate) struct Tenure {
    is_over: Arc<AtomicBool>,
}

pub(super) enum Purpose {
    Transaction(Holding),
    Reserved,
    /// The upkeep of an idle store, which keeps no connection afterwards.
    Visit {
        _place: OwnedSemaphorePermit,
    },
}

impl Checkout {
    pub(super) fn new(connection: Box<dyn Connection>, purpose: Purpose) -> Self {
        Self { connection, purpose, was_used_outside: false, tenure: None }
    }

    /// Sends statements whose last row is the answer.
    pub async fn ask(&mut self, sql: String) -> SqlResult<Row> {
        self.send(sql).await?.pop().ok_or_else(|| SqlError::unanswered("the server gave no row"))
    }

    /// Sends statements, and gives the first column of each row.
    pub async fn texts(&mut self, sql: String) -> SqlResult<Vec<String>> {
        self.send(sql).await?.iter().map(|row| row.text(0)).collect()
    }

    /// The connection, for each use by the application during a loan.
    pub fn for_application(&mut self) -> &mut dyn Connection {
        self.was_used_outside |= self.depth() == 0;
        &mut *self.connection
    }

    /// Whether the driver rolled back a connection that was lent, and nothing was sent afterwards.
    /// sqlx does that when the application's `begin` is cancelled.
    pub fn was_only_rolled_back(&self) -> bool {
        self.depth() == 0 && !self.was_used_outside
    }

    /// Whether [`Connection::set_count_aside`] would save a message, and not add one.
    pub fn should_set_count_aside(&self) -> bool {
        self.can_set_count_aside() && self.would_pass_on()
    }

    /// Whether the connection would be kept for the next transaction, if it were released now.
    pub fn would_pass_on(&self) -> bool {
        matches!(&self.purpose, Purpose::Transaction(holding) if holding.would_pass_on())
    }

    /// Whether the connection has come straight from another transaction.
    pub fn is_reused(&self) -> bool {
        matches!(&self.purpose, Purpose::Transaction(holding) if holding.trip.is_reused)
    }

    pub fn tenure(&mut self) -> Tenure {
        self.tenure.get_or_insert_default().clone()
    }

    /// Leaves a note for the transactions that get this connection before it returns to the pool. It
    /// replaces any other of its type.
    pub fn set_note<T: Any + Send + Sync>(&mut self, note: Arc<T>) {
        if let Purpose::Transaction(Holding { trip, .. }) = &mut self.purpose {
            let others = trip.notes.iter().filter(|other| !other.is::<T>()).cloned();
            trip.notes = others.chain([note as _]).collect();
        }
    }

    /// See [`Self::set_note`].
    pub fn note<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let Purpose::Transaction(holding) = &self.purpose else { return None };
        holding.trip.notes.iter().find(|note| note.is::<T>())?.clone().downcast().ok()
    }

    /// See [`Self::set_note`].
    pub fn remove_note<T: Any + Send + Sync>(&mut self) {
        if let Purpose::Transaction(Holding { trip, .. }) = &mut self.purpose {
            trip.notes = trip.notes.iter().filter(|note| !note.is::<T>()).cloned().collect();
        }
    }

    /// Sets what is sent before the connection returns to the pool. If that fails, it is closed instead.
    pub fn set_clean_up(&mut self, sql: Option<Arc<str>>) {
        if let Purpose::Transaction(holding) = &mut self.purpose {
            holding.trip.clean_up = sql;
        }
    }

    /// Closes a healthy connection whose session nobody else should get.
    pub fn close(self) {
        self.connection.close();
    }

    /// Returns the connection to its pool, unless a kill may be on its way to it.
    pub fn release(self) {
        // A kill condemns the session, and then looks at the tenure. So one of the two sees the other.
        self.tenure.iter().for_each(|tenure| tenure.is_over.store(true, SeqCst));
        match &self.purpose {
            Purpose::Transaction(holding) if holding.is_condemned() => {}
            _ if self.depth() > 0 => {}
            Purpose::Visit { .. } => self.connection.close(),
            Purpose::Transaction(holding) => holding.pass_on(self.connection),
            Purpose::Reserved => self.connection.release(),
        }
    }
}

impl Tenure {
    /// Whether somebody else may have the session now.
    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }
}

impl Deref for Checkout {
    type Target = dyn Connection;

    fn deref(&self) -> &dyn Connection {
        &*self.connection
    }
}

impl DerefMut for Checkout {
    fn deref_mut(&mut self) -> &mut dyn Connection {
        &mut *self.connection
    }
}
