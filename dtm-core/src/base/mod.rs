//! Plain values that every other module uses: ids, outcomes and errors.

mod access;
mod backoff;
mod causes;
mod doubt;
mod entropy;
mod error;
mod id;
mod locals;
mod outcome;
mod risk;
mod terms;
mod trouble;

pub use access::{Access, Isolation};
pub use backoff::Backoff;
pub use causes::FullText;
pub use causes::causes;
pub(crate) use doubt::Undecided;
pub use doubt::{InDoubt, Unknowable};
pub use entropy::Entropy;
pub use error::{BoxError, Damage, Error, LogError};
pub use id::{BranchId, LogId, Name, TxnId, Xid};
pub(crate) use locals::Locals;
pub use outcome::{AbortKind, AbortReason, Outcome};
pub(crate) use risk::Accepted;
pub use risk::Risk;
pub use terms::{Durability, EntryState, OutcomeKind};
pub use trouble::Trouble;
