//! Putting the cause of an abort into words.

use std::error::Error as StdError;
use std::sync::atomic::Ordering::Relaxed;

use super::{Inner, Transaction};
use crate::base::causes;
use crate::driver::refusal::Conflict;
use crate::driver::scope;
use crate::protocol::Cause;
use crate::{AbortKind, AbortReason, BoxError, LogId};

impl Transaction {
    /// Makes a reason of an application's error. `kind` applies if no store recognizes it.
    pub fn diagnose(&self, error: BoxError, kind: AbortKind) -> AbortReason {
        match error.downcast::<AbortReason>() {
            Ok(reason) => *reason,
            Err(error) => self.classify(&*error).unwrap_or(kind.into()).with_source(error),
        }
    }

    /// The kind of abort, and the store, that one of an error's causes stands for.
    pub fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortReason> {
        let inner = self.inner.lock();
        let managers: Vec<_> = inner.slots.iter().filter_map(|slot| slot.manager.clone()).collect();
        drop(inner);
        causes(error).find_map(|cause| {
            if let Some(conflict) = cause.downcast_ref::<AbortReason>().filter(|r| r.is_retryable())
            {
                return Some(AbortReason::new(conflict.kind()).with_retryable(true));
            }
            let undoing = |error| self.inner.lock().savepoints.undoing_behind(error);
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

    /// Notes that the running future knows of the abort, if that works in this transaction.
    pub fn note_abort_seen(&self) {
        if scope::is_in(self) {
            self.is_abort_seen.store(true, Relaxed);
        }
    }

    /// Whether an error of the application's may stand for the abort. A timeout comes from nowhere,
    /// so no error does.
    pub fn has_shown(&self, reason: &AbortReason) -> bool {
        self.is_abort_seen.load(Relaxed) && reason.kind() != AbortKind::Timeout
    }

    /// The reason for the machine's `cause`. `given` is the one that came with the event. If it is not
    /// needed it stays where it is, since it holds the application's error and this runs under the lock.
    pub(super) fn explain(
        &self,
        inner: &Inner,
        cause: Cause,
        given: &mut Option<AbortReason>,
    ) -> AbortReason {
        let (kind, why): (_, String) = match cause {
            Cause::Given => return given.take().unwrap_or_else(|| AbortKind::Unknown.into()),
            Cause::Restarted => return AbortKind::Unknown.into(),
            Cause::Timeout => {
                let held_up = inner.watch.held_up.as_ref().map(|waiter| {
                    format!(
                        "; {waiter} for its locks. If this transaction awaited that work, as on the \
                         pool or in a task of its own, the work has gone ahead without it; do it in \
                         the transaction, or use `dtm_core::spawn`"
                    )
                });
                let why = "its deadline passed before it could commit";
                (AbortKind::Timeout, format!("{why}{}", held_up.unwrap_or_default()))
            }
            Cause::NeverStarted => (
                AbortKind::SyncFail,
                "a branch was added and never started; start it, or revoke its token".into(),
            ),
            Cause::StillHeld => (
                AbortKind::OrphanBranch,
                "an unsynchronized branch was still held; call `leave` before the end".into(),
            ),
            Cause::StillWorking => (
                AbortKind::SyncFail,
                "an operation was in progress through another handle; wait for it before the \
                 end, or give it a synchronized branch"
                    .into(),
            ),
            Cause::LogFailed if !self.host.custody().has_log() => {
                (AbortKind::LogFail, Conflict::NoLog("its commit".into()).to_string())
            }
            Cause::LogFailed => {
                (AbortKind::LogFail, self.host.journal().failure().unwrap_or("it is closed").into())
            }
            Cause::SuperiorSilent => (AbortKind::CommFail, "the calling node went silent".into()),
            Cause::SuperiorForgot => {
                (AbortKind::SegFail, "the calling node aborted it, or restarted".into())
            }
            Cause::PartySilent(party) => (
                AbortKind::CommFail,
                format!("{} went silent with a branch at work", inner.slots[party].who),
            ),
            Cause::Operator => (AbortKind::Aborted, "an operator forced it".into()),
        };
        AbortReason::because(kind, why)
    }
}

/// Why the node with `log` vetoes a prepare that lists a branch which it does not know.
pub(crate) fn lost_work(log: LogId) -> AbortReason {
    let why = format!("node {log} has restarted or given up since a branch ran there");
    AbortReason::because(AbortKind::SegFail, why)
}
