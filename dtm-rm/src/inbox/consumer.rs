//! The settings of a loop that handles a broker's messages.

use std::time::Duration;

use dtm_core::kit::Backoff;
use dtm_core::{Isolation, Node};

use super::Inbox;

/// How a broker's `consume` handles messages, so that each takes effect once.
///
/// Each message gets a transaction, which is the handler's [current](dtm_core::current) one. It
/// marks the message's id in the inbox, and commits if the handler returns `Ok`. The message is
/// acknowledged after that, and a repeat is acknowledged without the handler.
///
/// After a failure the same message is tried again, with back-off, and those behind it wait. One that
/// keeps failing is *set aside*: it is published elsewhere, with the headers `dtm-error` and
/// `dtm-source`. A conflict, or a store that cannot be reached, does not count as a failure.
///
/// One loop handles one message at a time. Run several for more.
#[derive(Clone, Debug)]
#[must_use]
pub struct Consumer {
    pub(crate) node: Node,
    pub(crate) inbox: Inbox,
    pub(crate) set_aside_to: String,
    pub(crate) attempts: u32,
    pub(crate) backoff: Backoff,
    pub(crate) timeout: Option<Duration>,
    pub(crate) isolation: Option<Isolation>,
}

impl Consumer {
    /// `set_aside_to` is the subject, topic or queue for messages that keep failing. It must exist.
    pub fn new(node: &Node, inbox: Inbox, set_aside_to: &str) -> Self {
        Self {
            node: node.clone(),
            inbox,
            set_aside_to: set_aside_to.into(),
            attempts: 5,
            backoff: Backoff::millis(100, 5_000),
            timeout: None,
            isolation: None,
        }
    }

    /// How often a message may fail before it is set aside. The default is 5.
    pub fn attempts(mut self, attempts: u32) -> Self {
        self.attempts = attempts;
        self
    }

    /// The pause after the first failure, which doubles up to `longest`. The defaults are 100 ms and 5 s.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        let first = first.max(Duration::from_millis(1));
        self.backoff = Backoff { first, longest: longest.max(first) };
        self
    }

    /// The timeout of each transaction, in place of the node's default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// The isolation level of each transaction.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.isolation = Some(isolation);
        self
    }
}
