//! What a complete store needs beyond [`rm`](crate::rm). The stores of `dtm-rm` use nothing else.
//!
//! | To | Use |
//! |---|---|
//! | Let a service start while the store is down | [`Lazy`] |
//! | Apply staged payloads in the order of the log | [`Line`], with [`Place`] and [`Permit`] |
//! | Say that a failure was a conflict or an outage | [`Trouble`] |
//! | Decide only those transactions that write to the store | [`decide`] |
//! | Put work into another store's commit | [`before_vote`], [`dismiss`] and [`Outbox`] |
//! | Give a library's own transactions their meaning | [`library_savepoint`] and [`work_beside`] |
//! | Show a loop of your own in the node's health | [`NodeRef::add_loop`] |
//! | Keep one future from holding a connection up for the others | [`errand`] |
//! | Refuse a server that could lose a commit | [`NodeRef::check_risk`] |
//! | Keep a reference to the node | [`NodeRef`] |
//! | Wait between attempts | [`Backoff`] |
//!
//! For a message broker, the trait `dtm_rm::broker::Broker` is less work.

use std::any::Any;
use std::sync::Arc;

pub use crate::base::{Backoff, causes};
use crate::driver::Owner;
pub use crate::driver::{Errand, LoopEvent, LoopMeter, LoopProblem, Sending, Under};
use crate::manager::ResourceManager;
pub use crate::manager::{JobRepairs, Line, Outbox, OutboxRepairs, Permit, Place, Receipt};
pub use crate::node::{NodeRef, ShutdownDelay};
use crate::txn::{Declared, Work};
pub use crate::txn::{Holder, Lazy, ResponseStore, Trouble};
use crate::{AbortReason, BoxError, Error, Name, TxnId, TxnRef};

/// As [`Declared::join`]. While it waits for another guard, it asks `holder` ten times a second who
/// has that.
pub fn join_in_turn<'t, R: ResourceManager>(
    declared: &Declared<R>,
    txn: &'t TxnRef,
    holder: impl FnMut() -> Holder,
) -> impl Future<Output = Result<Work<'t, R>, Error>> {
    declared.enter(txn, declared.name(), holder)
}

/// Makes an [`Errand`] of `source`, which must not use `store` before it is polled.
pub fn errand<T: Send + 'static>(
    txn: &TxnRef,
    store: Name,
    source: impl FnOnce(Sending) -> futures::stream::BoxStream<'static, T>,
) -> Errand<T> {
    Errand::new(txn.transaction.clone(), store, source)
}

/// Makes a participant that [may decide](crate::rm::Participant::may_decide) the decider of its
/// transaction. It fails, and changes nothing, unless [`could_decide`].
pub fn decide<R: ResourceManager>(work: &Work<'_, R>) -> Result<(), Error> {
    Ok(work.txn().transaction.decide_by(work.party())?)
}

/// Whether a participant is its transaction's decider, or that began here and has none yet.
pub fn could_decide<R: ResourceManager>(work: &Work<'_, R>) -> bool {
    work.txn().transaction.could_decide(work.party())
}

/// As [`TxnRef::before_commit`], but it runs after all of those, and no savepoint undoes it.
pub fn before_vote<F>(
    txn: &TxnRef,
    hook: impl FnOnce(TxnRef) -> F + Send + 'static,
) -> Result<(), Error>
where
    F: Future<Output = Result<(), BoxError>> + Send + 'static,
{
    Ok(txn.transaction.add_last_hook(Box::new(|txn| Box::pin(hook(TxnRef::new(txn)))))?)
}

/// Takes a participant that has no work left out of its transaction. It gets no events, and cannot be
/// used again. If one other is left, that commits in one phase.
pub fn dismiss<R: ResourceManager>(work: Work<'_, R>) {
    work.txn().transaction.dismiss(work.party());
}

/// Notes that `txn` has written to `outbox`, which then hears of its commit.
pub fn post_to(txn: &TxnRef, outbox: Arc<dyn Outbox>) {
    txn.transaction.post_to(outbox);
}

/// As [`TxnRef::savepoint`], for a library's own transaction. It takes work that cannot be undone, and
/// aborts the transaction if that would have to be.
///
/// `holding` names a participant whose guard the caller holds. The caller must undo the work there.
pub async fn library_savepoint<T, E: From<Error>>(
    txn: &TxnRef,
    holding: Option<Name>,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    txn.savepoint_for(holding.map_or(Owner::Library, Owner::LibraryHolding), work).await
}

/// A number that changes whenever `txn` uses another participant than `store`, or gets a hook or a
/// branch. It is `None` while another participant's guard is held.
pub fn work_beside(txn: &TxnRef, store: Name) -> Option<u64> {
    txn.transaction.work_beside(store)
}

/// Fails the innermost savepoint that the caller is under, or else aborts `txn`. The caller must
/// give the application an error too.
pub fn doom_innermost(txn: &TxnRef, reason: AbortReason) {
    txn.transaction.note_abort_seen();
    txn.transaction.doom_innermost(reason);
}

/// Polls `future` with the runtime of the node of `txn` as the current one. A connection that it opens then
/// outlives the caller's runtime, such as that of a web server's worker.
pub async fn on_nodes_runtime<F: Future>(txn: &TxnRef, future: F) -> F::Output {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| {
        let _runtime = txn.transaction.host().lifecycle().runtime().enter();
        future.as_mut().poll(cx)
    })
    .await
}

/// Whether the application has chosen to run with no transaction here, as with
/// [`without_transaction`](crate::without_transaction). A store may then work outside one.
pub fn is_transaction_waived() -> bool {
    crate::driver::scope::is_waived()
}

/// The savepoints of `txn` that the caller is under.
pub fn savepoints_of_caller(txn: &TxnRef) -> Under {
    txn.transaction.savepoints_of_caller()
}

/// The names of the participants that have joined `txn` on this node.
pub fn participants(txn: &TxnRef) -> Vec<Name> {
    txn.transaction.participants()
}

/// Asks the stores of `txn` whether it waits for a lock there. While one is silent, so is this.
pub async fn waits_for_lock(txn: &TxnRef) -> bool {
    let host = txn.transaction.host();
    host.detector().is_waiting(host, txn.id()).await
}

/// The transaction's one value of this type, which its stores share.
pub fn local<T: Any + Default + Send + Sync>(txn: &TxnRef) -> Arc<T> {
    txn.transaction.locals().get_or_default()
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
