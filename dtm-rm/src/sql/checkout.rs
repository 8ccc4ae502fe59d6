//! A connection that goes back to its pool only when it is known to be clean.

use std::ops::{Deref, DerefMut};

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
        Self { connection, purpose, was_used_outside: false }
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

    /// Closes a healthy connection whose session nobody else should get.
    pub fn close(self) {
        self.connection.close();
    }

    /// Returns the connection to its pool, unless a kill may be on its way to it.
    pub fn release(self) {
        match &self.purpose {
            Purpose::Transaction(holding) if holding.is_condemned() => {}
            _ if self.depth() > 0 => {}
            Purpose::Visit { .. } => self.connection.close(),
            Purpose::Transaction(holding) => holding.pass_on(self.connection),
            Purpose::Reserved => self.connection.release(),
        }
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
