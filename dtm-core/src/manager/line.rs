//! What a staged store needs in order to apply payloads in the order of the log.

use std::sync::Arc;
use std::time::Duration;

use crate::{Name, Xid};

/// A store's payloads that are logged and not yet applied.
pub trait Line: Send + Sync {
    /// Puts the payload of `xid` behind all before it. The calls come in the order of the log, and
    /// before any party hears of a commit. It runs under the transaction's lock.
    fn take_place(&self, xid: &Xid, place: Place);

    /// What is in the line now.
    fn backlog(&self) -> Backlog;
}

/// Where a transaction's first record stands among those of one opening of its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// It counts from 1.
    pub number: u64,
    /// The last one whose commit anybody could have seen when this one was logged.
    pub follows: u64,
}

/// Says whether this node may still apply a log's payloads to a store.
pub type Permit = Arc<dyn Fn() -> bool + Send + Sync>;

/// The work that the log or an outbox holds for one store, and that has not reached the store yet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// The store.
    pub store: Name,
    /// How many transactions wait.
    pub transactions: usize,
    /// Their messages, or their writes if the store is no broker.
    pub messages: u64,
    /// The size of their payloads.
    pub bytes: u64,
    /// How long the oldest has waited. In the log, that starts again when the store is declared.
    pub oldest: Duration,
    /// How many of an outbox's messages are refused by the broker, or wait behind such a one.
    pub held: u64,
    /// Why some of it cannot be applied, or why the store cannot be reached.
    pub held_up: Option<String>,
}

impl Place {
    /// Whether neither could have seen the other's commit, so that either order is a true one.
    pub fn is_beside(&self, earlier: &Self) -> bool {
        earlier.number > self.follows
    }
}

impl Backlog {
    /// One that has nothing in it, for a [`Line`] to fill in.
    pub fn empty(store: Name) -> Self {
        let oldest = Duration::ZERO;
        Self { store, transactions: 0, messages: 0, bytes: 0, oldest, held: 0, held_up: None }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.transactions += other.transactions;
        self.messages += other.messages;
        self.bytes += other.bytes;
        self.held += other.held;
        self.oldest = self.oldest.max(other.oldest);
        self.held_up = self.held_up.take().or(other.held_up);
    }
}
