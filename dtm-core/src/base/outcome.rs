//! How a transaction ended, and why.

use std::error::Error as StdError;
use std::fmt;
use std::sync::{Arc, OnceLock};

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
/// ```
/// use dtm_core::{AbortKind, AbortReason};
///
/// let reason = AbortReason::new(AbortKind::PartSerial).with_source(std::fmt::Error);
/// assert!(reason.is_retryable());
/// assert!(reason.downcast_ref::<std::fmt::Error>().is_some());
/// ```
pub struct AbortReason {
    details: Box<Details>,
}

/// They are boxed, since each event and each transaction has room for a reason, and few have one.
struct Details {
    kind: AbortKind,
    retryable: bool,
    participant: Option<Name>,
    source: Option<Arc<dyn StdError + Send + Sync>>,
    /// It is the source of an error that has told all of it, so its own text is only its kind.
    is_told: bool,
    /// The same reason with `is_told`, once an error has given that as its source.
    as_source: OnceLock<AbortReason>,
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
        Self {
            details: Box::new(Details {
                kind,
                retryable,
                participant: None,
                source: None,
                is_told: false,
                as_source: OnceLock::new(),
            }),
        }
    }

    /// Adds the error or message behind the abort.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.details.source = Some(Arc::from(source.into()));
        self.details.as_source.take();
        self
    }

    /// Names the participant at fault. The node does this itself for a veto.
    #[must_use]
    pub fn with_participant(mut self, participant: Name) -> Self {
        self.details.participant = Some(participant);
        self.details.as_source.take();
        self
    }

    /// Overrides whether running the same work again may succeed.
    #[must_use]
    pub fn with_retryable(mut self, retryable: bool) -> Self {
        self.details.retryable = retryable;
        self.details.as_source.take();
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
        let below = self.details.source.iter().flat_map(|source| causes(&**source));
        std::iter::once(self as &dyn StdError).chain(below).find_map(|cause| cause.downcast_ref())
    }

    /// The reason as a link in the chain of an error whose text has it already.
    pub(crate) fn as_source(&self) -> &Self {
        self.details.as_source.get_or_init(|| {
            let mut told = self.clone();
            told.details.is_told = true;
            told
        })
    }

    pub(crate) fn because(kind: AbortKind, why: impl Into<BoxError>) -> Self {
        Self::new(kind).with_source(why)
    }

    pub(crate) fn blaming(mut self, participant: Option<Name>) -> Self {
        self.details.participant = self.details.participant.or(participant);
        self.details.as_source.take();
        self
    }
}

impl Clone for AbortReason {
    /// A clone stands alone, and so has all of the text.
    fn clone(&self) -> Self {
        let (source, as_source) = (self.details.source.clone(), OnceLock::new());
        Self { details: Box::new(Details { source, is_told: false, as_source, ..*self.details }) }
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
        if self.details.is_told {
            return write!(f, "abort kind `{}`", self.details.kind.as_str());
        }
        write!(f, "{}", self.details.kind)?;
        if let Some(participant) = &self.details.participant {
            write!(f, " in `{participant}`")?;
        }
        self.details.source.iter().try_for_each(|source| write!(f, ": {source}"))
    }
}

impl StdError for AbortReason {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let source = self.details.source.as_deref()?;
        if self.details.is_told { unless_only_text(source) } else { Some(source) }
    }
}

/// `error` and then each of its sources.
pub(crate) fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// A cause as the source of an error whose text has it already. A mere message is left out, since a
/// report of the chain would repeat it, and it has no type to downcast to.
pub(crate) fn unless_only_text<'a>(
    cause: &'a (dyn StdError + Send + Sync + 'static),
) -> Option<&'a (dyn StdError + 'static)> {
    let is_only_text =
        cause.source().is_none() && format!("{cause:?}") == format!("{:?}", cause.to_string());
    (!is_only_text).then_some(cause as _)
}
