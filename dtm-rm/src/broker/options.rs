//! The options that every broker's store has.

use std::time::Duration;

/// What a store does while its broker is down. It concerns only transactions that use no SQL store,
/// since the others commit anyway.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Options {
    pub(super) outbox: Option<u64>,
    pub(super) patience: Duration,
}

impl Options {
    /// Such a transaction aborts within a second while the broker is down.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes the log their outbox. They commit while the broker is down, until `messages` wait
    /// for it, and those are published in order when it is back.
    ///
    /// A commit then waits at most a quarter of a second for the broker. A message that could not be
    /// checked, and that the broker later refuses, holds up the others of its lane.
    pub fn outbox(self, messages: u64) -> Self {
        Self { outbox: Some(messages), ..self }
    }

    /// How long the broker may be silent before it counts as down. It is at least 100 ms.
    pub fn patience(self, patience: Duration) -> Self {
        let patience = patience.clamp(Duration::from_millis(100), Duration::from_secs(3_600));
        Self { patience, ..self }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self { outbox: None, patience: Duration::from_secs(1) }
    }
}

/// Gives a broker's own `Options` the methods of its field `common`. Each broker has a type of its
/// own, so that it can gain options that mean nothing to the others.
macro_rules! common_options {
    () => {
        impl Options {
            /// The defaults.
            pub fn new() -> Self {
                Self::default()
            }

            /// See [`broker::Options::outbox`](crate::broker::Options::outbox).
            pub fn outbox(mut self, messages: u64) -> Self {
                self.common = self.common.outbox(messages);
                self
            }

            /// See [`broker::Options::patience`](crate::broker::Options::patience).
            pub fn patience(mut self, patience: std::time::Duration) -> Self {
                self.common = self.common.patience(patience);
                self
            }
        }
    };
}

pub(crate) use common_options;
