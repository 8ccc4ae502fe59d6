//! For the stores of `dtm-rm`, and the lock table of `dtm-lock`.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::driver::Host;
pub use crate::driver::{Attachment, WaitSource};
use crate::log::DamageRecord;
use crate::manager::Context;
pub use crate::manager::{Line, Permit, Place};
use crate::txn::{Declared, Work};
pub use crate::txn::{Holder, Lazy};
use crate::{AbortReason, Backlog, Error, Name, Node, ResourceManager, TxnId, TxnRef, Xid};

/// Lets a store record damage that it finds before any acknowledgement.
#[derive(Clone, Debug)]
pub struct DamageLog {
    host: Weak<Host>,
}

impl DamageLog {
    /// It does not keep the node open.
    pub fn of(node: &Node) -> Self {
        Self { host: Arc::downgrade(node.host()) }
    }

    /// Records that the store of `xid` disagrees with its transaction's outcome.
    pub fn record(&self, xid: &Xid, detail: &str) {
        if let Some(host) = self.host.upgrade() {
            let (id, participant) = (xid.txn(), Some(xid.participant()));
            host.journal().record_damage(DamageRecord { id, participant, detail: detail.into() });
        }
    }
}

/// As [`Declared::join`]. While it waits for another guard, it asks `holder` ten times a second who
/// has that. An error from `holder` ends the wait.
pub fn join_in_turn<'t, R: ResourceManager>(
    declared: &Declared<R>,
    txn: &'t TxnRef,
    holder: impl FnMut() -> Result<Holder, Error>,
) -> impl Future<Output = Result<Work<'t, R>, Error>> {
    declared.enter(txn, declared.name(), holder)
}

/// Says why a statement failed. If the application then fails too, with an error that no store
/// recognizes, this is the abort's reason.
pub fn note_failure(txn: &TxnRef, reason: AbortReason) {
    txn.transaction.note_store_failure(reason);
}

/// Says that a store lends its connection, and so will not see the errors on it.
pub fn note_loan(txn: &TxnRef) {
    txn.transaction.note_loan();
}

/// Says that a later statement in `store` has succeeded.
pub fn clear_failure(txn: &TxnRef, store: Name) {
    txn.transaction.clear_store_failure(store);
}

/// Counts a transaction as waiting in a lock table, until it is dropped.
#[derive(Debug)]
pub struct LockWait {
    txn: TxnRef,
}

impl LockWait {
    /// Says that `txn` is about to wait in `table`.
    pub fn begin(txn: &TxnRef, table: Arc<dyn WaitSource>) -> Self {
        txn.transaction.host().detector().add_table(&table);
        txn.transaction.begin_lock_wait();
        Self { txn: txn.clone() }
    }
}

impl Drop for LockWait {
    fn drop(&mut self) {
        self.txn.transaction.end_lock_wait();
    }
}

/// What `txn` keeps under `key`. It is made on first use, under the transaction's lock.
pub fn attachment<T: Attachment>(
    txn: &TxnRef,
    key: usize,
    make: impl FnOnce() -> T,
) -> Result<Arc<T>, Error> {
    Ok(txn.transaction.attachment(key, make)?)
}

/// The transactions in whose scope `txn` began, outermost first. They wait while it does.
pub fn outer_transactions(txn: &TxnRef) -> &[TxnId] {
    txn.transaction.outer()
}

/// Waits until no other log of the cluster can still apply work to `store`. It is for a store that
/// one process at a time can have, since its locks were that process's.
pub async fn await_earlier_holders(txn: &TxnRef, store: Name) {
    let host = txn.transaction.host();
    if let Some(membership) = host.custody().membership() {
        membership.await_predecessors(&host.journal().identity_of(store).unwrap_or_default()).await;
    }
}

/// Says that a store could not be reached for an operation of `txn`.
pub fn note_outage(txn: &TxnRef) {
    txn.transaction.note_outage();
}

/// Whether [`note_outage`] was called, so that a failure need not be the application's.
pub fn has_met_outage(txn: &TxnRef) -> bool {
    txn.transaction.has_met_outage()
}

/// The `traceparent` of `txn`, unless that would only be made up from its id.
pub fn given_trace_parent(txn: &TxnRef) -> Option<&str> {
    txn.transaction.trace_parent()
}

/// The transaction's place in the log, if it has one yet.
pub fn place(cx: &Context) -> Option<Place> {
    cx.place
}

/// What says whether the payload of this commit may still be applied. With none, it always may.
pub fn permit(cx: &Context) -> Option<Permit> {
    cx.permit.clone()
}

/// For a [`Line`] to fill in.
pub fn empty_backlog(store: Name) -> Backlog {
    Backlog::empty(store)
}

/// The identity that the store behind `name` last gave. `None` if the log has never had that store.
pub fn logged_identity(node: &Node, name: Name) -> Option<String> {
    node.host().journal().identity_of(name)
}

/// The node's settings that a line must keep within.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// How long one call may take.
    pub call_timeout: Duration,
    /// How many transactions may be unfinished.
    pub max_transactions: usize,
}

impl Bounds {
    /// It does not keep the node open.
    pub fn of(node: &Node) -> Self {
        let settings = node.host().settings();
        Self { call_timeout: settings.timing.call, max_transactions: settings.max_transactions }
    }
}

/// Whether the node still begins transactions.
pub fn is_open(node: &Node) -> bool {
    node.host().lifecycle().is_open()
}
