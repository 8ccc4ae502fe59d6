//! Plain values that every other module uses: ids, outcomes and errors.

mod access;
mod doubt;
mod entropy;
mod error;
mod id;
mod outcome;
mod terms;

pub use access::{Access, Isolation};
pub(crate) use doubt::Undecided;
pub use doubt::{InDoubt, Unknowable};
pub use entropy::Entropy;
pub use error::{BoxError, Damage, Error, LogError};
pub use id::{BranchId, LogId, Name, TxnId, Xid};
pub use outcome::{AbortKind, AbortReason, Outcome};
pub(crate) use outcome::{causes, unless_only_text};
pub use terms::{Durability, EntryState, OutcomeKind};
