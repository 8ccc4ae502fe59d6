//! For the tower and reqwest layers of `dtm-net`.

use crate::driver::scope;
use crate::{Node, TxnId, TxnRef};

/// Whether the running future is inside any scope, also that of `without_transaction`.
pub fn is_scoped() -> bool {
    scope::is_scoped()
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
