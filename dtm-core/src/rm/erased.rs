//! A manager as the node sees it: one object type, whose answers are the machine's replies.

use std::any::Any;
use std::error::Error as StdError;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::{Mutex, Semaphore};

use super::{Ack, Context, Events, Join, MAX_PAYLOAD, OnePhase, ResourceManager, Started, Vote};
use super::{Savepoint, Waits};
use crate::protocol::{Call, OutcomeKind, Reply};
use crate::{AbortKind, AbortReason, BoxError, LogId, Name, RecoveryReport, Xid};

/// How long one abort attempt waits for the application to drop its guard.
const GUARD_WAIT: Duration = Duration::from_secs(1);
/// A restart may find a great many decisions. This many reach one store at a time.
const STATELESS_CALLS: usize = 8;

/// A participant's `Mutex<State>`.
pub(crate) type StateCell = Arc<dyn Any + Send + Sync>;
pub(crate) type Fallible<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

#[derive(Debug, thiserror::Error)]
#[error(
    "a durable manager must implement `recover`, or its prepared work is stuck after a crash; \
     implement it, or mark the manager `volatile`"
)]
pub(crate) struct CannotRecover;

/// A reply, with what the machine does not need to know.
#[derive(Debug)]
pub(crate) struct DetailedReply {
    pub reply: Reply,
    pub reason: Option<AbortReason>,
    pub payload: Option<Arc<[u8]>>,
    pub error: Option<String>,
}

/// What the node keeps about a declared manager.
#[derive(Debug)]
pub(crate) struct Registration {
    pub name: Name,
    pub volatile: bool,
    pub decider: bool,
    pub events: Events,
    pub forgotten: AtomicBool,
    pub report: parking_lot::Mutex<Option<RecoveryReport>>,
    stateless: Semaphore,
}

pub(crate) struct Hosted<R> {
    pub registration: Registration,
    pub manager: R,
}

pub(crate) trait Manager: Send + Sync {
    fn registration(&self) -> &Registration;
    fn new_state(&self) -> StateCell;
    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply>;
    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, Join>;
    fn classify(&self, error: &(dyn StdError + 'static)) -> Option<AbortKind>;
    fn recover(&self) -> Fallible<'_, Vec<String>>;
    fn waits<'a>(&'a self, live: &'a [Xid]) -> Fallible<'a, Waits>;
    fn identity(&self) -> Fallible<'_, Option<String>>;
    fn had_identity(&self, identity: &str) -> bool;
    fn restore<'a>(&'a self, cx: &'a Context) -> Fallible<'a, Option<StateCell>>;
    fn savepoint(&self, step: Savepoint, state: StateCell) -> Fallible<'_, ()>;
    fn marks(&self, log: LogId) -> Fallible<'_, Vec<Xid>>;
    fn remove_marks<'a>(&'a self, marks: &'a [Xid]) -> Fallible<'a, ()>;
}

impl Registration {
    fn new(name: Name, volatile: bool, decider: bool, events: Events) -> Self {
        let (forgotten, report) = Default::default();
        let stateless = Semaphore::new(STATELESS_CALLS);
        Self { name, volatile, decider, events, forgotten, report, stateless }
    }

    /// For the same manager on another host.
    pub fn fresh(&self) -> Self {
        Self::new(self.name, self.volatile, self.decider, self.events)
    }

    pub fn is_forgotten(&self) -> bool {
        self.forgotten.load(Ordering::Acquire)
    }
}

impl<R: ResourceManager> Hosted<R> {
    pub fn new(name: Name, manager: R) -> Self {
        let registration =
            Registration::new(name, manager.is_volatile(), manager.is_decider(), manager.events());
        Self { registration, manager }
    }

    async fn answer(
        &self,
        call: Call,
        cx: &Context,
        state: Option<&mut R::State>,
    ) -> DetailedReply {
        let manager = &self.manager;
        match (call, state) {
            (Call::Prepare, Some(state)) => manager.prepare(cx, state).await.into(),
            (Call::OnePhase, Some(state)) => manager.commit_one_phase(cx, state).await.into(),
            (Call::Prepare | Call::OnePhase, None) => DetailedReply::forgotten(),
            (Call::Verify, state) => manager.verify(cx, state).await.into(),
            (Call::Finish(OutcomeKind::Commit), state) => manager.commit(cx, state).await.into(),
            (Call::Finish(OutcomeKind::Abort), state) => manager.abort(cx, state).await.into(),
            (Call::Finish(OutcomeKind::Lost), state) => {
                if let Some(state) = state {
                    manager.outcome_lost(cx, state).await;
                }
                Reply::Forget.into()
            }
        }
    }

    /// The node's own answer to an event that the manager did not select.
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

    fn call(
        self: Arc<Self>,
        call: Call,
        cx: Context,
        state: Option<StateCell>,
    ) -> BoxFuture<'static, DetailedReply> {
        Box::pin(crate::without_transaction(async move {
            if let Some(reply) = self.implicit(call) {
                return reply.into();
            }
            let state = state.as_deref().and_then(<dyn Any + Send + Sync>::downcast_ref);
            let Some::<&Mutex<R::State>>(state) = state else {
                let _permit = self.registration.stateless.acquire().await;
                return self.answer(call, &cx, None).await;
            };
            let mut state = match state.try_lock() {
                Ok(state) => state,
                // Only an abort can meet a guard, since a held guard stops the vote.
                Err(_) if self.manager.interrupt(&cx).await => return Reply::Forget.into(),
                Err(_) => match Box::pin(tokio::time::timeout(GUARD_WAIT, state.lock())).await {
                    Ok(state) => state,
                    Err(_) => {
                        return DetailedReply::failed("the application still holds its guard");
                    }
                },
            };
            self.answer(call, &cx, Some(&mut state)).await
        }))
    }

    fn started<'a>(&'a self, started: &'a Started) -> BoxFuture<'a, Join> {
        outside(|| self.manager.started(started))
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
    Box::pin(crate::without_transaction(async { call().await }))
}

impl DetailedReply {
    pub fn veto(reason: AbortReason) -> Self {
        Self { reason: Some(reason), ..Reply::Veto.into() }
    }

    pub fn forgotten() -> Self {
        Self::veto(AbortReason::because(AbortKind::SegFail, "its manager was forgotten"))
    }

    pub fn failed(error: impl ToString) -> Self {
        Self::with_error(Reply::Failed, error)
    }

    pub fn with_error(reply: Reply, error: impl ToString) -> Self {
        Self { error: Some(error.to_string()), ..reply.into() }
    }

    fn with_payload(reply: Reply, payload: Vec<u8>) -> Self {
        if payload.len() > MAX_PAYLOAD {
            let why = format!(
                "its payload of {} bytes is over the limit of {MAX_PAYLOAD}; split the work",
                payload.len()
            );
            return Self::veto(AbortReason::because(AbortKind::Vetoed, why));
        }
        Self { payload: Some(payload.into()), ..reply.into() }
    }
}

impl From<Reply> for DetailedReply {
    fn from(reply: Reply) -> Self {
        Self { reply, reason: None, payload: None, error: None }
    }
}

impl From<Vote> for DetailedReply {
    fn from(vote: Vote) -> Self {
        match vote {
            Vote::Prepared => Reply::Prepared.into(),
            Vote::PreparedWith(receipt) => Self::with_payload(Reply::Prepared, receipt),
            Vote::Staged(payload) => Self::with_payload(Reply::Staged, payload),
            Vote::Listening => Reply::Listening.into(),
            Vote::ReadOnly => Reply::ReadOnly.into(),
            Vote::Veto(reason) => Self::veto(reason),
        }
    }
}

impl From<OnePhase> for DetailedReply {
    fn from(answer: OnePhase) -> Self {
        match answer {
            OnePhase::Committed => Reply::Committed.into(),
            OnePhase::Prepared => Reply::Prepared.into(),
            OnePhase::Veto(reason) => Self::veto(reason),
            OnePhase::Unknown(error) => Self::failed(error),
            OnePhase::Unknowable => Reply::Unknowable.into(),
            OnePhase::Declined => Reply::Declined.into(),
        }
    }
}

impl From<Ack> for DetailedReply {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Forget => Reply::Forget.into(),
            Ack::Remember(error) => Self::with_error(Reply::Remember, error),
            Ack::Retry(error) => Self::failed(error),
            Ack::Missing => Self::with_error(
                Reply::Missing,
                "its prepared work vanished before the commit reached it",
            ),
            Ack::Damaged(error) => Self::with_error(Reply::Damaged, error),
        }
    }
}
