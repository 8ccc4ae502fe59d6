//! The trait that a store implements, with what it is told and what it replies.
//!
//! The public module `rm` exports it all.

mod context;
mod events;
mod jobs;
mod line;
mod outbox;
mod replies;
mod waits;

use std::error::Error as StdError;

use async_trait::async_trait;
pub use context::{Context, Savepoint, Started};
pub use events::Events;
pub use jobs::{FailedJob, JobId, JobQueue, JobRepairs};
pub use line::{Backlog, Line, Permit, Place};
pub use outbox::{MessageContent, MessageId, OutboxQueue, RefusedMessage};
pub use outbox::{Outbox, OutboxRepairs, Receipt};
pub use replies::{Ack, Join, MAX_PAYLOAD, OnePhase, Vote};
pub use waits::{Waiter, Waits};

use crate::{AbortKind, BoxError, LogId, Xid};

/// What a resource manager is: its name, its kind, and what it keeps per transaction.
/// Derive it with [`Participant`](macro@crate::rm::Participant).
pub trait Participant: Send + Sync + 'static {
    /// The work of one participant in one transaction. It is created when that participant joins,
    /// and dropped after its last event.
    type State: Default + Send + 'static;

    /// The name that the log knows it by. Keep it the same across restarts.
    fn name(&self) -> &str;

    /// Whether its work is lost in a crash anyway. If so, it is never logged or recovered.
    fn is_volatile(&self) -> bool {
        false
    }

    /// Whether it cannot prepare, and commits last instead. That commit is the decision.
    ///
    /// It gets [`commit_one_phase`](ResourceManager::commit_one_phase) in place of `prepare` and
    /// `commit`. When it [decides for others](Context::decides_for_others), it must commit a marker
    /// with the work, by which [`verify`](ResourceManager::verify) can answer after any crash.
    /// A transaction may have one decider, on the node where it began.
    fn is_decider(&self) -> bool {
        false
    }

    /// Whether it becomes a transaction's decider only once it has been written to, so that any number
    /// of such stores may be read. It takes the place with [`kit::decide`](crate::kit::decide), or
    /// with [`Vote::Decides`]. Until then it votes as any other does.
    fn may_decide(&self) -> bool {
        false
    }

    /// Whether it could vote in a way that must be logged. A node with no log refuses such a store.
    fn needs_log(&self) -> bool {
        !(self.is_volatile() || self.is_decider() || self.may_decide())
    }

    /// Whether it hears of a commit only once the stores that prepared have committed. A cache does,
    /// so that nobody fills it again from an old row.
    fn commits_last(&self) -> bool {
        false
    }

    /// The events that it wants.
    fn events(&self) -> Events {
        Events::default()
    }
}

/// How a store votes and finishes. A participant gets one call at a time.
///
/// Any call may be dropped at any await: `prepare` when the transaction aborts, and the others
/// after [`NodeBuilder::call_timeout`](crate::NodeBuilder::call_timeout). `commit` and `abort` may
/// be repeated, and have no state after a restart.
#[async_trait]
pub trait ResourceManager: Participant {
    /// Promises that the work can commit, or refuses. A veto or a panic is followed by `abort`.
    async fn prepare(&self, cx: &Context, state: &mut Self::State) -> Vote;

    /// Makes the prepared work permanent. A panic is tried again.
    async fn commit(&self, cx: &Context, state: Option<&mut Self::State>) -> Ack;

    /// Undoes the work, prepared or not. A panic is tried again.
    async fn abort(&self, cx: &Context, state: Option<&mut Self::State>) -> Ack;

    /// Lists the id of everything prepared in the store, whoever prepared it.
    ///
    /// The node aborts those that its own log issued and never committed, and reports the others.
    /// A durable manager must implement this. One that only stages has nothing to list,
    /// and a decider may leave it out.
    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Err(CannotRecover.into())
    }

    /// Commits at once, when this is the only participant. That saves the log a sync.
    async fn commit_one_phase(&self, _cx: &Context, _state: &mut Self::State) -> OnePhase {
        OnePhase::Declined
    }

    /// Whether the store is still at work on a one-phase commit that has not been answered. While it is,
    /// and the transaction has time left, that call is not dropped and its caller keeps waiting.
    async fn is_committing(&self, _cx: &Context) -> Result<bool, BoxError> {
        Ok(false)
    }

    /// Finds out how a one-phase commit ended, after it gave [`OnePhase::Unknown`], panicked or
    /// timed out. Answer [`OnePhase::Veto`] only once that commit can no longer land.
    ///
    /// A decider is also asked after a restart, with no state, and about work that it never saw.
    async fn verify(&self, _cx: &Context, _state: Option<&mut Self::State>) -> OnePhase {
        OnePhase::Unknowable
    }

    /// Sets, releases or rolls back to a savepoint. The default refuses, which keeps the store out
    /// of [`TxnRef::savepoint`](crate::TxnRef::savepoint).
    async fn savepoint(&self, _step: Savepoint, _state: &mut Self::State) -> Result<(), BoxError> {
        Err("it has no savepoints; use it outside `savepoint` and `nested`".into())
    }

    /// Stops and undoes unprepared work while the application still holds its [`Work`](crate::rm::Work) guard.
    ///
    /// `true` means that nothing is left to undo, and `abort` is not called. Otherwise `abort`
    /// follows once the guard is dropped, which also cuts this call off.
    async fn interrupt(&self, _cx: &Context) -> bool {
        false
    }

    /// Tells a volatile participant that voted yes that this node will never learn the outcome.
    /// A cache would invalidate here.
    async fn outcome_lost(&self, _cx: &Context, _state: &mut Self::State) {}

    /// Hears that a transaction or branch has started, if [`Events::STARTED`] is selected.
    ///
    /// `state` becomes the participant's first state. It is dropped if the reply is [`Join::No`], or
    /// if that participant has joined already.
    async fn started(&self, _started: &Started, _state: &mut Self::State) -> Join {
        Join::No
    }

    /// Whether the caller of `end` waits for a `commit` that has answered [`Ack::Remember`]. If not,
    /// `end` returns, and the transaction's locks go, once the other participants have acknowledged.
    /// The node calls again either way.
    fn is_awaited(&self) -> bool {
        true
    }

    /// Says what kind of abort an error of this store's driver stands for, such as
    /// [`AbortKind::PartSerial`] for a conflict. It is shown each cause of an application's error.
    fn classify(&self, _error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        None
    }

    /// Says who waits for whom in the store, so that the node can break deadlocks across stores.
    /// It is asked only while some operation has lasted long. `live` lists this manager's work.
    async fn waits(&self, _live: &[Xid]) -> Result<Waits, BoxError> {
        Ok(Waits::new())
    }

    /// A round trip to the store, as cheap as can be. The node asks about once a second, and its
    /// [health](crate::Node::health) names a store that has given no `Ok` for three.
    async fn ping(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Text that tells this store from any other. While the log has unfinished work for the name,
    /// a store with another identity cannot be declared under it.
    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(None)
    }

    /// Whether `identity`, which differs from [`Self::identity`], is one that this same store gave
    /// earlier. It lets a manager improve its identities while the log has unfinished work.
    fn had_identity(&self, _identity: &str) -> bool {
        false
    }

    /// Takes again the locks that guard a payload from before a restart. It is called during
    /// `declare`, in the log's order, for each payload that is unfinished. The state that it gives
    /// is passed to `commit` or `abort`.
    async fn restore(&self, _cx: &Context) -> Result<Option<Self::State>, BoxError> {
        Ok(None)
    }

    /// Lists the marks by which the store remembers a payload that it applied, or a decision that
    /// it made. Only those of `log` matter. Leave out any that a request still on its way needs.
    async fn marks(&self, _log: LogId) -> Result<Vec<Xid>, BoxError> {
        Ok(Vec::new())
    }

    /// Removes marks whose transactions are durably finished, so are never replayed.
    async fn remove_marks(&self, _marks: &[Xid]) -> Result<(), BoxError> {
        Ok(())
    }

    /// The line in which its staged payloads wait, if it applies them in the order of the log.
    fn line(&self) -> Option<&dyn Line> {
        None
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "a durable manager must implement `recover`, or its prepared work is stuck after a crash; \
     implement it, or mark the manager `volatile`"
)]
pub(crate) struct CannotRecover;
