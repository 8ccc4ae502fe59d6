//! Who waits for whom in a store.

use serde::{Deserialize, Serialize};

use crate::TxnId;

/// The lock waits in one store at one moment, for finding deadlocks that span stores.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waits {
    pub(crate) server: String,
    pub(crate) edges: Vec<(Waiter, Waiter)>,
    pub(crate) sessions: Vec<(u64, TxnId)>,
}

/// One side of a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Waiter {
    /// A transaction.
    Txn(TxnId),
    /// Somebody whom the store knows by a number, such as a connection.
    Session(u64),
}

impl Waits {
    /// No waits, in a store whose session numbers mean nothing to any other manager.
    pub fn new() -> Self {
        Self::default()
    }

    /// No waits, in a server that other managers and nodes may report on too. `server` must tell
    /// it from every other, since sessions with the same server and number are taken to be one.
    pub fn in_server(server: impl Into<String>) -> Self {
        Self { server: server.into(), ..Self::default() }
    }

    /// Says that `waiter` cannot go on until `holder` ends.
    pub fn add(&mut self, waiter: Waiter, holder: Waiter) {
        self.edges.push((waiter, holder));
    }

    /// Says that a session works for a transaction.
    pub fn identify(&mut self, session: u64, txn: TxnId) {
        self.sessions.push((session, txn));
    }

    pub(crate) fn has_waiter(&self, txn: TxnId) -> bool {
        self.edges.iter().any(|(waiter, _)| match *waiter {
            Waiter::Txn(waiting) => waiting == txn,
            Waiter::Session(session) => self.sessions.contains(&(session, txn)),
        })
    }

    /// Whether nobody waits.
    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
    }
}
