//! How a transaction ended, and why.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use super::causes;
use crate::{BoxError, Name};

/// The result of a transaction: every participant commits, or none does.
#[derive(Clone, Debug)]
#[must_use = "the transaction may have aborted; match on the outcome, or call `commit` instead"]
pub enum Outcome {
    /// All of the work is durable.
    Commit,
    /// None of the work took effect.
    Abort(AbortReason),
}

/// The thirteen kinds of abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AbortKind {
    /// The application asked for it, or returned an error.
    Aborted,
    /// A connection to a store or another node failed.
    CommFail,
    /// A store's integrity constraint failed.
    Integrity,
    /// The log could not take a record.
    LogFail,
    /// An unsynchronized branch was still held when the transaction was prepared.
    OrphanBranch,
    /// A store met a serialization failure or a deadlock. Retryable.
    PartSerial,
    /// A store's own time limit passed.
    PartTimeout,
    /// A handle was dropped, a node restarted or shut down, or a manager was forgotten.
    SegFail,
    /// The node chose this transaction as the victim of a deadlock. Retryable.
    Serialization,
    /// A branch never started, or an operation was still in progress at the end.
    SyncFail,
    /// The transaction's timeout passed.
    Timeout,
    /// The cause is no longer known, as after a restart.
    Unknown,
    /// A participant refused to commit.
    Vetoed,
}

/// Why a transaction aborted: a kind, the participant at fault, and the error behind it.
///
/// That error is its `source`, which [`FullText`](crate::FullText) prints too.
///
/// ```
/// use dtm_core::{AbortKind, AbortReason};
///
/// let reason = AbortReason::new(AbortKind::PartSerial).with_source(std::fmt::Error);
/// assert!(reason.is_retryable());
/// assert!(reason.downcast_ref::<std::fmt::Error>().is_some());
/// ```
#[derive(Clone)]
pub struct AbortReason {
    details: Box<Details>,
}

/// They are boxed, since each event and each transaction has room for a reason, and few have one.
#[derive(Clone)]
struct Details {
    kind: AbortKind,
    retryable: bool,
    participant: Option<Name>,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Outcome {
    /// Whether the transaction committed.
    pub fn is_commit(&self) -> bool {
        matches!(self, Self::Commit)
    }

    pub(crate) fn into_result(self) -> Result<(), crate::Error> {
        match self {
            Self::Commit => Ok(()),
            Self::Abort(reason) => Err(reason.into()),
        }
    }
}

impl AbortKind {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::Aborted,
        Self::CommFail,
        Self::Integrity,
        Self::LogFail,
        Self::OrphanBranch,
        Self::PartSerial,
        Self::PartTimeout,
        Self::SegFail,
        Self::Serialization,
        Self::SyncFail,
        Self::Timeout,
        Self::Unknown,
        Self::Vetoed,
    ];

    /// A short, stable label such as `part_serial`, for logs and metrics.
    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Aborted => ("aborted", "aborted by the application"),
            Self::CommFail => ("comm_fail", "a connection failed"),
            Self::Integrity => ("integrity", "an integrity constraint failed"),
            Self::LogFail => ("log_fail", "the log failed"),
            Self::OrphanBranch => ("orphan_branch", "a branch was left open"),
            Self::PartSerial => ("part_serial", "a conflict with another transaction"),
            Self::PartTimeout => ("part_timeout", "a store's time limit passed"),
            Self::SegFail => ("seg_fail", "a part of the transaction went away"),
            Self::Serialization => ("serialization", "a deadlock"),
            Self::SyncFail => ("sync_fail", "work was incomplete at the end"),
            Self::Timeout => ("timeout", "timed out"),
            Self::Unknown => ("unknown", "aborted for a reason that is no longer known"),
            Self::Vetoed => ("vetoed", "vetoed"),
        }
    }
}

impl AbortReason {
    /// A reason of this kind. It is retryable if the kind is a conflict or a deadlock.
    pub fn new(kind: AbortKind) -> Self {
        let retryable = matches!(kind, AbortKind::PartSerial | AbortKind::Serialization);
        Self { details: Box::new(Details { kind, retryable, participant: None, source: None }) }
    }

    /// Adds the error or message behind the abort.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.details.source = Some(Arc::from(source.into()));
        self
    }

    /// Names the participant at fault. The node does this itself for a veto.
    #[must_use]
    pub fn with_participant(mut self, participant: Name) -> Self {
        self.details.participant = Some(participant);
        self
    }

    /// Overrides whether running the same work again may succeed.
    #[must_use]
    pub fn with_retryable(mut self, retryable: bool) -> Self {
        self.details.retryable = retryable;
        self
    }

    /// The kind of abort.
    pub fn kind(&self) -> AbortKind {
        self.details.kind
    }

    /// The participant that caused it, if one did.
    pub fn participant(&self) -> Option<&str> {
        self.details.participant.as_ref().map(Name::as_str)
    }

    /// Whether the same work may succeed in a new transaction.
    pub fn is_retryable(&self) -> bool {
        self.details.retryable
    }

    /// The first error of type `E` among the causes, such as the driver's.
    pub fn downcast_ref<E: StdError + 'static>(&self) -> Option<&E> {
        causes(self).find_map(|cause| cause.downcast_ref())
    }

    pub(crate) fn because(kind: AbortKind, why: impl Into<BoxError>) -> Self {
        Self::new(kind).with_source(why)
    }

    pub(crate) fn blaming(mut self, participant: Option<Name>) -> Self {
        self.details.participant = self.details.participant.or(participant);
        self
    }
}

impl fmt::Debug for AbortReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortReason")
            .field("kind", &self.details.kind)
            .field("retryable", &self.details.retryable)
            .field("participant", &self.details.participant)
            .field("source", &self.details.source)
            .finish()
    }
}

impl From<AbortKind> for AbortReason {
    fn from(kind: AbortKind) -> Self {
        Self::new(kind)
    }
}

impl fmt::Display for AbortKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}

impl fmt::Display for AbortReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.details.kind)?;
        self.details.participant.iter().try_for_each(|name| write!(f, " in `{name}`"))
    }
}

impl StdError for AbortReason {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.details.source.as_deref().map(|source| source as _)
    }
}
