//! How a transaction may use its stores.

use std::fmt;

/// A SQL isolation level. A stricter one compares as greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// `READ UNCOMMITTED`.
    ReadUncommitted,
    /// `READ COMMITTED`.
    ReadCommitted,
    /// `REPEATABLE READ`.
    RepeatableRead,
    /// `SERIALIZABLE`.
    Serializable,
}

/// What a transaction asks of every store, on every node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    /// `None` leaves it to each store.
    pub isolation: Option<Isolation>,
    /// No store may be written to.
    pub read_only: bool,
}

impl Access {
    /// The isolation that work can rely on. With none named, that is the servers' weakest default.
    pub(crate) fn sure_isolation(self) -> Isolation {
        self.isolation.unwrap_or(Isolation::ReadCommitted)
    }
}

/// As SQL spells it, in lower case.
impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ReadUncommitted => "read uncommitted",
            Self::ReadCommitted => "read committed",
            Self::RepeatableRead => "repeatable read",
            Self::Serializable => "serializable",
        })
    }
}
