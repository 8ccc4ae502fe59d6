//! Settings for one XA store.

use std::fmt;

const MAX_THREADS: usize = 1_024;

/// Settings for [`Xa::declare_with`](crate::Xa::declare_with).
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(crate) threads: usize,
    pub(crate) takes_turns: bool,
    pub(crate) close_string: String,
    pub(crate) identity: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self { threads: 16, takes_turns: false, close_string: String::new(), identity: None }
    }
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many transactions may use the store at once. Each has a thread and a connection until
    /// its outcome is delivered, and recovery has two more. The default is 16, and it is kept
    /// between 1 and 1,024.
    pub fn threads(mut self, count: usize) -> Self {
        self.threads = count.clamp(1, MAX_THREADS);
        self
    }

    /// Makes one XA call at a time, for a library whose switch is not safe on several threads, such as
    /// Berkeley DB. Closures still run side by side. A call that is stuck then holds up all others.
    pub fn one_call_at_a_time(mut self) -> Self {
        self.takes_turns = true;
        self
    }

    /// The text for `xa_close`. The default is empty.
    pub fn close_string(mut self, text: &str) -> Self {
        self.close_string = text.into();
        self
    }

    /// Text that tells this store from any other, such as its host and database, with no secret.
    /// XA cannot ask for one. With it, a name that has unfinished work cannot be pointed elsewhere.
    pub fn identity(mut self, text: &str) -> Self {
        self.identity = Some(text.into());
        self
    }
}

impl fmt::Debug for Options {
    /// Leaves out the close string, which may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("threads", &self.threads)
            .field("takes_turns", &self.takes_turns)
            .field("identity", &self.identity)
            .finish_non_exhaustive()
    }
}
