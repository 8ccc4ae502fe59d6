//! The running future's default transaction.

use std::sync::Arc;

use tokio::task::futures::TaskLocalFuture;
use tracing::instrument::Instrumented;
use tracing::{Instrument, Span};

use super::Transaction;

tokio::task_local! {
    static CURRENT: Option<Arc<Transaction>>;
}

pub(crate) fn current() -> Option<Arc<Transaction>> {
    CURRENT.try_with(Clone::clone).ok().flatten()
}

/// Whether `txn` is the running future's default transaction.
pub(super) fn is_in(txn: &Transaction) -> bool {
    let is_it = |current: &Option<Arc<Transaction>>| {
        current.as_deref().is_some_and(|it| std::ptr::eq(it, txn))
    };
    CURRENT.try_with(is_it).unwrap_or(false)
}

/// Whether the running future is inside any scope, also one that has no transaction.
pub(crate) fn is_scoped() -> bool {
    CURRENT.try_with(|_| ()).is_ok()
}

/// Runs `future` with `txn` as the default, and in its span.
pub(crate) fn with<F: Future>(
    txn: Option<Arc<Transaction>>,
    future: F,
) -> Instrumented<TaskLocalFuture<Option<Arc<Transaction>>, F>> {
    let span = txn.as_ref().map_or_else(Span::none, |txn| txn.span().clone());
    CURRENT.scope(txn, future).instrument(span)
}

/// Runs `future` with no default transaction.
pub(crate) fn without<F: Future>(future: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(None, future)
}

/// Runs `work` at once, with `txn` as the default.
pub(crate) fn with_now<T>(txn: Arc<Transaction>, work: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(Some(txn), work)
}
