//! A connection that goes back to its pool only when it is known to be clean.

use std::ops::{Deref, DerefMut};

use super::holders::Holding;
use super::{Connection, Row, SqlError, SqlResult};

/// Dropped without [`Self::release`], it closes the connection.
///
/// Only ids, which have a safe alphabet, and names that are quoted go into its statements.
pub(crate) struct Lease {
    connection: Box<dyn Connection>,
    /// `None` for a reserved connection.
    holding: Option<Holding>,
}

impl Lease {
    pub(super) fn new(connection: Box<dyn Connection>, holding: Option<Holding>) -> Self {
        Self { connection, holding }
    }

    /// Sends statements whose last row is the answer.
    pub async fn ask(&mut self, sql: String) -> SqlResult<Row> {
        self.send(sql).await?.pop().ok_or_else(|| SqlError::unanswered("the server gave no row"))
    }

    /// Sends statements, and gives the first column of each row.
    pub async fn texts(&mut self, sql: String) -> SqlResult<Vec<String>> {
        self.send(sql).await?.iter().map(|row| row.text(0)).collect()
    }

    /// Returns the connection to its pool, unless a kill may be on its way to it.
    pub fn release(self) {
        let condemned = self.holding.as_ref().is_some_and(Holding::is_condemned);
        if !condemned && self.depth() == 0 {
            self.connection.release();
        }
    }
}

impl Deref for Lease {
    type Target = dyn Connection;

    fn deref(&self) -> &dyn Connection {
        &*self.connection
    }
}

impl DerefMut for Lease {
    fn deref_mut(&mut self) -> &mut dyn Connection {
        &mut *self.connection
    }
}
