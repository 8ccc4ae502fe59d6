//! The running future's default transaction.

use std::sync::Arc;

use tracing::{Instrument, Span};

use super::Transaction;

tokio::task_local! {
    static CURRENT: Scope;
}

#[derive(Clone)]
enum Scope {
    In(Arc<Transaction>),
    /// The application has asked for no transaction, so stores work as their pools do.
    Waived,
    /// It has none, and must not use an outer one.
    Bare,
}

pub(crate) fn current() -> Option<Arc<Transaction>> {
    match CURRENT.try_with(Clone::clone) {
        Ok(Scope::In(txn)) => Some(txn),
        _ => None,
    }
}

/// Whether `txn` is the running future's default transaction.
pub(super) fn is_in(txn: &Transaction) -> bool {
    CURRENT
        .try_with(|it| matches!(it, Scope::In(own) if std::ptr::eq(&**own, txn)))
        .unwrap_or(false)
}

/// Whether the running future is inside any scope, also one that has no transaction.
pub(crate) fn is_scoped() -> bool {
    CURRENT.try_with(|_| ()).is_ok()
}

pub(crate) fn is_waived() -> bool {
    CURRENT.try_with(|it| matches!(it, Scope::Waived)).unwrap_or(false)
}

/// Runs `future` with `txn` as the default, and in its span. `None` is the application's own choice.
pub(crate) fn with<F: Future>(
    txn: Option<Arc<Transaction>>,
    future: F,
) -> impl Future<Output = F::Output> + use<F> {
    let span = txn.as_ref().map_or_else(Span::none, |txn| txn.span().clone());
    CURRENT.scope(txn.map_or(Scope::Waived, Scope::In), future).instrument(span)
}

/// Runs `future` with no default transaction, so that its use of a store fails.
pub(crate) fn without<F: Future>(future: F) -> impl Future<Output = F::Output> {
    CURRENT.scope(Scope::Bare, future)
}

/// Runs `work` at once, with `txn` as the default.
pub(crate) fn with_now<T>(txn: Arc<Transaction>, work: impl FnOnce() -> T) -> T {
    CURRENT.sync_scope(Scope::In(txn), work)
}
