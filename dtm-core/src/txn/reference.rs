//! The shared reference to a transaction.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;

use super::with_current;
use crate::base::causes;
use crate::driver::{Core, Input, Transaction};
use crate::{AbortKind, AbortReason, BoxError, Error, InDoubt, Outcome, TxnId, Unknowable};

/// The most hooks of one kind that a transaction holds.
const MAX_HOOKS: usize = 100_000;

/// A transaction to do work in. It is cheap to clone, and cannot commit.
///
/// It stays valid after the end, when work through it is an error and it can still be asked for
/// the outcome.
#[derive(Clone)]
pub struct TxnRef(pub(crate) Arc<Transaction>);

impl TxnRef {
    /// The transaction's id.
    pub fn id(&self) -> TxnId {
        self.0.id
    }

    /// The class that it was begun with.
    pub fn class(&self) -> Option<&str> {
        self.0.class.as_deref()
    }

    /// Its W3C `traceparent`, which is the same on every node. Unless one was given when it began,
    /// the trace id is the transaction's id.
    pub fn trace_parent(&self) -> String {
        let id = self.0.id.0.as_u128();
        let own = || format!("00-{id:032x}-{:016x}-01", id as u64);
        self.0.trace_parent.as_deref().map_or_else(own, Into::into)
    }

    /// Its `tracing` span, which scopes and `#[transactional]` functions run in.
    pub fn span(&self) -> &tracing::Span {
        &self.0.span
    }

    /// The time until it times out. `None` if it has no timeout.
    pub fn time_left(&self) -> Option<Duration> {
        let deadline = self.0.core.lock().machine.deadline();
        deadline.map(|deadline| deadline.saturating_sub(self.0.host.now()))
    }

    /// Fails with [`Error::Aborted`] or [`Error::Ended`] unless it still takes work.
    pub fn check(&self) -> Result<(), Error> {
        self.0.check(&self.0.core.lock())
    }

    /// Why it aborted, if it has.
    pub fn abort_reason(&self) -> Option<AbortReason> {
        self.0.core.lock().reason.clone()
    }

    /// Aborts it without waiting, unless it has already aborted or is too late to stop.
    /// Its owner learns `reason` when it ends the transaction.
    pub fn doom(&self, reason: impl Into<AbortReason>) {
        self.0.feed_detached(Input::abort(reason.into()));
    }

    /// Runs `future` with this as the task's default transaction, which [`current`] returns.
    /// Scopes nest. A task spawned inside one does not inherit it.
    ///
    /// [`current`]: crate::current
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        with_current(Some(self.clone()), future)
    }

    /// Runs `future`, but drops it and fails as soon as the transaction takes no more work.
    pub async fn unless_stopped<F: Future>(&self, future: F) -> Result<F::Output, Error> {
        tokio::select! {
            biased;
            error = self.0.wait(|core| self.0.check(core).err()) => Err(error),
            output = future => Ok(output),
        }
    }

    /// Runs `hook` inside the transaction, after the request to end and before any vote.
    ///
    /// Hooks run in the order that they were added, and may do more work and add more hooks. An
    /// error or a panic aborts the transaction. None runs if it has aborted.
    pub fn before_commit<F>(
        &self,
        hook: impl FnOnce(TxnRef) -> F + Send + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let mut core = self.0.core.lock();
        self.admit_hook(&core, core.before_hooks.len())?;
        let levels = core.callers_savepoints();
        core.before_hooks.push(Box::new(move |txn| match levels.iter().any(|it| it.is_undone()) {
            true => std::future::ready(Ok(())).boxed(),
            false => hook(txn).boxed(),
        }));
        core.machine.add_before_hook();
        Ok(())
    }

    /// Runs `hook` outside the transaction, once the participants have acknowledged the outcome
    /// or the wait for them is over. `end` returns after it. It does not survive a crash.
    pub fn after_completion<F>(
        &self,
        hook: impl FnOnce(Result<Outcome, Unknowable>) -> F + Send + 'static,
    ) -> Result<(), Error>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut core = self.0.core.lock();
        self.admit_hook(&core, core.after_hooks.len())?;
        let levels = core.callers_savepoints();
        core.after_hooks.push(Box::new(move |outcome| {
            match levels.iter().any(|it| it.is_undone()) {
                true => std::future::ready(()).boxed(),
                false => hook(outcome).boxed(),
            }
        }));
        core.machine.add_after_hook();
        Ok(())
    }

    /// Waits for the outcome, however long it takes.
    pub async fn outcome(&self) -> Result<Outcome, Unknowable> {
        self.0.wait(|core| self.0.outcome(core)).await
    }

    /// Whether every participant has confirmed the outcome.
    pub fn is_delivered(&self) -> bool {
        self.0.core.lock().machine.is_delivered()
    }

    /// Waits until every participant has confirmed the outcome, however long it takes.
    /// It fails if the node shuts down first, or if a store did not do as it was told.
    pub async fn delivered(&self) -> Result<(), Error> {
        let ready = |core: &Core| match core.machine.is_delivered() {
            true => Some(Ok(())),
            false => core.abandoned.then_some(Err(Error::ShutDown)),
        };
        self.0.wait(ready).await?;
        let ledger = self.0.host.ledger.lock();
        let damage = ledger.damage.get(&self.id()).and_then(|all| all.first());
        damage.map_or(Ok(()), |damage| Err(Error::Damaged(damage.clone().into())))
    }

    /// What `end` returns.
    pub(crate) async fn answer(&self) -> Result<Outcome, InDoubt> {
        self.0.wait(|core| core.is_answered().then(|| self.verdict(core))).await
    }

    pub(crate) async fn decision(&self) -> Result<Outcome, InDoubt> {
        let ready = |core: &Core| core.machine.is_decided() || core.is_answered();
        self.0.wait(|core| ready(core).then(|| self.verdict(core))).await
    }

    /// Makes a reason of an application's error. `kind` applies if no store recognizes it.
    pub(crate) fn diagnose(&self, error: BoxError, kind: AbortKind) -> AbortReason {
        match error.downcast::<AbortReason>() {
            Ok(reason) => *reason,
            Err(error) => self.classify(&*error).unwrap_or(kind.into()).with_source(error),
        }
    }

    /// The kind of abort, and the store, that one of an error's causes stands for.
    pub(crate) fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortReason> {
        let core = self.0.core.lock();
        let managers: Vec<_> = core.slots.iter().filter_map(|slot| slot.manager.clone()).collect();
        drop(core);
        causes(error).find_map(|cause| {
            if let Some(conflict) = cause.downcast_ref::<AbortReason>().filter(|r| r.is_retryable())
            {
                return Some(AbortReason::new(conflict.kind()).with_retryable(true));
            }
            let undoing = |error| self.0.core.lock().undoing_behind(error);
            if let Some(reason) = cause.downcast_ref().and_then(undoing) {
                return Some(reason);
            }
            let mut claims = managers.iter().filter_map(|manager| {
                manager.classify(cause).map(|kind| (kind, manager.registration().name))
            });
            let (kind, name) = claims.next()?;
            // Two stores on one driver both know its errors, and either may be the one at fault.
            let alone = claims.all(|(_, other)| other == name);
            Some(AbortReason::new(kind).blaming(alone.then_some(name)))
        })
    }

    fn verdict(&self, core: &Core) -> Result<Outcome, InDoubt> {
        self.0.outcome(core).and_then(Result::ok).ok_or_else(|| self.in_doubt(core))
    }

    fn in_doubt(&self, core: &Core) -> InDoubt {
        let mut why = match self.0.outcome(core) {
            Some(Err(unknowable)) => unknowable.why().into(),
            _ => "no verdict has come yet".to_owned(),
        };
        for slot in &core.slots {
            if let (Some(name), Some(error)) = (slot.who.name(), &slot.last_error) {
                why += &format!("; `{name}`: {error}");
            }
        }
        InDoubt::new(Arc::new(self.clone()), why)
    }

    fn admit_hook(&self, core: &Core, count: usize) -> Result<(), Error> {
        self.0.check(core)?;
        if count >= MAX_HOOKS {
            let id = self.id();
            return Err(Error::Limit(format!(
                "transaction {id} has reached the limit of {MAX_HOOKS} hooks; batch their work"
            )));
        }
        Ok(())
    }
}

impl crate::base::Undecided for TxnRef {
    fn id(&self) -> TxnId {
        self.0.id
    }

    fn await_outcome(&self) -> futures::future::BoxFuture<'_, Result<Outcome, Unknowable>> {
        Box::pin(self.outcome())
    }
}

impl fmt::Debug for TxnRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TxnRef").field(&self.0.id).finish()
    }
}
