//! Undoing a part of a transaction.
//!
//! A savepoint belongs to the future that runs under it. Work from anywhere else waits until it
//! ends, so a rollback never takes along somebody else's writes. A participant hears of a
//! savepoint only if it is used under it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::driver::{Core, Transaction};
use crate::rm::Savepoint;
use crate::{AbortKind, AbortReason, Error, TxnRef};

const MAX_DEPTH: usize = 100;
/// Between looks at whether another task's savepoint or guard has gone.
const PAUSE: Duration = Duration::from_millis(2);

tokio::task_local! {
    /// The savepoints that the running future is under, in any transaction.
    static UNDER: Vec<Arc<Level>>;
}

#[derive(Debug, Default)]
pub(crate) struct Level {
    undone: AtomicBool,
    /// Why it cannot be kept.
    failure: OnceLock<AbortReason>,
}

/// An open savepoint. Dropping it aborts the transaction, since its work is part done.
#[derive(Debug)]
pub(crate) struct Open {
    txn: TxnRef,
    level: Arc<Level>,
    depth: usize,
    closed: bool,
}

impl TxnRef {
    /// Runs `work` under a savepoint. If it fails, its writes and hooks are undone, and the
    /// transaction goes on. Locks stay held. Cancelling it aborts the transaction.
    ///
    /// Under it, a store that has no savepoints is refused, and so is a new branch. Work in the
    /// same transaction from other futures waits until it ends. Savepoints nest 100 deep.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> anyhow::Result<()> {
    /// # let folder = tempfile::tempdir()?;
    /// # let node = dtm_core::Node::open(folder.path()).await?;
    /// let txn = node.begin().await?;
    /// let gift: anyhow::Result<()> = txn.savepoint(async { anyhow::bail!("out of stock") }).await;
    /// assert!(gift.is_err());
    /// txn.commit().await?;
    /// # Ok(()) }
    /// ```
    pub async fn savepoint<T, E: From<Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let open = Open::begin(self).await?;
        let result = under(Some(&open), work).await;
        let closed = open.close(result.is_ok()).await;
        result.and_then(|value| Ok(closed.map(|()| value)?))
    }

    /// Repeats `attempt` until it is no longer held up by another future's savepoint or guard.
    pub(crate) async fn await_turn<T>(
        &self,
        attempt: impl Fn() -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        let (limit, start) = (self.0.host.settings.guard_timeout, self.0.host.now());
        while self.0.host.now() < start + limit {
            if let Some(done) = attempt()? {
                return Ok(done);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Err(Error::Refused(format!(
            "a savepoint of transaction {} needs sole use of it, and that took over {limit:?}; \
             drop every guard before a savepoint, and spawn no work from under one",
            self.id()
        )))
    }

    /// Dooms the innermost savepoint that the caller is under, or else the whole transaction.
    pub(crate) fn doom_innermost(&self, reason: AbortReason) {
        let innermost = self.0.core.lock().callers_savepoints().pop();
        match innermost {
            Some(level) => drop(level.failure.set(reason)),
            None => self.doom(reason),
        }
    }
}

impl Open {
    pub async fn begin(txn: &TxnRef) -> Result<Self, Error> {
        txn.await_turn(|| {
            let core = &mut *txn.0.core.lock();
            txn.0.check(core)?;
            if !core.is_callers_turn() || core.has_guards() {
                return Ok(None);
            }
            if core.savepoints.len() == MAX_DEPTH {
                return Err(Error::Limit(format!(
                    "savepoints nest at most {MAX_DEPTH} deep; flatten them"
                )));
            }
            let level = Arc::<Level>::default();
            core.savepoints.push(level.clone());
            core.machine.enter_operation();
            Ok(Some(Self { txn: txn.clone(), level, depth: core.savepoints.len(), closed: false }))
        })
        .await
    }

    /// Undoes the work of a function that failed for this reason.
    pub async fn undo_because(self, reason: AbortReason) {
        let _ = self.level.failure.set(reason);
        let _ = self.close(false).await;
    }

    /// Keeps or undoes the work. It fails if work that was to be kept is not.
    pub async fn close(mut self, keep: bool) -> Result<(), Error> {
        let (txn, depth, failure) = (&self.txn, self.depth, self.level.failure.get().cloned());
        let undo = !keep || failure.is_some();
        let step = if undo { Savepoint::RollBack(depth) } else { Savepoint::Release(depth) };
        self.level.undone.store(undo, Relaxed);
        txn.check()?;
        let used: Vec<_> = {
            let core = &mut *txn.0.core.lock();
            let used = core.slots.iter_mut().filter(|slot| slot.savepoints >= depth);
            used.filter_map(|slot| {
                slot.savepoints = depth - 1;
                Some((slot.manager.clone()?, slot.state.clone()?, slot.who.name()?))
            })
            .collect()
        };
        for (manager, state, name) in used {
            if let Err(error) = txn.unless_stopped(manager.savepoint(step, state)).await? {
                // A store's error that undid the savepoint is also why the store cannot go back.
                let first = failure.clone().filter(|it| it.kind() != AbortKind::Aborted);
                let reason = first.unwrap_or_else(|| txn.diagnose(error, AbortKind::Vetoed));
                txn.doom(reason.blaming(Some(name)));
            }
        }
        self.closed = true;
        self.txn.check()?;
        let Some(reason) = failure else { return Ok(()) };
        let refusal = Error::Refused(undone_because(&reason));
        self.txn.0.core.lock().undone = Some(reason);
        Err(refusal)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if !self.closed {
            let why = "work under a savepoint was cancelled or panicked part way";
            self.txn.doom(AbortReason::because(AbortKind::SegFail, why));
        }
        let mut core = self.txn.0.core.lock();
        core.savepoints.truncate(self.depth - 1);
        core.machine.leave_operation();
    }
}

impl Level {
    pub fn is_undone(&self) -> bool {
        self.undone.load(Relaxed)
    }
}

impl Core {
    /// Whether the running future is under every open savepoint.
    pub fn is_callers_turn(&self) -> bool {
        self.savepoints.last().is_none_or(is_under)
    }

    /// The open savepoints that the running future is under.
    pub fn callers_savepoints(&self) -> Vec<Arc<Level>> {
        self.savepoints.iter().filter(|level| is_under(level)).cloned().collect()
    }

    /// Why the latest savepoint was undone, if `error` is the one that said so.
    pub fn undoing_behind(&self, error: &Error) -> Option<AbortReason> {
        let Error::Refused(text) = error else { return None };
        self.undone.clone().filter(|reason| *text == undone_because(reason))
    }

    /// Each open savepoint counts as an operation too, so that no commit can pass it.
    pub fn has_guards(&self) -> bool {
        self.machine.operations() > self.savepoints.len()
    }
}

impl Transaction {
    /// The depth of the first open savepoint that a party has not set.
    pub(crate) fn next_savepoint(&self, party: usize) -> Option<usize> {
        let core = self.core.lock();
        Some(core.slots[party].savepoints + 1).filter(|depth| *depth <= core.savepoints.len())
    }
}

/// Runs `work` under the caller's savepoints, and under `open` too.
pub(crate) fn under<F: Future>(
    open: Option<&Open>,
    work: F,
) -> impl Future<Output = F::Output> + use<F> {
    let mut levels = UNDER.try_with(Clone::clone).unwrap_or_default();
    levels.extend(open.map(|open| open.level.clone()));
    UNDER.scope(levels, work)
}

fn undone_because(reason: &AbortReason) -> String {
    format!("the savepoint's work was undone: {reason}")
}

fn is_under(level: &Arc<Level>) -> bool {
    UNDER.try_with(|levels| levels.iter().any(|own| Arc::ptr_eq(own, level))).unwrap_or(false)
}
