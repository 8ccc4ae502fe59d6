//! The task's default transaction.

use tokio::task::futures::TaskLocalFuture;

use tracing::instrument::Instrumented;
use tracing::{Instrument, Span};

use crate::{Error, TxnRef};

tokio::task_local! {
    static CURRENT: Option<TxnRef>;
}

/// The task's default transaction, as set by `#[transactional]` or [`TxnRef::scope`].
///
/// With none it fails with [`Error::NoTransaction`], so work never falls back to autocommit.
pub fn current() -> Result<TxnRef, Error> {
    try_current().ok_or(Error::NoTransaction)
}

/// Runs `future` with no default transaction.
pub fn without_transaction<F: Future>(future: F) -> impl Future<Output = F::Output> {
    with_current(None, future)
}

pub(crate) fn try_current() -> Option<TxnRef> {
    CURRENT.try_with(Clone::clone).ok().flatten()
}

/// Whether the running future is inside any scope, also one that has no transaction.
pub(crate) fn is_scoped() -> bool {
    CURRENT.try_with(|_| ()).is_ok()
}

/// Runs `work` with `txn` as the default.
pub(crate) fn with_current_now<T>(txn: Option<TxnRef>, work: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(txn, work)
}

pub(crate) fn with_current<F: Future>(
    txn: Option<TxnRef>,
    future: F,
) -> Instrumented<TaskLocalFuture<Option<TxnRef>, F>> {
    let span = txn.as_ref().map_or_else(Span::none, |txn| txn.span().clone());
    CURRENT.scope(txn, future).instrument(span)
}
