//! The task's default transaction.

use crate::driver::scope;
use crate::{Error, TxnRef};

/// The task's default transaction, as set by `#[transactional]` or [`TxnRef::scope`].
///
/// With none it fails with [`Error::NoTransaction`], so work never falls back to autocommit.
pub fn current() -> Result<TxnRef, Error> {
    try_current().ok_or(Error::NoTransaction)
}

/// Runs `future` with no default transaction. A SQL store then works as its pool does.
pub fn without_transaction<F: Future>(future: F) -> impl Future<Output = F::Output> {
    scope::with(None, future)
}

pub(super) fn try_current() -> Option<TxnRef> {
    scope::current().map(TxnRef::new)
}
