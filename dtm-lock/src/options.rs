//! Options for one request or conversion.

use std::time::Duration;

use crate::table::Flags;

/// Options for [`Owner::lock_with`](crate::Owner::lock_with) and its kin.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Options<'a> {
    pub(crate) flags: Flags,
    pub(crate) timeout: Option<Duration>,
    pub(crate) namespace: &'a str,
}

impl<'a> Options<'a> {
    /// The defaults: queue, wait for ever, and take part in deadlock detection.
    pub fn new() -> Self {
        Self::default()
    }

    /// Fails with [`Error::NotQueued`](crate::Error::NotQueued) rather than wait.
    pub fn no_queue(mut self) -> Self {
        self.flags.no_queue = true;
        self
    }

    /// Fails with [`Error::Timeout`](crate::Error::Timeout) after waiting this long.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Grants a new `NL` lock at once, even past a queue.
    pub fn expedite(mut self) -> Self {
        self.flags.expedite = true;
        self
    }

    /// Makes a conversion wait behind those already queued, even if it is compatible.
    pub fn queue_conversion(mut self) -> Self {
        self.flags.queue_conversion = true;
        self
    }

    /// Leaves this wait out of deadlock detection, because the owner goes on working meanwhile.
    pub fn no_deadlock_wait(mut self) -> Self {
        self.flags.no_deadlock_wait = true;
        self
    }

    /// Leaves this lock, once granted, out of deadlock detection, because its holder gives way
    /// when it is [`blocking`](crate::Lock::blocking).
    pub fn no_deadlock_block(mut self) -> Self {
        self.flags.no_deadlock_block = true;
        self
    }

    /// Takes the name from this namespace, of up to 255 bytes. The same name in two namespaces is
    /// two resources. A sublock is always in its parent's.
    pub fn namespace(mut self, namespace: &'a str) -> Self {
        self.namespace = namespace;
        self
    }
}
