//! Whether a broker answers, and is the one that its messages are for.
//!
//! A call that is slow, or fails, is followed by a ping, which all
//! callers share. If neither that nor anything else is answered, the broker counts as down, and one task
//! pings it until it is back.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dtm_core::{BoxError, FullText, Name};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};

use super::pace::{Load, Pace};
use super::{Batch, Broker};

/// Between pings that fail, and between inspections that do.
const PAUSE: Duration = Duration::from_millis(100);
const LONG_PAUSE: Duration = Duration::from_secs(1);
/// How long a ping, or an inspection, may take while the broker is not up.
const LONGEST_PING: Duration = Duration::from_secs(5);
const LONGEST_INSPECTION: Duration = Duration::from_secs(60);

pub(super) struct Reach<B> {
    pub broker: B,
    pub pace: Pace,
    store: Name,
    patience: Duration,
    state: watch::Sender<State>,
    /// Until it has been inspected, the identities that it has been taken to have.
    assumed: Mutex<Option<Vec<String>>>,
    /// When it last answered anything.
    heard: Mutex<Instant>,
    pinger: Semaphore,
    /// One vote at a time waits for its return.
    waiter: Semaphore,
}

#[derive(PartialEq)]
enum State {
    /// It has not been inspected yet, and nothing has failed.
    Starting,
    Up,
    Down(String),
}

impl<B: Broker> Reach<B> {
    pub fn new(store: Name, broker: B, patience: Duration) -> Arc<Self> {
        Arc::new(Self {
            broker,
            pace: Pace::new(),
            store,
            patience,
            state: watch::Sender::new(State::Starting),
            assumed: Some(Vec::new()).into(),
            heard: Instant::now().into(),
            pinger: Semaphore::new(1),
            waiter: Semaphore::new(1),
        })
    }

    pub async fn start(&self) -> Result<(), BoxError> {
        self.ping_within(LONGEST_PING).await?;
        self.inspect().await?;
        self.state.send_replace(State::Up);
        Ok(())
    }

    pub fn start_in_background(self: &Arc<Self>) {
        tokio::spawn(Self::await_return(Arc::downgrade(self)));
    }

    pub fn is_up(&self) -> bool {
        *self.state.borrow() == State::Up
    }

    pub fn is_inspected(&self) -> bool {
        self.assumed.lock().is_none()
    }

    pub fn outage(&self) -> Option<String> {
        match &*self.state.borrow() {
            State::Down(why) => Some(format!("the broker cannot be reached: {why}")),
            _ => None,
        }
    }

    /// Whether it may be the broker of `identity`. If it then turns out not to be, it stays down.
    pub fn may_be(&self, identity: &str) -> bool {
        let (mut assumed, may_be) = (self.assumed.lock(), self.has_had(identity));
        if let Some(all) = assumed.as_mut().filter(|all| may_be && !all.contains(&identity.into()))
        {
            all.push(identity.into());
        }
        may_be
    }

    /// Ends once it is up, and gives it unless it has been dropped.
    pub fn when_up(self: &Arc<Self>) -> impl Future<Output = Option<Arc<Self>>> + use<B> {
        let (mut states, reach) = (self.state.subscribe(), Arc::downgrade(self));
        async move {
            let is_up = states.wait_for(|state| *state == State::Up).await.is_ok();
            reach.upgrade().filter(|_| is_up)
        }
    }

    /// Waits until it is up, or for `longest`.
    pub async fn wait_until_up(self: &Arc<Self>, longest: Duration) {
        if !self.is_up() {
            let _ = timeout(longest, self.when_up()).await;
        }
    }

    /// Waits for its start. If it is down, gives it a moment to come back, unless somebody else is doing so.
    pub async fn give_a_moment(self: &Arc<Self>) {
        if *self.state.borrow() == State::Starting {
            tokio::select! {
                _ = self.when_up() => {}
                () = self.watch() => {}
            }
        } else if let Ok(_alone) = self.waiter.try_acquire() {
            self.wait_until_up(self.patience).await;
        }
    }

    /// Looks for a sign of life for as long as this is polled, and ends once it counts as down.
    pub async fn watch(self: &Arc<Self>) {
        loop {
            let since = Instant::now();
            sleep(self.patience / 5).await;
            if !Box::pin(self.has_answered(since)).await {
                return;
            }
        }
    }

    pub async fn publish(
        self: &Arc<Self>,
        batch: &mut Batch<B::Message>,
        load: Load,
    ) -> Result<(), BoxError> {
        let flight = self.pace.depart(load);
        (batch.patience, batch.is_oversized) = (flight.patience, flight.is_oversized);
        let published = self.watching(self.broker.publish(batch)).await;
        if batch.letters.iter().any(|letter| letter.is_confirmed()) {
            self.hear();
        }
        flight.arrive(batch.letters.iter().all(|letter| letter.is_confirmed()));
        published
    }

    /// Runs `talk`, and finds out meanwhile whether the broker has gone down.
    pub async fn watching<T>(
        self: &Arc<Self>,
        talk: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        if !self.is_up() {
            return Err(self
                .outage()
                .unwrap_or("the broker has not been reached yet".into())
                .into());
        }
        let mut talk = pin!(AssertUnwindSafe(talk).catch_unwind());
        // It is never cut short, since the broker may only be slow.
        let answer = tokio::select! {
            biased;
            answer = &mut talk => answer,
            () = self.watch() => talk.await,
        };
        let answer = answer.unwrap_or_else(|_| Err("its driver panicked".into()));
        if answer.is_err() {
            self.answers().await;
        }
        answer
    }

    /// Notes a sign of life.
    pub fn hear(&self) {
        *self.heard.lock() = Instant::now();
    }

    /// Pings it. If it is silent, it counts as down from now on.
    pub async fn answers(self: &Arc<Self>) -> bool {
        Box::pin(self.has_answered(Instant::now())).await
    }

    /// Its silence does not make it count as down, since no work depends on this answer.
    pub async fn ping_for_health(&self) -> Result<(), BoxError> {
        let has_just_answered = self.heard.lock().elapsed() < PAUSE;
        match self.outage() {
            Some(why) => Err(why.into()),
            None if has_just_answered => Ok(()),
            None => self.broker.ping().await,
        }
    }

    async fn has_answered(self: &Arc<Self>, since: Instant) -> bool {
        let _alone = self.pinger.acquire().await;
        let end = Instant::now() + self.patience / 5 * 4 + self.pace.delay();
        let mut failure = None;
        while self.outage().is_none() {
            if *self.heard.lock() >= since {
                return true;
            }
            match (end.saturating_duration_since(Instant::now()), failure.take()) {
                (Duration::ZERO, Some(why)) => self.count_as_down(why),
                // One server of a cluster may have closed, and the client needs a moment to find another.
                (left, earlier) => {
                    if let Err(error) = self.ping_within(left).await {
                        failure = earlier.or(Some(error.full_text()));
                        sleep(PAUSE.min(end.saturating_duration_since(Instant::now()))).await;
                    }
                }
            }
        }
        false
    }

    fn count_as_down(self: &Arc<Self>, why: String) {
        if self.go_down(why) == State::Up {
            tokio::spawn(Self::await_return(Arc::downgrade(self)));
        }
    }

    /// Gives the state before.
    fn go_down(&self, why: String) -> State {
        let before = self.state.send_replace(State::Down(why.clone()));
        if !matches!(before, State::Down(_)) {
            tracing::warn!(store = %self.store, ?why, "the broker cannot be reached");
        }
        before
    }

    async fn await_return(reach: Weak<Self>) {
        while let Some(reach) = reach.upgrade() {
            let (answer, pause) = match reach.ping_within(LONGEST_PING).await {
                Ok(()) => (reach.inspect().await, LONG_PAUSE),
                failed => (failed, PAUSE),
            };
            let Err(error) = answer else {
                reach.state.send_replace(State::Up);
                return tracing::info!(store = %reach.store, "the broker answers");
            };
            reach.go_down(error.full_text());
            drop(reach);
            sleep(pause).await;
        }
    }

    async fn inspect(&self) -> Result<(), BoxError> {
        if self.is_inspected() {
            return Ok(());
        }
        let late =
            |_| format!("it did not answer the store's questions within {LONGEST_INSPECTION:?}");
        timeout(LONGEST_INSPECTION, self.broker.inspect()).await.map_err(late)??;
        let mut assumed = self.assumed.lock();
        if let Some(other) = assumed.iter().flatten().find(|it| !self.has_had(it)) {
            let own = self.broker.identity();
            return Err(format!(
                "it is {own}, and messages wait for {other}; point the store back"
            )
            .into());
        }
        *assumed = None;
        Ok(())
    }

    fn has_had(&self, identity: &str) -> bool {
        identity == self.broker.identity() || self.broker.had_identity(identity)
    }

    async fn ping_within(&self, limit: Duration) -> Result<(), BoxError> {
        let silent = |_| format!("it gave no answer within {limit:.1?}; check that it is up");
        timeout(limit, self.broker.ping()).await.map_err(silent)?.inspect(|()| self.hear())
    }
}
