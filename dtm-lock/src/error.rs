//! Why a lock was not granted.

use dtm_core::{AbortReason, BoxError};

use crate::Mode;

/// Why a request or a conversion failed. After a failed conversion the lock keeps its old mode.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Waiting would never end. The reason describes the cycle, and makes `#[transactional]` retry.
    #[error("{0}; release the locks held and try again")]
    Deadlock(#[source] AbortReason),

    /// It could not be granted at once, and asked not to queue.
    #[error("the lock is not free, and the request asked not to queue")]
    NotQueued,

    /// It was not granted within its timeout.
    #[error("the lock was not granted within its timeout")]
    Timeout,

    /// The owner's transaction has ended or aborted.
    #[error("{0}")]
    Transaction(#[from] dtm_core::Error),

    /// The lock's owner has ended, and the lock with it.
    #[error("the lock's owner has ended, which released it; take a new lock")]
    Ended,

    /// The lock or its parent is waiting for a conversion.
    #[error("the lock, or its parent, is not granted yet; wait for that first")]
    NotGranted,

    /// A queued conversion must ask for something that the lock does not have yet.
    #[error("a conversion from {from} to {to} cannot be queued; leave out `queue_conversion`")]
    #[non_exhaustive]
    IllegalQueuedConversion {
        /// The mode held.
        from: Mode,
        /// The mode asked for.
        to: Mode,
    },

    /// An option does not fit the request.
    #[error("{0}")]
    Invalid(String),

    /// The name is empty, or it or the namespace is over 255 bytes.
    #[error("a name of {0} bytes is not allowed; use 1 to 255")]
    NameLength(usize),

    /// The value is over 64 bytes.
    #[error("a value of {0} bytes does not fit the value block; use at most 64")]
    ValueLength(usize),

    /// Only a `PW` or `EX` holder may change the value block.
    #[error("a lock in {0} cannot change the value block; convert to PW or EX first")]
    NotWriter(Mode),

    /// Sublocks are nested over 127 deep.
    #[error("sublocks may be nested at most 127 deep; flatten the names")]
    TooDeep,

    /// The cluster's database does not answer, or this node is no longer a member.
    #[error("the cluster's locks cannot be reached: {0}")]
    Unreachable(#[source] BoxError),

    /// The manager holds as many locks as its limit allows.
    #[error("the lock manager has reached its limit of {0} locks; release some, or raise it")]
    Limit(usize),
}
