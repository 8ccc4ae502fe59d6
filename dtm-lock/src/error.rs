//! Why a lock was not granted.

use std::fmt;

use dtm_core::{AbortReason, BoxError};

use crate::Mode;

/// Why a request or a conversion failed. After a failed conversion the lock keeps its old mode.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// Waiting would never end. The reason describes the cycle, and makes `#[transactional]` retry.
    Deadlock(AbortReason),

    /// It could not be granted at once, and asked not to queue.
    NotQueued,

    /// It was not granted within its timeout.
    Timeout,

    /// The owner's transaction has ended or aborted.
    Transaction(dtm_core::Error),

    /// The lock's owner has ended, and the lock with it.
    Ended,

    /// The lock or its parent is waiting for a conversion.
    NotGranted,

    /// A queued conversion must ask for something that the lock does not have yet.
    #[non_exhaustive]
    IllegalQueuedConversion {
        /// The mode held.
        from: Mode,
        /// The mode asked for.
        to: Mode,
    },

    /// An option does not fit the request.
    Invalid(String),

    /// The name is empty, or it or the namespace is over 255 bytes.
    NameLength(usize),

    /// The value is over 64 bytes.
    ValueLength(usize),

    /// Only a `PW` or `EX` holder may change the value block.
    NotWriter(Mode),

    /// Sublocks are nested over 127 deep.
    TooDeep,

    /// The cluster's database does not answer, or this node is no longer a member.
    Unreachable(BoxError),

    /// The manager holds as many locks as its limit allows.
    Limit(usize),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Deadlock(_) => {
                write!(f, "the lock cannot be granted (release the locks held and try again)")
            }
            Self::NotQueued => {
                write!(f, "the lock is not free, and the request asked not to queue")
            }
            Self::Timeout => write!(f, "the lock was not granted within its timeout"),
            Self::Transaction(_) => write!(f, "the lock's transaction cannot go on"),
            Self::Ended => {
                write!(f, "the lock's owner has ended, which released it; take a new lock")
            }
            Self::NotGranted => {
                write!(f, "the lock, or its parent, is not granted yet; wait for that first")
            }
            Self::IllegalQueuedConversion { from, to } => write!(
                f,
                "a conversion from {from} to {to} cannot be queued; leave out `queue_conversion`"
            ),
            Self::Invalid(why) => write!(f, "{why}"),
            Self::NameLength(length) => {
                write!(f, "a name of {length} bytes is not allowed; use 1 to 255")
            }
            Self::ValueLength(length) => {
                write!(f, "a value of {length} bytes does not fit the value block; use at most 64")
            }
            Self::NotWriter(mode) => write!(
                f,
                "a lock in {mode} cannot change the value block; convert to PW or EX first"
            ),
            Self::TooDeep => {
                write!(f, "sublocks may be nested at most 127 deep; flatten the names")
            }
            Self::Unreachable(_) => write!(f, "the cluster's locks cannot be reached"),
            Self::Limit(limit) => write!(
                f,
                "the lock manager has reached its limit of {limit} locks; release some, or raise it"
            ),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Deadlock(reason) => Some(reason),
            Self::Transaction(error) => Some(error),
            Self::Unreachable(cause) => Some(&**cause),
            _ => None,
        }
    }
}

impl From<dtm_core::Error> for Error {
    fn from(error: dtm_core::Error) -> Self {
        Self::Transaction(error)
    }
}
