//! Undoing a part of a transaction.
//!
//! A savepoint belongs to the future that runs under it. Work from anywhere else waits until it
//! ends, so a rollback never takes along somebody else's writes. A participant hears of a
//! savepoint only if it is used under it.
//!
//! One that stands for a library's own transaction refuses nothing. If it is undone with work under it
//! that cannot be, the transaction aborts.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::time::Instant;

use super::{Inner, Transaction};
use crate::driver::Refusal;
use crate::driver::refusal::{Conflict, Limit};
use crate::manager::Savepoint;
use crate::{AbortKind, AbortReason, Error, Name};

const MAX_DEPTH: usize = 100;
/// Between looks at whether another task's savepoint or guard has gone.
const PAUSE: Duration = Duration::from_millis(2);

tokio::task_local! {
    /// The savepoints that the running future is under, in any transaction.
    static UNDER: Vec<Arc<Level>>;
}

/// The savepoints of one transaction.
#[derive(Default)]
pub(super) struct Savepoints {
    /// Outermost first.
    open: Vec<Arc<Level>>,
    /// The failure that undid the latest savepoint that was meant to be kept.
    undoing: Option<AbortReason>,
}

/// The savepoints under which something was asked for, outermost first.
#[derive(Clone, Debug, Default)]
pub struct Under(Vec<Arc<Level>>);

/// What became of one savepoint. Hooks that were added under it look here later.
#[derive(Debug, Default)]
struct Level {
    owner: Owner,
    is_undone: AtomicBool,
    /// There may be work under it that it cannot undo.
    has_lasting_work: AtomicBool,
    /// Why it cannot be kept.
    failure: OnceLock<AbortReason>,
}

/// Who has asked for a savepoint.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Owner {
    #[default]
    Application,
    Library,
    /// A library that holds this participant's guard, and undoes the work there by itself.
    LibraryHolding(Name),
}

/// Dropping it unclosed aborts the transaction, since its work is part done.
#[derive(Debug)]
pub(crate) struct OpenSavepoint {
    txn: Arc<Transaction>,
    level: Arc<Level>,
    depth: usize,
    is_closed: bool,
}

impl Transaction {
    pub async fn open_savepoint(self: &Arc<Self>, owner: Owner) -> Result<OpenSavepoint, Refusal> {
        self.await_dropped().await?;
        self.await_turn(|| {
            self.hurry(None);
            let inner = &mut *self.inner.lock();
            self.check_in(inner)?;
            let holder = match owner {
                Owner::LibraryHolding(name) => Some(name),
                _ => None,
            };
            if !inner.savepoints.is_callers_turn() || holder.is_none() && inner.has_guards() {
                return Ok(None);
            }
            if inner.savepoints.depth() == MAX_DEPTH {
                return Err(Limit::Savepoints(MAX_DEPTH).into());
            }
            let has_lasting_work = holder.is_some_and(|it| inner.has_guards_beside(it)).into();
            let level = Arc::new(Level { owner, has_lasting_work, ..Level::default() });
            inner.savepoints.open.push(level.clone());
            // It counts as an operation, so that no commit can pass it.
            inner.machine.enter_operation();
            let depth = inner.savepoints.depth();
            Ok(Some(OpenSavepoint { txn: self.clone(), level, depth, is_closed: false }))
        })
        .await
    }

    /// Repeats `attempt` until it is no longer held up by another future's savepoint or guard.
    pub async fn await_turn<T>(
        &self,
        attempt: impl Fn() -> Result<Option<T>, Refusal>,
    ) -> Result<T, Refusal> {
        let (limit, start) = (self.host.settings().guard_timeout, Instant::now());
        while start.elapsed() < limit {
            if let Some(done) = attempt()? {
                return Ok(done);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(Conflict::NoTurn { txn: self.id, limit }.into())
    }

    pub fn savepoints_of_caller(&self) -> Under {
        self.inner.lock().savepoints.of_caller()
    }

    /// Dooms the innermost savepoint that the caller is under, or else the whole transaction.
    pub fn doom_innermost(self: &Arc<Self>, reason: AbortReason) {
        self.doom_under(&self.savepoints_of_caller(), reason);
    }

    /// Dooms the innermost of `under` that is still open, or else the whole transaction.
    pub fn doom_under(self: &Arc<Self>, under: &Under, reason: AbortReason) {
        let open = self.inner.lock().savepoints.open.clone();
        match under.0.iter().zip(&open).rfind(|(level, open)| Arc::ptr_eq(level, open)) {
            Some((level, _)) => drop(level.failure.set(reason)),
            None => self.doom(reason),
        }
    }

    /// Whether work that no savepoint can undo may go ahead now.
    pub fn admit_lasting_work(&self) -> bool {
        self.inner.lock().savepoints.admit_lasting_work()
    }

    /// A number that changes with all that is done outside one participant. `None` while another's
    /// guard is held, since that may be used at any time.
    pub fn work_beside(&self, name: Name) -> Option<u64> {
        let inner = self.inner.lock();
        let others = inner.slots.iter().filter(|slot| slot.who.name() != Some(name));
        let uses: u64 = others.map(|slot| slot.uses).sum();
        let rest = inner.hooks.added + inner.machine.branches().count() as u64;
        (!inner.has_guards_beside(name)).then_some(uses + rest)
    }

    /// The depth of the first open savepoint that a party has not set.
    pub fn next_savepoint(&self, party: usize) -> Option<usize> {
        let inner = self.inner.lock();
        Some(inner.slots[party].savepoints + 1).filter(|depth| *depth <= inner.savepoints.depth())
    }

    /// Notes that a party has set the savepoint at `depth`.
    pub fn savepoint_set(&self, party: usize, depth: usize) {
        self.inner.lock().slots[party].savepoints = depth;
    }
}

impl OpenSavepoint {
    /// Keeps the work. It fails, and undoes the work, if something under it has failed.
    pub async fn keep(self) -> Result<(), Refusal> {
        // One of those may yet fail it.
        self.txn.await_dropped().await?;
        match self.level.failure.get() {
            Some(_) => self.undo().await,
            None => self.close(Savepoint::Release, None).await,
        }
    }

    pub async fn undo(self) -> Result<(), Refusal> {
        self.level.is_undone.store(true, Relaxed);
        if self.level.has_lasting_work.load(Relaxed) {
            let why = "a library's own transaction was rolled back, and had work under it that cannot \
                be undone: in another service, in a store with no savepoints, or on a connection \
                that was taken before it; do that work before or after it";
            self.txn.doom(AbortReason::because(AbortKind::Vetoed, why));
        }
        let failure = self.level.failure.get().cloned();
        self.close(Savepoint::RollBack, failure).await
    }

    /// Undoes the work of a function that failed for this reason.
    pub async fn undo_because(self, reason: AbortReason) {
        let _ = self.level.failure.set(reason);
        let _ = self.undo().await;
    }

    /// Work that began under it may still be running, as in a stream that is read further later. That
    /// can be kept with it. If it were undone, its future would not know.
    async fn require_idle(&self) -> Result<(), Refusal> {
        let txn = &self.txn;
        let is_busy = || txn.inner.lock().has_guards();
        if matches!(self.level.owner, Owner::LibraryHolding(_)) || !is_busy() {
            return Ok(());
        }
        if self.level.is_undone.load(Relaxed) {
            let why = "a guard or a statement has outlived its savepoint; finish or drop it there";
            txn.doom(AbortReason::because(AbortKind::Vetoed, why));
        }
        txn.await_turn(|| {
            txn.check()?;
            txn.hurry(None);
            Ok((!is_busy()).then_some(()))
        })
        .await
    }

    async fn close(
        mut self,
        step: fn(usize) -> Savepoint,
        failure: Option<AbortReason>,
    ) -> Result<(), Refusal> {
        let (txn, depth) = (&self.txn, self.depth);
        txn.await_dropped().await?;
        self.require_idle().await?;
        let used: Vec<_> = {
            let mut inner = txn.inner.lock();
            let used = inner.slots.iter_mut().filter(|slot| slot.savepoints >= depth);
            used.filter_map(|slot| {
                slot.savepoints = depth - 1;
                Some((slot.manager.clone()?, slot.state.clone()?, slot.who.name()?))
            })
            .collect()
        };
        for (manager, state, name) in used {
            if let Err(error) = txn.unless_stopped(manager.savepoint(step(depth), state)).await? {
                // If a store's error undid the savepoint, that error is the first cause of this one.
                let first = failure.clone().filter(|it| it.kind() != AbortKind::Aborted);
                let reason = first.unwrap_or_else(|| txn.diagnose(error, AbortKind::Vetoed));
                txn.doom(reason.blaming(Some(name)));
            }
        }
        self.is_closed = true;
        self.txn.check()?;
        let Some(reason) = failure else { return Ok(()) };
        self.txn.inner.lock().savepoints.undoing = Some(reason.clone());
        Err(Conflict::Undone(reason).into())
    }
}

impl Drop for OpenSavepoint {
    fn drop(&mut self) {
        if !self.is_closed {
            let why = "work under a savepoint was cancelled or panicked part way";
            self.txn.doom(AbortReason::because(AbortKind::SegFail, why));
        }
        let mut inner = self.txn.inner.lock();
        inner.savepoints.open.truncate(self.depth - 1);
        inner.machine.leave_operation();
    }
}

impl Under {
    /// False if one of them has been undone.
    pub fn is_kept(&self) -> bool {
        !self.0.iter().any(|level| level.is_undone.load(Relaxed))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        UNDER.scope(self.0, work)
    }
}

impl Savepoints {
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// Whether work that no savepoint can undo may go ahead. If so, it is noted.
    pub fn admit_lasting_work(&self) -> bool {
        let is_admitted = self.open.iter().all(|level| level.owner != Owner::Application);
        if is_admitted {
            self.open.iter().for_each(|level| level.has_lasting_work.store(true, Relaxed));
        }
        is_admitted
    }

    /// Whether the running future is under every open savepoint.
    pub fn is_callers_turn(&self) -> bool {
        self.open.last().is_none_or(is_under)
    }

    /// The open savepoints that the running future is under.
    pub fn of_caller(&self) -> Under {
        Under(self.open.iter().filter(|level| is_under(level)).cloned().collect())
    }

    /// Why the latest savepoint was undone, if `error` is the one that said so. That error has
    /// been through the application's hands, and only its text is left to know it by.
    pub fn undoing_behind(&self, error: &Error) -> Option<AbortReason> {
        let Error::Refused(text) = error else { return None };
        self.undoing.clone().filter(|reason| *text == Conflict::Undone(reason.clone()).to_string())
    }
}

impl Inner {
    /// Whether any operation is in progress that is not a savepoint.
    pub(super) fn has_guards(&self) -> bool {
        self.machine.operations() > self.savepoints.depth()
    }

    fn has_guards_beside(&self, name: Name) -> bool {
        self.slots.iter().any(|slot| slot.operations > 0 && slot.who.name() != Some(name))
    }
}

/// Runs `work` under the caller's savepoints, and under `open` too.
pub(crate) fn under<F: Future>(
    open: Option<&OpenSavepoint>,
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    let mut levels = UNDER.try_with(Clone::clone).unwrap_or_default();
    levels.extend(open.map(|open| open.level.clone()));
    UNDER.scope(levels, work)
}

fn is_under(level: &Arc<Level>) -> bool {
    UNDER.try_with(|levels| levels.iter().any(|own| Arc::ptr_eq(own, level))).unwrap_or(false)
}
