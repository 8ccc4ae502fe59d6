//! What a complete store needs beyond [`rm`](crate::rm). The stores of `dtm-rm` use nothing else.
//!
//! | To | Use |
//! |---|---|
//! | Let a service start while the store is down | [`Lazy`] |
//! | Apply staged payloads in the order of the log | [`Line`], with [`Place`] and [`Permit`] |
//! | Say that a failure was a conflict or an outage | [`Trouble`] |
//! | Keep a reference to the node | [`NodeRef`] |
//! | Wait between attempts | [`Backoff`] |
//!
//! For a message broker, the trait `dtm_rm::broker::Broker` is less work.

pub use crate::base::Backoff;
use crate::manager::ResourceManager;
pub use crate::manager::{Line, Permit, Place};
pub use crate::node::NodeRef;
use crate::txn::{Declared, Work};
pub use crate::txn::{Holder, Lazy, Trouble};
use crate::{Error, Name, TxnId, TxnRef};

/// As [`Declared::join`]. While it waits for another guard, it asks `holder` ten times a second who
/// has that. An error from `holder` ends the wait.
pub fn join_in_turn<'t, R: ResourceManager>(
    declared: &Declared<R>,
    txn: &'t TxnRef,
    holder: impl FnMut() -> Result<Holder, Error>,
) -> impl Future<Output = Result<Work<'t, R>, Error>> {
    declared.enter(txn, declared.name(), holder)
}

/// The transactions in whose scope `txn` began, outermost first. They wait while it does.
pub fn outer_transactions(txn: &TxnRef) -> &[TxnId] {
    txn.transaction.outer()
}

/// The `traceparent` of `txn`, unless that would only be made up from its id.
pub fn given_trace_parent(txn: &TxnRef) -> Option<&str> {
    txn.transaction.trace_parent()
}

/// Waits until no other log of the cluster can still apply work to `store`. It is for a store that
/// one process at a time can have, since its locks were that process's.
pub async fn await_earlier_holders(txn: &TxnRef, store: Name) {
    let host = txn.transaction.host();
    if let Some(membership) = host.custody().membership() {
        membership.await_predecessors(&host.journal().identity_of(store).unwrap_or_default()).await;
    }
}
