//! The options that users give a broker's store.

use std::time::Duration;

/// What a store does while its broker is down.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(crate) outbox: Option<u64>,
    pub(crate) patience: Duration,
}

impl Options {
    /// A transaction that publishes aborts within a second while the broker is down.
    pub fn new() -> Self {
        Self { outbox: None, patience: Duration::from_secs(1) }
    }

    /// Makes the log the outbox. Transactions commit while the broker is down, until `messages`
    /// wait for it, and those are published in order when it is back.
    ///
    /// A commit then waits at most a quarter of a second for the broker. A message that could not be
    /// checked, and that the broker later refuses, holds up the others of its subject, topic or route.
    pub fn outbox(mut self, messages: u64) -> Self {
        self.outbox = Some(messages);
        self
    }

    /// How long the broker may be silent before it counts as down. It is at least 100 ms.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience.clamp(Duration::from_millis(100), Duration::from_secs(3_600));
        self
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}
