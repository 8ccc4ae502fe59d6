//! The words that the protocol and the log have in common. Neither imports the other.
//!
//! Those that serialize are part of the log's format: add variants at the end, and change none.

use serde::{Deserialize, Serialize};

/// An outcome, as far as this node will ever know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OutcomeKind {
    /// Committed.
    Commit,
    /// Aborted.
    Abort,
    /// Nobody can say. Nothing durable on this node depends on it.
    Lost,
}

/// What the log says of an unfinished transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EntryState {
    /// The verdict lies with the superior or the decider.
    Prepared,
    /// Committed.
    Committed,
    /// An operator chose this outcome.
    Overridden(OutcomeKind),
}

/// How a forced write ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Durability {
    /// It is on disk.
    Durable,
    /// It was never written.
    Refused,
    /// It may be on disk.
    Unknown,
}
