//! The options that users give a SQL store.

use dtm_core::{Isolation, TxnRef};

/// How a SQL store runs its transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) isolation: Option<Isolation>,
    pub(crate) read_only: bool,
    pub(crate) decider: bool,
    pub(crate) creates_table: bool,
    pub(crate) reuses_connections: bool,
}

impl Options {
    /// Read and write, at the server's default isolation level.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the isolation level.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }

    /// Makes the server refuse writes. The store then never prepares, and needs no setting for it.
    pub fn read_only(mut self) -> Self {
        self.read_only = true;
        self
    }

    /// Keeps the store from preparing, although its server could. A transaction that writes to it has
    /// it as its *decider*: it commits last, and that commit is the decision.
    ///
    /// A transaction may write to one such store, on the node where it began. SQLite is always one,
    /// and so is PostgreSQL with `max_prepared_transactions = 0`. Without this option, MariaDB and MySQL
    /// decide whenever no other store needs that place.
    pub fn decider(mut self) -> Self {
        self.decider = true;
        self
    }

    /// Has `declare` make the table `dtm_markers_v1` even if the store does not need it yet. One that
    /// needs it makes it anyway.
    pub fn create_marker_table(mut self) -> Self {
        self.creates_table = true;
        self
    }

    /// Lets a connection go straight from one transaction to the next, which saves the pool's ping.
    ///
    /// It still returns to the pool after 50 ms unused, and at the latest with the first transaction
    /// that ends after 250 ms. The pool's hooks run only then, so do not use this if they must reset the
    /// session between transactions. If other code shares the pool, make that larger than the number
    /// of transactions at once.
    pub fn reuse_connections(mut self) -> Self {
        self.reuses_connections = true;
        self
    }

    /// The options that `txn` begins with, given the store's own.
    pub(crate) fn for_transaction(&self, txn: &TxnRef) -> Self {
        Self {
            isolation: txn.isolation().or(self.isolation),
            read_only: self.read_only || txn.is_read_only(),
            ..self.clone()
        }
    }

    /// The options as both servers spell them. What was not asked for is left to the session.
    pub(crate) fn characteristics(&self) -> String {
        match (self.isolation, self.read_only) {
            (None, false) => String::new(),
            (None, true) => "READ ONLY".into(),
            (Some(level), false) => format!("ISOLATION LEVEL {level}"),
            (Some(level), true) => format!("ISOLATION LEVEL {level}, READ ONLY"),
        }
    }
}
