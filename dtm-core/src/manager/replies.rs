//! What a manager answers.

use crate::{AbortKind, AbortReason, BoxError, Name};

/// The most bytes that one participant may vote with: 16 MiB. More is a veto.
pub const MAX_PAYLOAD: usize = 16 << 20;

/// The answer to `prepare`.
#[derive(Debug)]
#[non_exhaustive]
pub enum Vote {
    /// The store keeps the work under the `Xid`, and can commit it after any crash.
    Prepared,
    /// As [`Self::Prepared`], with a receipt that comes back as [`Context::payload`]. The log keeps
    /// that even beside a decider, where it costs a sync.
    ///
    /// [`Context::payload`]: super::Context::payload
    PreparedWith(Vec<u8>),
    /// The store keeps nothing. The log keeps this payload, and `commit` gets it to apply.
    /// Check all that could refuse the work before voting so.
    Staged(Vec<u8>),
    /// Nothing here must survive a crash, but the participant wants the outcome.
    Listening,
    /// It changed nothing and gets no more events.
    ReadOnly,
    /// It has written and cannot prepare, so it must be the decider. Only a participant that
    /// [may decide](super::Participant::may_decide) votes so. If the place is taken, this is a veto.
    Decides,
    /// The transaction must abort.
    Veto(AbortReason),
}

/// The answer to `commit_one_phase` and `verify`.
#[derive(Debug)]
#[non_exhaustive]
pub enum OnePhase {
    /// The work is committed.
    Committed,
    /// The work is only prepared. The node logs the decision and then calls `commit`.
    Prepared,
    /// The work is rolled back. No `abort` follows.
    Veto(AbortReason),
    /// The commit may or may not have happened. The node calls `verify` until it knows.
    Unknown(BoxError),
    /// Nobody will ever be able to tell.
    Unknowable,
    /// Nothing was done. The node calls `prepare` instead.
    Declined,
}

/// The answer to `commit` and `abort`.
#[derive(Debug)]
#[non_exhaustive]
pub enum Ack {
    /// Done, durably.
    Forget,
    /// Not done. The node calls again, with back-off.
    Remember(BoxError),
    /// The store has no trace of the work, and no prepare can still land. On the first attempt to
    /// commit that is recorded as damage. Otherwise it counts as done.
    Missing,
    /// The store's state contradicts the outcome, for good. It is recorded as damage.
    Damaged(BoxError),
}

/// The answer to `started`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Join {
    /// Stay out.
    No,
    /// Join under the manager's name.
    Yes,
    /// Join under this name.
    As(Name),
}

impl Vote {
    /// A veto of the kind [`AbortKind::Vetoed`], with an error or a message.
    pub fn veto(why: impl Into<BoxError>) -> Self {
        Self::Veto(AbortReason::because(AbortKind::Vetoed, why))
    }
}

impl Ack {
    /// [`Self::Remember`], with an error or a message.
    pub fn remember(why: impl Into<BoxError>) -> Self {
        Self::Remember(why.into())
    }
}

impl<E: Into<BoxError>> From<Result<(), E>> for Ack {
    fn from(result: Result<(), E>) -> Self {
        result.map_or_else(Self::remember, |()| Self::Forget)
    }
}
