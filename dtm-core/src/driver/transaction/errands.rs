//! Operations that go on although their own future stands still, or has been dropped.
//!
//! A transaction has one connection to each store. A statement in a buffered stream, or a stream that is
//! read slowly, would keep that from the very code that must come back to it. So once anybody has to
//! wait, a task takes such operations over, and keeps their results. Until then they cost no task.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use futures::stream::{BoxStream, Stream, StreamExt};
use futures::task::AtomicWaker;
use parking_lot::Mutex;

use super::{Transaction, Under};
use crate::Name;
use crate::driver::{Refusal, scope};

/// How many items a task reads ahead of their reader.
const MAX_AHEAD: usize = 100_000;

/// An operation on a store, as a stream of its results.
///
/// If another future has to wait for that store, the node drives this one, and keeps up to 100,000
/// items for it. If it is dropped while it waits, after [`Sending::begin`], it runs on to its next item,
/// so that its connection stays in order. The commit and the savepoints wait for that.
pub struct Errand<T: Send + 'static>(Arc<Shared<T>>);

/// By this an [`Errand`] says that it must no longer be dropped part way.
#[derive(Clone, Debug, Default)]
pub struct Sending(Arc<Signs>);

#[derive(Debug, Default)]
struct Signs {
    has_begun: AtomicBool,
    /// For how many more polls the next item is held back.
    gives_way: AtomicU8,
}

/// Those of one transaction.
#[derive(Default)]
pub(super) struct Errands {
    /// Those that no task drives yet, by their store.
    own: Vec<(Name, Weak<dyn TakeOver>)>,
    /// How many were dropped, and still run.
    dropped: usize,
}

trait TakeOver: Send + Sync {
    /// False if it is being polled just now.
    fn take_over(self: Arc<Self>) -> bool;
}

struct Shared<T> {
    txn: Arc<Transaction>,
    under: Under,
    sending: Sending,
    state: Mutex<State<T>>,
    reader: AtomicWaker,
    task: AtomicWaker,
}

struct State<T> {
    source: Option<BoxStream<'static, T>>,
    ahead: VecDeque<T>,
    has_task: bool,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    BetweenItems,
    Waiting,
    /// It was dropped while it waited.
    Dropped,
}

/// Ends a task's turn, even if that panics or never runs.
struct Driving<T: Send + 'static>(Arc<Shared<T>>);

impl<T: Send + 'static> Errand<T> {
    pub(crate) fn new(
        txn: Arc<Transaction>,
        store: Name,
        source: impl FnOnce(Sending) -> BoxStream<'static, T>,
    ) -> Self {
        let sending = Sending::default();
        let state = Mutex::new(State {
            source: Some(source(sending.clone())),
            ahead: VecDeque::new(),
            has_task: false,
            stage: Stage::BetweenItems,
        });
        let (under, (reader, task)) = (txn.savepoints_of_caller(), Default::default());
        let shared = Arc::new(Shared { txn, under, sending, state, reader, task });
        let mut inner = shared.txn.inner.lock();
        inner.errands.own.retain(|(_, errand)| errand.strong_count() > 0);
        inner.errands.own.push((store, Arc::downgrade(&shared) as _));
        drop(inner);
        Self(shared)
    }
}

impl Sending {
    /// Call it just before the request is sent.
    pub fn begin(&self) {
        self.0.has_begun.store(true, Relaxed);
    }

    /// Holds the next item back. It is for an error that only follows from an earlier errand's, so that
    /// a `try_join!` over both gives that one.
    pub fn give_way(&self) {
        // The earlier one may have had its turn in this round already, and come last in the next.
        self.0.gives_way.store(2, Relaxed);
    }
}

impl Transaction {
    /// Has tasks drive the errands on `store`, or on all stores. The caller's own is left alone.
    pub fn hurry(&self, store: Option<Name>) {
        let is_chosen = |(name, _): &mut (Name, _)| store.is_none_or(|store| store == *name);
        let mut chosen = Vec::from_iter(self.inner.lock().errands.own.extract_if(.., is_chosen));
        chosen.retain(|(_, errand)| errand.upgrade().is_some_and(|it| !it.take_over()));
        self.inner.lock().errands.own.append(&mut chosen);
    }

    /// Waits for the errands that were dropped.
    pub(super) async fn await_dropped(&self) -> Result<(), Refusal> {
        self.unless_stopped(self.wait_until(|inner| inner.errands.dropped == 0)).await
    }
}

impl<T: Send + 'static> Stream for Errand<T> {
    type Item = T;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let mut state = self.0.state.lock();
        self.0.reader.register(cx.waker());
        let item = match state.ahead.pop_front() {
            Some(item) => Some(item).inspect(|_| self.0.task.wake()),
            None if state.has_task && state.source.is_some() => return Poll::Pending,
            None => ready!(state.poll(cx)),
        };
        if self.0.sending.0.gives_way.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1)).is_ok()
        {
            item.into_iter().for_each(|item| state.ahead.push_front(item));
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(item)
    }
}

impl<T: Send + 'static> Drop for Errand<T> {
    fn drop(&mut self) {
        let (Shared { txn, sending, task, .. }, mut state) = (&*self.0, self.0.state.lock());
        let wait =
            |txn: Arc<Transaction>| Box::pin(async move { Ok(txn.await_dropped().await?) }) as _;
        let is_under_way = state.stage == Stage::Waiting
            && state.source.is_some()
            && sending.0.has_begun.load(Relaxed)
            && !std::thread::panicking();
        if is_under_way && txn.add_last_hook(Box::new(wait)).is_ok() {
            state.stage = Stage::Dropped;
            txn.inner.lock().errands.dropped += 1;
            let task = state.claim_task(&self.0);
            drop(state);
            return task.into_iter().for_each(Driving::start);
        }
        state.source = None;
        task.wake();
    }
}

impl<T: Send + 'static> TakeOver for Shared<T> {
    fn take_over(self: Arc<Self>) -> bool {
        let task = self.state.try_lock().map(|mut state| state.claim_task(&self));
        task.map(|task| task.map(Driving::start)).is_some()
    }
}

impl<T: Send + 'static> State<T> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Some(source) = &mut self.source else { return Poll::Ready(None) };
        let polled = source.poll_next_unpin(cx);
        match (&polled, self.stage) {
            (Poll::Ready(None), _) | (Poll::Ready(_), Stage::Dropped) => self.source = None,
            (Poll::Ready(_), _) => self.stage = Stage::BetweenItems,
            (Poll::Pending, Stage::Dropped) => {}
            (Poll::Pending, _) => self.stage = Stage::Waiting,
        }
        polled
    }

    /// `None` if it has a task, or needs none.
    fn claim_task(&mut self, shared: &Arc<Shared<T>>) -> Option<Driving<T>> {
        let is_needed = self.source.is_some() && !std::mem::replace(&mut self.has_task, true);
        is_needed.then(|| Driving(shared.clone()))
    }
}

impl<T: Send + 'static> Driving<T> {
    fn start(self) {
        let (txn, under) = (self.0.txn.clone(), self.0.under.clone());
        let drive = async move { while poll_fn(|cx| self.poll(cx)).await {} };
        txn.host.lifecycle().runtime().spawn(scope::with(Some(txn.clone()), under.scope(drive)));
    }

    /// Reads one item. False at the end.
    fn poll(&self, cx: &mut Context<'_>) -> Poll<bool> {
        let mut state = self.0.state.lock();
        self.0.task.register(cx.waker());
        if state.ahead.len() >= MAX_AHEAD && state.source.is_some() {
            return Poll::Pending;
        }
        let item = ready!(state.poll(cx));
        state.ahead.extend(item);
        self.0.reader.wake();
        Poll::Ready(state.source.is_some())
    }
}

impl<T: Send + 'static> Drop for Driving<T> {
    fn drop(&mut self) {
        let Shared { txn, state, reader, .. } = &*self.0;
        let mut state = state.lock();
        state.has_task = false;
        if state.stage == Stage::Dropped {
            state.source = None;
            txn.inner.lock().errands.dropped -= 1;
            txn.signals.wake_all();
        }
        reader.wake();
    }
}

impl<T: Send + 'static> std::fmt::Debug for Errand<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Errand").finish_non_exhaustive()
    }
}
