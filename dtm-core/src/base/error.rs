//! What can go wrong, grouped by who has to act.

use std::fmt;
use std::path::PathBuf;

use crate::{AbortReason, FullText, InDoubt, LogId, Name, TxnId, Unknowable};

/// Any error, boxed.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An error from a node, a transaction or a store.
///
/// Its own text leaves out its causes. Show it to a person with [`FullText::full_text`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The transaction aborted. None of its work took effect.
    Aborted(AbortReason),

    /// The transaction had aborted unseen, as by its timeout, and the application then failed with
    /// an error of its own.
    #[non_exhaustive]
    AbortedThenFailed {
        /// Why the transaction aborted.
        reason: AbortReason,
        /// The application's error.
        source: BoxError,
    },

    /// The outcome is not known yet. Do not run the work again.
    InDoubt(InDoubt),

    /// This running node will never learn the outcome. Do not run the work again.
    Unknowable(Unknowable),

    /// The transaction's stores disagree, and need an operator.
    Damaged(Damage),

    /// The work needs a transaction, and this task has none.
    NoTransaction,

    /// No node was named, and the process has no default one.
    NoNode,

    /// The transaction is past the point where it takes work.
    Ended(TxnId),

    /// The call does not fit the state that things are in.
    Refused(String),

    /// A name, id, token or setting is malformed.
    Invalid(String),

    /// A stated limit was reached.
    Limit(String),

    /// The node has shut down.
    ShutDown,

    /// A store or resource manager failed.
    #[non_exhaustive]
    Store {
        /// The name that it was declared under.
        name: Name,
        /// What it reported, which is often the driver's error.
        source: BoxError,
    },

    /// Another node could not be reached.
    #[non_exhaustive]
    Unreachable {
        /// Its log.
        node: LogId,
        /// What the link reported.
        source: BoxError,
    },

    /// The log cannot be opened or written.
    Log(LogError),
}

/// Why a log cannot be used. A log that is refused at opening is left as it was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LogError {
    /// Another node has it open.
    #[error(
        "the log in {} is locked by another node; stop that node, or give this one its own folder",
        path.display()
    )]
    #[non_exhaustive]
    Locked {
        /// The log's folder.
        path: PathBuf,
    },

    /// Bytes that were once synced have changed.
    #[error(
        "the log {} is damaged at offset {offset}: {cause}; keep the file, since it may hold \
         decisions that stores still wait for, and restore it from its mirror or use `dtm log salvage`",
        path.display()
    )]
    #[non_exhaustive]
    Damaged {
        /// The log file.
        path: PathBuf,
        /// Where the bad header or batch starts.
        offset: u64,
        /// What is wrong there.
        cause: &'static str,
    },

    /// It was moved to another folder.
    #[error("the log {} was moved to {to:?}; open it there", path.display())]
    #[non_exhaustive]
    Moved {
        /// Where it was.
        path: PathBuf,
        /// Where it went.
        to: String,
    },

    /// A later release wrote it.
    #[error(
        "the log {} has format version {version} at offset 8, which is newer than this release \
         reads; upgrade dtm",
        path.display()
    )]
    #[non_exhaustive]
    Newer {
        /// The log file.
        path: PathBuf,
        /// The version in its header.
        version: u32,
    },

    /// The operating system refused a read, write or sync.
    #[error(
        "cannot use the log at {} (check its permissions and free space)",
        path.display()
    )]
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's error.
        source: std::io::Error,
    },

    /// The database of a shared log refused, or cannot be reached.
    #[error("cannot use the shared log")]
    Shared(#[source] BoxError),

    /// An earlier write failed, so the log takes nothing more until it is opened again.
    #[error("the log takes no more records ({0}); fix the cause and open the node again")]
    Failed(String),

    /// There is none, and [`NodeBuilder::require_existing_log`] forbids starting one.
    ///
    /// [`NodeBuilder::require_existing_log`]: crate::NodeBuilder::require_existing_log
    #[error(
        "there is no log in {}, and this node requires one; check the path and that its volume is \
         mounted, or for a first start, turn `require_existing_log` off",
        path.display()
    )]
    #[non_exhaustive]
    Missing {
        /// The folder.
        path: PathBuf,
    },
}

/// A transaction whose stores are known to disagree. It is kept until an operator clears it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The transaction.
    pub txn: TxnId,
    /// The participant that disagrees, or `None` if a forced outcome was wrong.
    pub participant: Option<Name>,
    /// What happened.
    pub detail: String,
}

impl Error {
    /// An error of the store declared as `name`.
    pub fn store(name: Name, source: impl Into<BoxError>) -> Self {
        Self::Store { name, source: source.into() }
    }

    /// Why the transaction aborted, if this error says that it did.
    pub fn abort_reason(&self) -> Option<&AbortReason> {
        match self {
            Self::Aborted(reason) | Self::AbortedThenFailed { reason, .. } => Some(reason),
            _ => None,
        }
    }

    /// Whether this is an abort after which the same work may succeed.
    pub fn is_retryable(&self) -> bool {
        self.abort_reason().is_some_and(AbortReason::is_retryable)
    }

    /// Quotes at most the start of `text`, escaped, since it comes from outside.
    pub(crate) fn invalid(what: &str, text: &str, advice: &str) -> Self {
        let start: String = text.chars().take(120).collect();
        Self::Invalid(format!("{start:?} is not a valid {what}; {advice}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Aborted(_) => f.write_str("the transaction aborted"),
            // A chain has room for one cause, which is the application's.
            Self::AbortedThenFailed { reason, .. } => {
                write!(f, "the transaction aborted: {}; the application then failed", reason.full_text())
            }
            Self::InDoubt(_) | Self::Unknowable(_) => f.write_str("the transaction may have committed"),
            Self::Damaged(Damage { txn, detail, .. }) => {
                write!(f, "transaction {txn} is damaged: {detail}; repair its stores by hand")
            }
            Self::NoTransaction => f.write_str(
                "this task has no transaction; call this from a `#[transactional]` function or inside \
                 `txn.scope(..)`, and pass the transaction on to spawned tasks",
            ),
            Self::NoNode => {
                f.write_str("no node is installed; call `node.install()` at start, or pass `node = ..`")
            }
            Self::Ended(id) => {
                write!(f, "transaction {id} has ended and takes no more work; begin a new one")
            }
            Self::Refused(why) | Self::Invalid(why) | Self::Limit(why) => f.write_str(why),
            Self::ShutDown => f.write_str("the node has shut down; open it again to begin transactions"),
            Self::Store { name, .. } => write!(f, "store `{name}` failed"),
            Self::Unreachable { node, .. } => {
                write!(f, "node {node} cannot be reached (check that it runs, and its link's address)")
            }
            Self::Log(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Aborted(reason) => Some(reason),
            Self::InDoubt(doubt) => Some(doubt),
            Self::Unknowable(unknowable) => Some(unknowable),
            Self::AbortedThenFailed { source, .. }
            | Self::Store { source, .. }
            | Self::Unreachable { source, .. } => Some(&**source),
            Self::Log(error) => error.source(),
            _ => None,
        }
    }
}

impl From<AbortReason> for Error {
    fn from(cause: AbortReason) -> Self {
        Self::Aborted(cause)
    }
}

impl From<InDoubt> for Error {
    fn from(cause: InDoubt) -> Self {
        Self::InDoubt(cause)
    }
}

impl From<Unknowable> for Error {
    fn from(cause: Unknowable) -> Self {
        Self::Unknowable(cause)
    }
}

impl From<LogError> for Error {
    fn from(cause: LogError) -> Self {
        Self::Log(cause)
    }
}
