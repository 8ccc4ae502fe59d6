//! For the tower and reqwest layers of `dtm-net`.

use crate::driver::scope;
use crate::txn::Trouble;
use crate::{AbortKind, AbortReason, Isolation, Node, TxnId, TxnRef};

/// Whether the running future is inside any scope, also that of `without_transaction`.
pub fn is_scoped() -> bool {
    scope::is_scoped()
}

/// Runs `future` with no default transaction. Unlike under `without_transaction`, its use of a store fails.
pub fn bare<F: Future>(future: F) -> impl Future<Output = F::Output> {
    scope::without(future)
}

/// Runs `work` at once, with `txn` as the default transaction.
pub fn in_scope<T>(txn: &TxnRef, work: impl FnOnce() -> T) -> T {
    scope::with_now(txn.transaction.clone(), work)
}

/// Whether the node has a part in the transaction.
pub fn takes_part(node: &Node, txn: TxnId) -> bool {
    node.host().registry().has(txn)
}

/// Waits until the superior has had its chance to hear why `txn` aborted here.
pub async fn abort_reported(txn: &TxnRef) {
    txn.transaction.abort_reported().await;
}

/// The conflict that has aborted `txn`, or has failed its latest statement in a store.
pub fn conflict(txn: &TxnRef) -> Option<AbortReason> {
    let trouble = Trouble::of(txn);
    let sign = trouble.has_sign_of_conflict().then(|| AbortKind::PartSerial.into());
    let mut causes = trouble.failure().into_iter().chain(txn.abort_reason()).chain(sign);
    causes.find(AbortReason::is_retryable)
}

/// Whether `txn` has timed out with nothing that depends on it: no store, lock, hook or branch.
pub fn has_expired_unused(txn: &TxnRef) -> bool {
    txn.abort_reason().is_some_and(|reason| reason.kind() == AbortKind::Timeout)
        && txn.transaction.is_unused()
}

/// The isolation that work in `txn` can rely on.
pub fn sure_isolation(txn: &TxnRef) -> Isolation {
    txn.transaction.access().sure_isolation()
}

/// Whether the current span is exported to a trace.
pub fn is_traced() -> bool {
    crate::driver::trace::exported(&tracing::Span::current()).is_some()
}

/// Counts a transaction as waiting for another service's reply, until it is dropped.
#[derive(Debug)]
pub struct ReplyWait {
    txn: TxnRef,
}

impl ReplyWait {
    /// Says that `txn` sends a request.
    pub fn begin(txn: &TxnRef) -> Self {
        txn.transaction.begin_call();
        Self { txn: txn.clone() }
    }
}

impl Drop for ReplyWait {
    fn drop(&mut self) {
        self.txn.transaction.end_call();
    }
}
