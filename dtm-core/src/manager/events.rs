//! Which events a manager wants.

use std::ops::BitOr;

/// A set of events, joined with `|`. The default is `PREPARE | COMMIT | ABORT`.
///
/// The node answers for a manager that leaves one out: yes to prepare, and forget to the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Events(u8);

impl Events {
    /// No event.
    pub const NONE: Self = Self(0);
    /// `prepare`, and `commit_one_phase` if [`Self::COMMIT`] is selected too.
    pub const PREPARE: Self = Self(1);
    /// `commit`.
    pub const COMMIT: Self = Self(2);
    /// `abort`.
    pub const ABORT: Self = Self(4);
    /// `started`, for every transaction and branch on the node.
    pub const STARTED: Self = Self(8);

    /// Whether all of `other` is in the set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl Default for Events {
    fn default() -> Self {
        Self::PREPARE | Self::COMMIT | Self::ABORT
    }
}

impl BitOr for Events {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
