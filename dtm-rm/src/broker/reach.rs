//! Whether a broker answers.
//!
//! Nothing asks it while all goes well. A call that is slow, or fails, is followed by a ping. If that
//! gets no answer the broker counts as down, and one task pings it until it is back.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dtm_core::{BoxError, FullText, Name};
use futures::FutureExt;
use tokio::sync::{OnceCell, Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::Broker;

const PAUSE: Duration = Duration::from_millis(100);
/// How long a ping, or an inspection, may take while the broker is down.
const LONGEST_PING: Duration = Duration::from_secs(5);
const LONGEST_INSPECTION: Duration = Duration::from_secs(60);

pub(crate) struct Reach<B> {
    pub broker: B,
    store: Name,
    patience: Duration,
    /// Why it counts as down, while it does.
    outage: watch::Sender<Option<String>>,
    inspected: OnceCell<()>,
    /// One vote at a time waits for its return.
    waiter: Semaphore,
}

impl<B: Broker> Reach<B> {
    pub fn new(store: Name, broker: B, patience: Duration) -> Arc<Self> {
        let (outage, inspected) = (watch::Sender::new(None), OnceCell::new());
        Arc::new(Self { broker, store, patience, outage, inspected, waiter: Semaphore::new(1) })
    }

    pub async fn inspect(&self) -> Result<(), BoxError> {
        self.ping_within(LONGEST_PING).await?;
        let inspected = self.inspected.get_or_try_init(|| self.broker.inspect());
        let late =
            |_| format!("it did not answer the store's questions within {LONGEST_INSPECTION:?}");
        timeout(LONGEST_INSPECTION, inspected).await.map_err(late)?.map(drop)
    }

    pub fn outage(&self) -> Option<String> {
        self.outage.borrow().as_ref().map(|why| format!("the broker cannot be reached: {why}"))
    }

    /// Waits until it is up, or for `longest`.
    pub async fn wait_until_up(&self, longest: Duration) {
        if self.outage.borrow().is_some() {
            let _ = timeout(longest, self.outage.subscribe().wait_for(Option::is_none)).await;
        }
    }

    /// Gives it a moment to come back, unless somebody else is doing so.
    pub async fn give_a_moment(&self) {
        if let Ok(_alone) = self.waiter.try_acquire() {
            self.wait_until_up(self.patience).await;
        }
    }

    /// Pings it for as long as this is polled, and ends once it counts as down.
    pub async fn watch(self: &Arc<Self>) {
        loop {
            sleep(self.patience / 5).await;
            if !self.answers().await {
                return;
            }
        }
    }

    /// Runs `talk`, and finds out meanwhile whether the broker has gone down.
    pub async fn watching<T>(
        self: &Arc<Self>,
        talk: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, BoxError> {
        if let Some(why) = self.outage() {
            return Err(why.into());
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

    /// Pings it. If it is silent, it counts as down from now on.
    pub async fn answers(self: &Arc<Self>) -> bool {
        if self.outage.borrow().is_some() {
            return false;
        }
        let answer = self.ping_within(self.patience / 5 * 4).await;
        answer.map_err(|error| self.count_as_down(error.full_text())).is_ok()
    }

    /// For a broker that has not been asked yet.
    pub fn count_as_unreached(self: &Arc<Self>) {
        self.outage.send_replace(Some("the first attempt is under way".into()));
        tokio::spawn(Self::await_return(Arc::downgrade(self)));
    }

    fn count_as_down(self: &Arc<Self>, why: String) {
        if self.outage.send_replace(Some(why.clone())).is_none() {
            tracing::warn!(store = %self.store, ?why, "the broker cannot be reached");
            tokio::spawn(Self::await_return(Arc::downgrade(self)));
        }
    }

    async fn await_return(reach: Weak<Self>) {
        while let Some(reach) = reach.upgrade() {
            let outage = reach.inspect().await.err().map(|error| error.full_text());
            reach.outage.send_replace(outage.clone());
            if outage.is_none() {
                return tracing::info!(store = %reach.store, "the broker answers");
            }
            drop(reach);
            sleep(PAUSE).await;
        }
    }

    async fn ping_within(&self, limit: Duration) -> Result<(), BoxError> {
        let silent = |_| format!("it gave no answer within {limit:?}; check that it is up");
        timeout(limit, self.broker.ping()).await.map_err(silent)?
    }
}
