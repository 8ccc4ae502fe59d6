//! The options that every broker's store has.

use std::time::Duration;

/// What a store does while its broker is down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Options {
    pub outbox: Option<u64>,
    pub patience: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { outbox: None, patience: Duration::from_secs(1) }
    }
}

/// Gives a broker's public `Options` the methods for its field `common`. Each broker has a type of
/// its own, so that it can gain options that mean nothing to the others. `$lane` is what its
/// messages keep their order in.
macro_rules! common_options {
    ($lane:literal) => {
        impl Options {
            /// A transaction that publishes aborts within a second while the broker is down.
            pub fn new() -> Self {
                Self::default()
            }

            /// Makes the log the outbox. Transactions commit while the broker is down, until
            /// `messages` wait for it, and those are published in order when it is back.
            ///
            /// A commit then waits at most a quarter of a second for the broker. A message that could
            /// not be checked, and that the broker later refuses, holds up the others of its
            #[doc = concat!($lane, ".")]
            pub fn outbox(mut self, messages: u64) -> Self {
                self.common.outbox = Some(messages);
                self
            }

            /// How long the broker may be silent before it counts as down. It is at least 100 ms.
            pub fn patience(mut self, patience: std::time::Duration) -> Self {
                let millis = std::time::Duration::from_millis;
                self.common.patience = patience.clamp(millis(100), millis(3_600_000));
                self
            }
        }
    };
}

pub(crate) use common_options;
