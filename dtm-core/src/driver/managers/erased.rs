//! A manager as the node sees it: one object type, whose replies are the machine's.

use std::any::Any;
use std::error::Error as StdError;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::sleep;

use super::{DetailedReply, Registration};
use crate::driver::{Host, scope};
use crate::manager::{
    CannotRecover, Context, Events, Join, Line, ResourceManager, Savepoint, Started, Vote, Waits,
};
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::{AbortKind, BoxError, LogId, Name, Xid};

/// An operation that sees the abort drops its guard within this time, which saves its connection.
const LETTING_GO: Duration = Duration::from_millis(20);
/// How long one abort attempt waits for the application to drop its guard.
const GUARD_WAIT: Duration = Duration::from_secs(1);

/// A participant's `Mutex<State>`.
pub(crate) type StateCell = Arc<dyn Any + Send + Sync>;
pub(crate) type Fallible<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

/// A manager of a known type, with its registration.
/// It is aligned so that its count of references, which all cores write, has a cache line to itself.
#[repr(align(128))]
pub(crate) struct Hosted<R> {
    registration: Registration,
    manager: R,
}

pub(crate) trait Manager: Send + Sync {
    fn registration(&self) -> &Registration;
    fn new_state(&self) -> StateCell;
    fn line(&self) -> Option<&dyn Line>;
    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply>;
    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, (Join, StateCell)>;
    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind>;
    fn recover(&self) -> Fallible<'_, Vec<String>>;
    fn waits<'a>(&'a self, live: &'a [Xid]) -> Fallible<'a, Waits>;
    fn is_committing<'a>(&'a self, cx: &'a Context) -> Fallible<'a, bool>;
    fn ping(&self) -> Fallible<'_, ()>;
    fn identity(&self) -> Fallible<'_, Option<String>>;
    fn had_identity(&self, identity: &str) -> bool;
    fn restore<'a>(&'a self, cx: &'a Context) -> Fallible<'a, Option<StateCell>>;
    fn savepoint(&self, step: Savepoint, state: StateCell) -> Fallible<'_, ()>;
    fn marks(&self, log: LogId) -> Fallible<'_, Vec<Xid>>;
    fn remove_marks<'a>(&'a self, marks: &'a [Xid]) -> Fallible<'a, ()>;
}

impl<R> Hosted<R> {
    pub fn manager(&self) -> &R {
        &self.manager
    }

    pub fn name(&self) -> Name {
        self.registration.name
    }
}

impl<R: ResourceManager> Hosted<R> {
    pub fn new(host: &Arc<Host>, name: Name, manager: R) -> Self {
        Self { registration: Registration::new(host, name, &manager), manager }
    }

    /// Takes the participant's state, if it has one, and makes the call.
    async fn answer(&self, call: Call, cx: &Context, state: &Option<StateCell>) -> DetailedReply {
        if let Some(reply) = self.implicit(call) {
            return reply.into();
        }
        let state = state.as_deref().and_then(<dyn Any + Send + Sync>::downcast_ref);
        let Some::<&Mutex<R::State>>(state) = state else {
            let _turn = self.registration.stateless_turn().await;
            return self.reply(call, cx, None).await;
        };
        let mut state = match state.try_lock() {
            Ok(state) => state,
            // Only an abort can meet a guard, since a held guard stops the vote.
            Err(_) => match Box::pin(self.dislodge(cx, state)).await {
                Ok(state) => state,
                Err(reply) => return reply,
            },
        };
        self.reply(call, cx, Some(&mut state)).await
    }

    /// Gives the state as soon as its guard is dropped, and meanwhile stops the work from outside.
    async fn dislodge<'s>(
        &self,
        cx: &Context,
        state: &'s Mutex<R::State>,
    ) -> Result<MutexGuard<'s, R::State>, DetailedReply> {
        let interrupt = async {
            sleep(LETTING_GO).await;
            if self.manager.interrupt(cx).await {
                return Reply::Forget.into();
            }
            sleep(GUARD_WAIT).await;
            DetailedReply::failed("the application still holds its guard")
        };
        tokio::select! {
            biased;
            reply = interrupt => Err(reply),
            state = state.lock() => Ok(state),
        }
    }

    async fn reply(&self, call: Call, cx: &Context, state: Option<&mut R::State>) -> DetailedReply {
        let manager = &self.manager;
        match (call, state) {
            (Call::Prepare, Some(state)) => match manager.prepare(cx, state).await {
                Vote::Staged(_) if cx.read_only && !self.registration.volatile => {
                    Vote::veto("it was written to in a transaction that is `read_only`").into()
                }
                vote => vote.into(),
            },
            (Call::OnePhase, Some(state)) => manager.commit_one_phase(cx, state).await.into(),
            (Call::Prepare | Call::OnePhase, None) => DetailedReply::forgotten(),
            (Call::Verify, state) => manager.verify(cx, state).await.into(),
            (Call::Finish(OutcomeKind::Commit), state) => {
                DetailedReply::to_commit(manager.commit(cx, state).await, || manager.is_awaited())
            }
            (Call::Finish(OutcomeKind::Abort), state) => manager.abort(cx, state).await.into(),
            (Call::Finish(OutcomeKind::Lost), state) => {
                if let Some(state) = state {
                    manager.outcome_lost(cx, state).await;
                }
                Reply::Forget.into()
            }
        }
    }

    /// The node's own reply to an event that the manager did not select.
    fn implicit(&self, call: Call) -> Option<Reply> {
        let (needs, reply) = match call {
            Call::Prepare => (Events::PREPARE, Reply::Staged),
            Call::OnePhase => (Events::PREPARE | Events::COMMIT, Reply::Declined),
            Call::Finish(OutcomeKind::Commit) => (Events::COMMIT, Reply::Forget),
            Call::Finish(OutcomeKind::Abort) => (Events::ABORT, Reply::Forget),
            Call::Verify | Call::Finish(OutcomeKind::Lost) => return None,
        };
        (!self.registration.events.contains(needs)).then_some(reply)
    }
}

impl<R: ResourceManager> Manager for Hosted<R> {
    fn registration(&self) -> &Registration {
        &self.registration
    }

    fn new_state(&self) -> StateCell {
        Arc::new(Mutex::new(R::State::default()))
    }

    fn line(&self) -> Option<&dyn Line> {
        self.manager.line()
    }

    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply> {
        Box::pin(scope::without(async move {
            let reply =
                self.registration.unless_forgotten(pin!(self.answer(call, &cx, &state))).await;
            reply.unwrap_or_else(|| DetailedReply::cut_off(call))
        }))
    }

    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, (Join, StateCell)> {
        outside(|| async {
            let mut state = R::State::default();
            let reply = {
                let reply = pin!(self.manager.started(started, &mut state));
                self.registration.unless_forgotten(reply).await
            };
            let join = reply.filter(|_| !self.registration.is_forgotten()).unwrap_or(Join::No);
            (join, Arc::new(Mutex::new(state)) as StateCell)
        })
    }

    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind> {
        self.manager.classify(error)
    }

    fn recover(&self) -> Fallible<'_, Vec<String>> {
        outside(|| async {
            match self.manager.recover().await {
                Err(error) if self.registration.decider && error.is::<CannotRecover>() => {
                    Ok(Vec::new())
                }
                listed => listed,
            }
        })
    }

    fn waits<'a>(&'a self, live: &'a [Xid]) -> Fallible<'a, Waits> {
        outside(|| self.manager.waits(live))
    }

    fn is_committing<'a>(&'a self, cx: &'a Context) -> Fallible<'a, bool> {
        outside(|| self.manager.is_committing(cx))
    }

    fn ping(&self) -> Fallible<'_, ()> {
        outside(|| self.manager.ping())
    }

    fn identity(&self) -> Fallible<'_, Option<String>> {
        outside(|| self.manager.identity())
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.manager.had_identity(identity)
    }

    fn restore<'a>(&'a self, cx: &'a Context) -> Fallible<'a, Option<StateCell>> {
        outside(|| async {
            Ok(self.manager.restore(cx).await?.map(|state| Arc::new(Mutex::new(state)) as _))
        })
    }

    fn savepoint(&self, step: Savepoint, state: StateCell) -> Fallible<'_, ()> {
        outside(move || async move {
            let state = state.downcast_ref::<Mutex<R::State>>().map(Mutex::try_lock);
            let mut state =
                state.and_then(Result::ok).ok_or("a guard has outlived its savepoint")?;
            self.manager.savepoint(step, &mut state).await
        })
    }

    fn marks(&self, log: LogId) -> Fallible<'_, Vec<Xid>> {
        outside(move || self.manager.marks(log))
    }

    fn remove_marks<'a>(&'a self, marks: &'a [Xid]) -> Fallible<'a, ()> {
        outside(|| self.manager.remove_marks(marks))
    }
}

/// Makes a call to a manager with no default transaction, whichever task awaits it.
fn outside<'a, F>(call: impl FnOnce() -> F + Send + 'a) -> BoxFuture<'a, F::Output>
where
    F: Future + Send + 'a,
{
    Box::pin(scope::without(async { call().await }))
}
