//! The application's code that runs before the vote, or after the outcome.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::jobs::Job;
use super::step::Input;
use super::{Inner, Transaction, Under};
use crate::driver::guarded::guarded;
use crate::driver::refusal::Limit;
use crate::driver::{Refusal, scope};
use crate::protocol::Event;
use crate::{AbortKind, BoxError, FullText, Outcome, Unknowable};

/// The most hooks of one kind that a transaction holds.
const MAX_HOOKS: usize = 100_000;

type Before = Box<dyn FnOnce(Arc<Transaction>) -> BoxFuture<'static, Result<(), BoxError>> + Send>;
type After = Box<dyn FnOnce(Result<Outcome, Unknowable>) -> BoxFuture<'static, ()> + Send>;

#[derive(Default)]
pub(super) struct Hooks {
    pub before: Vec<Hook<Before>>,
    /// The stores' own, which run once no others are left.
    last: Vec<Hook<Before>>,
    after: Vec<Hook<After>>,
    /// How many the application has ever added.
    pub added: u64,
}

pub(super) struct Hook<F> {
    run: F,
    /// The savepoints that it was added under. It does not run if one of them is undone.
    under: Under,
}

impl Transaction {
    pub fn add_before_hook(&self, run: Before) -> Result<(), Refusal> {
        let inner = &mut *self.inner.lock();
        self.admit_hook(inner, inner.hooks.before.len())?;
        inner.hooks.added += 1;
        inner.hooks.before.push(Hook { run, under: inner.savepoints.of_caller() });
        inner.machine.add_before_hook();
        Ok(())
    }

    /// Adds a hook that runs after all others, and that no savepoint undoes.
    pub fn add_last_hook(&self, run: Before) -> Result<(), Refusal> {
        let inner = &mut *self.inner.lock();
        self.admit_hook(inner, inner.hooks.last.len())?;
        inner.hooks.last.push(Hook { run, under: Under::default() });
        inner.machine.add_before_hook();
        Ok(())
    }

    pub fn add_after_hook(&self, run: After) -> Result<(), Refusal> {
        let inner = &mut *self.inner.lock();
        self.admit_hook(inner, inner.hooks.after.len())?;
        inner.hooks.added += 1;
        inner.hooks.after.push(Hook { run, under: inner.savepoints.of_caller() });
        inner.machine.add_after_hook();
        Ok(())
    }

    pub(super) fn run_before_hooks(self: &Arc<Self>, inner: &mut Inner) -> Job {
        let Hooks { before, last, .. } = &mut inner.hooks;
        let due = if before.is_empty() { &mut *last } else { before };
        let (hooks, txn) = (std::mem::take(due), self.clone());
        if !last.is_empty() {
            inner.machine.add_before_hook();
        }
        Job::until_abort(async move {
            for hook in hooks.into_iter().filter(Hook::is_kept) {
                let run = async { (hook.run)(txn.clone()).await };
                if let Err(error) = scope::with(Some(txn.clone()), run).await {
                    return Input::abort(txn.diagnose(error, AbortKind::Vetoed));
                }
            }
            Event::BeforeHooksDone.into()
        })
    }

    pub(super) fn run_after_hooks(&self, inner: &mut Inner) -> Job {
        let hooks = std::mem::take(&mut inner.hooks.after);
        let Some(outcome) = self.outcome_in(inner) else {
            return Job::ready(Event::AfterHooksDone);
        };
        let (id, limit) = (self.id, self.host.settings().timing.call);
        let run_all = scope::without(async move {
            for hook in hooks.into_iter().filter(Hook::is_kept) {
                let run = async { (hook.run)(outcome.clone()).map(Ok).await };
                if let Err(error) = guarded(limit, run).await {
                    tracing::error!(txn = %id, error = error.full_text(), "an after-completion hook failed");
                }
            }
            Event::AfterHooksDone.into()
        });
        Job::unlimited(run_all, Event::AfterHooksDone)
    }

    fn admit_hook(&self, inner: &Inner, count: usize) -> Result<(), Refusal> {
        self.check_in(inner)?;
        if count >= MAX_HOOKS {
            return Err(Limit::Hooks { txn: self.id, limit: MAX_HOOKS }.into());
        }
        Ok(())
    }
}

impl<F> Hook<F> {
    fn is_kept(&self) -> bool {
        self.under.is_kept()
    }
}
