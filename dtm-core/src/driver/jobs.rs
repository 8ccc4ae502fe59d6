//! The futures that a transaction starts. Each ends in exactly one event, even if it panics,
//! hangs or is overtaken by an abort.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;

use super::{Core, Input, LAPSED, Transaction, Who};
use crate::protocol::{AskReply, Call, Event, OutcomeKind, Reply};
use crate::rm::Context;
use crate::rm::erased::DetailedReply;
use crate::{AbortKind, AbortReason, BoxError, Name, TxnRef};

pub(super) struct Job {
    work: Body,
    limit: Limit,
}

enum Body {
    Ready(Input),
    Call(usize, BoxFuture<'static, DetailedReply>),
    /// The event stands in if the future gives none.
    Other(Event, BoxFuture<'static, Input>),
}

enum Limit {
    /// It is dropped when the transaction aborts.
    Abort,
    /// It is dropped after the node's call timeout.
    Time,
    None,
}

impl Job {
    pub fn ask(answer: impl Future<Output = Input> + Send + 'static) -> Self {
        let fallback = Event::SuperiorReplied(AskReply::Unreachable);
        Self { work: Body::Other(fallback, Box::pin(answer)), limit: Limit::None }
    }

    pub fn ready(input: impl Into<Input>) -> Self {
        Self { work: Body::Ready(input.into()), limit: Limit::None }
    }

    /// Gives the job's event if it has one at once, and spawns it if not.
    pub fn run(mut self, txn: &Arc<Transaction>) -> Option<Input> {
        // The task that takes it over polls it again, with a real waker.
        match self.poll(&mut std::task::Context::from_waker(Waker::noop())) {
            Poll::Ready(input) => Some(input),
            Poll::Pending => {
                self.spawn(txn);
                None
            }
        }
    }

    pub fn spawn(self, txn: &Arc<Transaction>) {
        let owned = txn.clone();
        txn.host.runtime.spawn(async move { owned.feed(self.finish(&owned).await) });
    }

    /// The future is dropped before this returns, so the next call finds its state unlocked.
    async fn finish(mut self, txn: &Transaction) -> Input {
        let limit = std::mem::replace(&mut self.limit, Limit::None);
        let work = std::future::poll_fn(|cx| self.poll(cx));
        let result = match limit {
            Limit::None => Ok(work.await),
            Limit::Time => {
                let limit = txn.host.settings.timing.call;
                tokio::time::timeout(limit, work).await.map_err(|_| no_answer(limit))
            }
            Limit::Abort => tokio::select! {
                biased;
                input = work => Ok(input),
                () = txn.wait(|core| (core.reason.is_some() || core.abandoned).then_some(())) => {
                    Err("it was cancelled by the abort".into())
                }
            },
        };
        result.unwrap_or_else(|why| self.fallback(why))
    }

    fn poll(&mut self, cx: &mut std::task::Context<'_>) -> Poll<Input> {
        let polled = std::panic::catch_unwind(AssertUnwindSafe(|| match &mut self.work {
            Body::Ready(input) => Poll::Ready(std::mem::replace(input, Event::Tick.into())),
            Body::Call(party, future) => future.poll_unpin(cx).map(|r| Input::replied(*party, r)),
            Body::Other(_, future) => future.poll_unpin(cx),
        }));
        polled.unwrap_or_else(|panic| Poll::Ready(self.fallback(panicked(&*panic))))
    }

    fn fallback(&self, why: String) -> Input {
        let event = match &self.work {
            Body::Ready(input) => input.event,
            Body::Call(party, _) => Event::Replied(*party, Reply::Failed),
            Body::Other(event, _) => *event,
        };
        let reason = Some(AbortReason::because(AbortKind::Vetoed, why.clone()));
        Input { event, reason, payload: None, error: Some(why) }
    }
}

impl Transaction {
    pub(super) fn call(self: &Arc<Self>, core: &Core, party: usize, call: Call) -> Job {
        let slot = &core.slots[party];
        let answered = |response| Job::ready(Input::replied(party, response));
        let limit = if call == Call::Prepare { Limit::Abort } else { Limit::Time };
        let (manager_name, name) = match slot.who {
            Who::Participant { manager, name } => (manager, name),
            Who::Decider(name) => (name, name),
            Who::Node(peer) => {
                let future = Box::pin(self.call_node(core, party, peer, call));
                let future = self.traced(&slot.who, call, future);
                return Job { work: Body::Call(party, future), limit };
            }
        };
        let (manager, state) = match (&slot.manager, call) {
            (Some(manager), _) if !manager.registration().is_forgotten() => {
                (manager.clone(), slot.state.clone())
            }
            (Some(_), Call::Prepare | Call::OnePhase) => {
                return answered(DetailedReply::forgotten());
            }
            (Some(manager), Call::Finish(verdict))
                if verdict != OutcomeKind::Commit || manager.registration().volatile =>
            {
                return answered(Reply::Forget.into());
            }
            _ => match self.host.managers.read().get(&manager_name) {
                Some(manager) => (manager.clone(), None),
                None => {
                    let why = format!("waiting for `{manager_name}` to be declared");
                    return answered(DetailedReply::with_error(Reply::Parked, why));
                }
            },
        };
        // Another node may be applying the same payload by now.
        if slot.staged && call == Call::Finish(OutcomeKind::Commit) && !self.host.holds_lease() {
            return answered(DetailedReply::with_error(Reply::Remember, LAPSED));
        }
        let future = manager.call(call, self.context(core, party, name), state);
        let future = self.traced(&slot.who, call, future);
        Job { work: Body::Call(party, future), limit }
    }

    pub(super) fn context(&self, core: &Core, party: usize, name: Name) -> Context {
        Context {
            xid: self.xid(name),
            class: self.class.clone(),
            payload: core.slots[party].payload.clone(),
            reason: core.reason.clone(),
            deadline: core.machine.deadline().map(|deadline| self.host.epoch + deadline),
            dependants: core.machine.has_dependants(),
        }
    }

    pub(super) fn before_hooks(self: &Arc<Self>, core: &mut Core) -> Job {
        let (hooks, txn) = (std::mem::take(&mut core.before_hooks), TxnRef(self.clone()));
        let future = async move {
            for hook in hooks {
                if let Err(error) = txn.scope(async { hook(txn.clone()).await }).await {
                    return Input::abort(txn.diagnose(error, AbortKind::Vetoed));
                }
            }
            Event::BeforeHooksDone.into()
        };
        Job { work: Body::Other(Event::Abort, Box::pin(future)), limit: Limit::Abort }
    }

    pub(super) fn after_hooks(&self, core: &mut Core) -> Job {
        let (hooks, id) = (std::mem::take(&mut core.after_hooks), self.id);
        let Some(outcome) = self.outcome(core) else { return Job::ready(Event::AfterHooksDone) };
        let limit = self.host.settings.timing.call;
        let future = crate::without_transaction(async move {
            for hook in hooks {
                let run = async { hook(outcome.clone()).map(Ok).await };
                if let Err(error) = guarded(limit, run).await {
                    tracing::error!(txn = %id, %error, "an after-completion hook failed");
                }
            }
            Event::AfterHooksDone.into()
        });
        Job { work: Body::Other(Event::AfterHooksDone, Box::pin(future)), limit: Limit::None }
    }
}

/// Runs users' code so that a panic or a hang is an error.
pub(crate) async fn guarded<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let caught = tokio::time::timeout(limit, AssertUnwindSafe(work).catch_unwind()).await;
    caught.map_err(|_| no_answer(limit))?.map_err(|panic| panicked(&*panic))?
}

fn no_answer(limit: Duration) -> String {
    format!("it gave no answer within {limit:?}")
}

fn panicked(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    format!("it panicked: {}", text.or(panic.downcast_ref().copied()).unwrap_or("no message"))
}
