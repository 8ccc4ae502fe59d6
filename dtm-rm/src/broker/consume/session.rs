//! A loop: opening its sessions, running their lanes, and closing them.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::{Backoff, LoopProblem, NodeRef};
use dtm_core::{BoxError, Error, FullText, LoopKind, LoopState, TxnRef};
use futures::future::Fuse;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::calls::{self, Caller};
use super::case::Court;
use super::lease::Lease;
use super::{Arrival, AsideCopy, Intake, Subscriber};
use crate::inbox::Consumer;

const REOPENING: Backoff = Backoff::millis(100, 2_000);
/// Between a standby's tries for the lease.
const STANDBY: Duration = Duration::from_millis(250);
const SURVEY: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);

/// One connection to a broker, or one membership of a group.
pub(crate) trait Source: Sized + Send + Sync + 'static {
    /// What a handler gets.
    type Message: Clone + Send + Sync;
    type Receipt: Send + Sync;

    /// Whether the broker gives each key to one replica at a time.
    const KEEPS_KEYS_TOGETHER: bool;

    fn body(message: &Self::Message) -> &[u8];

    /// Gives messages to `intake`, until it cannot.
    fn feed(&self, intake: &Intake<Self>) -> impl Future<Output = Lost> + Send;

    fn acknowledge(
        &self,
        receipt: &Self::Receipt,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    fn set_aside(
        &self,
        txn: TxnRef,
        message: &Self::Message,
        copy: AsideCopy<'_>,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Does its upkeep, about once a second, and says how many messages wait, with those in hand.
    fn survey(&self) -> impl Future<Output = Result<u64, BoxError>> + Send;

    /// Gives back what has not been acknowledged, and leaves.
    fn close(self: Arc<Self>) -> impl Future<Output = ()> + Send;
}

/// Why a session has ended, or has not opened.
pub(crate) enum Lost {
    Failed(BoxError),
    /// Nothing is wrong, and the next one may open at once.
    Finished,
    /// Another replica has the turn.
    Standby,
    /// No session can ever work.
    Hopeless(Error),
}

pub(crate) struct Loop {
    pub consumer: Consumer,
    pub subscriber: Subscriber,
    pub(super) court: Court,
    node: NodeRef,
    /// What it reads in its store.
    reads: String,
    /// Why it has no session.
    problem: LoopProblem,
}

impl<E: Into<BoxError>> From<E> for Lost {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

impl Loop {
    /// `reads` says what it reads in its store. Replicas give the same.
    pub fn new(
        consumer: &Consumer,
        subscriber: Subscriber,
        reads: &str,
    ) -> Result<Arc<Self>, Error> {
        consumer.inbox.check_name()?;
        let (node, source) =
            (NodeRef::of(&consumer.node), format!("`{}` ({reads})", subscriber.store));
        let meter = node.add_loop(LoopKind::Consumer, consumer.inbox.name(), &source);
        let slots = if consumer.inbox.takes_one_at_a_time() { 1 } else { consumer.concurrency };
        let (problem, court) = (meter.problem(), Court::new(meter, slots));
        Ok(Arc::new(Self {
            consumer: consumer.clone(),
            subscriber,
            court,
            node,
            reads: reads.into(),
            problem,
        }))
    }

    /// The refusal of a loop that would read what it sets aside.
    pub fn circle(&self) -> Error {
        Error::Invalid(format!(
            "the consumer would read the messages that it sets aside in {:?}; name another place",
            self.consumer.set_aside_to
        ))
    }

    /// How many messages a broker that pushes them may have with this loop. Others of a key that fails
    /// take up room, and so does what another replica could be doing.
    pub fn window(&self) -> usize {
        match self.consumer.order.is_by_key() {
            true => 1_024.max(2 * self.consumer.concurrency),
            false => 32.max(2 * self.consumer.concurrency),
        }
    }

    pub fn problem(&self) -> LoopProblem {
        self.court.meter.problem()
    }

    pub fn set_state(&self, state: LoopState) {
        self.problem.clear();
        self.court.meter.update(|info| info.state = state);
    }

    /// Runs one session after another, until the node shuts down.
    pub async fn run<S: Source, O, F, E>(
        self: &Arc<Self>,
        open: impl Fn() -> O + Send,
        handler: impl Fn(S::Message) -> F,
    ) -> Result<(), Error>
    where
        O: Future<Output = Result<S, Lost>> + Send,
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        calls::serve(|handler| self.run_sessions(open, handler).boxed(), handler).await
    }

    async fn run_sessions<S: Source, O: Future<Output = Result<S, Lost>>>(
        self: &Arc<Self>,
        open: impl Fn() -> O,
        handler: Caller<S::Message>,
    ) -> Result<(), Error> {
        let (_delay, mut failures) = (self.node.delay_shutdown(), 0);
        while self.node.is_open() {
            let (stop, start) = (CancellationToken::new(), Instant::now());
            let lost = match self.consumer.until(&stop, self.open(open(), &stop)).await {
                Some(Ok((source, lease))) => self.serve(source, lease, stop, &handler).await,
                Some(Err(lost)) => lost,
                None => Lost::Finished,
            };
            failures = if start.elapsed() > PATIENCE { 1 } else { failures + 1 };
            let pause = match lost {
                Lost::Hopeless(error) => return Err(error),
                Lost::Finished => continue,
                Lost::Standby => {
                    self.set_state(LoopState::Standby);
                    STANDBY
                }
                Lost::Failed(error) => {
                    let (store, error) = (self.subscriber.store, error.full_text());
                    if self.problem.set(error.clone()) {
                        tracing::warn!(%store, ?error, "cannot consume, and will try again");
                    }
                    REOPENING.after(failures)
                }
            };
            self.consumer.unless_stopped(sleep(pause)).await;
        }
        Ok(())
    }

    /// Nothing is fetched until the inbox has taken a write, since a broker may count deliveries.
    async fn open<S: Source>(
        &self,
        source: impl Future<Output = Result<S, Lost>>,
        stop: &CancellationToken,
    ) -> Result<(S, Option<Arc<Lease>>), Lost> {
        let (inbox, mut lease) = (&self.consumer.inbox, None);
        let down = |error: BoxError| format!("its inbox does not work: {}", error.full_text());
        let prepared =
            timeout(PATIENCE, inbox.prepare()).await.unwrap_or_else(|late| Err(late.into()));
        prepared.map_err(down)?.map_err(Lost::Hopeless)?;
        if self.consumer.order.is_by_key() && !S::KEEPS_KEYS_TOGETHER {
            let key = self.subscriber.key(inbox, "lease", &self.reads);
            let taken = Lease::take(&self.node, inbox.clone(), key, stop.clone()).await;
            lease = Some(Arc::new(taken.map_err(down)?.ok_or(Lost::Standby)?));
        }
        let source =
            timeout(PATIENCE, source).await.map_err(|_| "the broker does not answer")??;
        Ok((source, lease))
    }

    async fn serve<S: Source>(
        self: &Arc<Self>,
        source: S,
        lease: Option<Arc<Lease>>,
        stop: CancellationToken,
        handler: &Caller<S::Message>,
    ) -> Lost {
        self.set_state(LoopState::Running);
        let (source, (sender, arrivals)) = (Arc::new(source), mpsc::unbounded_channel());
        let (over, closed) = (CancellationToken::new(), CancellationToken::new());
        // A task closes the source, so that this happens even if the loop's future is dropped.
        let keep = self.clone().keep(source.clone(), over.clone());
        let held = (lease.clone(), self.node.delay_shutdown(), closed.clone().drop_guard());
        self.node.spawn(keep.map(|()| drop(held)));
        let lost = {
            let _over = over.drop_guard();
            let intake =
                Intake { of: self.clone(), sender, load: watch::Sender::default(), lease, stop };
            self.run_lanes(&*source, &intake, arrivals, handler).await
        };
        drop(source);
        closed.cancelled().await;
        lost
    }

    async fn run_lanes<S: Source>(
        &self,
        source: &S,
        intake: &Intake<S>,
        mut arrivals: mpsc::UnboundedReceiver<Arrival<S>>,
        handler: &Caller<S::Message>,
    ) -> Lost {
        // A lane has an entry while its first message runs.
        let (mut lanes, mut running) =
            (HashMap::<u64, VecDeque<_>>::new(), FuturesUnordered::new());
        let (mut lost, start) = (None, |arrival| self.handle(source, intake, arrival, handler));
        let mut feed = Box::pin(self.consumer.until(&intake.stop, source.feed(intake)).fuse());
        while lost.is_none() || !running.is_empty() {
            tokio::select! {
                ended = &mut feed => {
                    feed.set(Fuse::terminated());
                    lost = lost.or(ended).or(Some(Lost::Finished));
                    intake.stop.cancel();
                }
                Some(arrival) = arrivals.recv() => match arrival.lane.map(|lane| lanes.entry(lane)) {
                    Some(Entry::Occupied(mut lane)) => lane.get_mut().push_back(arrival),
                    lane => {
                        lane.map(Entry::or_default);
                        running.push(start(arrival));
                    }
                },
                Some((lane, acknowledged)) = running.next() => {
                    if let Err(error) = acknowledged {
                        lost = lost.or(Some(Lost::Failed(error)));
                        intake.stop.cancel();
                    }
                    if let Some(Entry::Occupied(mut lane)) = lane.map(|lane| lanes.entry(lane)) {
                        match lane.get_mut().pop_front() {
                            Some(next) => running.push(start(next)),
                            None => drop(lane.remove()),
                        }
                    }
                }
            }
        }
        lost.unwrap_or(Lost::Finished)
    }

    /// Gives the message's lane when it is over.
    async fn handle<S: Source>(
        &self,
        source: &S,
        intake: &Intake<S>,
        Arrival { message, receipt, case, lane, stop }: Arrival<S>,
        handler: &Caller<S::Message>,
    ) -> (Option<u64>, Result<(), BoxError>) {
        let (body, handle) = (S::body(&message), || handler.call(message.clone()));
        let set_aside = |txn, copy| source.set_aside(txn, &message, copy);
        let is_over =
            case.see_through((&self.consumer, &self.court), &stop, body, handle, set_aside);
        let acknowledged = if is_over.await { source.acknowledge(&receipt).await } else { Ok(()) };
        intake.remove(body.len());
        (lane, acknowledged)
    }

    /// Surveys the source until the session is `over`, and then closes it.
    async fn keep<S: Source>(self: Arc<Self>, source: Arc<S>, over: CancellationToken) {
        let problem = self.problem();
        let surveys = async {
            loop {
                let start = Instant::now();
                let lag = timeout(PATIENCE, source.survey()).await;
                let lag = lag.unwrap_or_else(|_| Err("the broker does not answer".into()));
                self.court.meter.update(|info| info.lag = lag.as_ref().ok().copied());
                lag.map_or_else(|error| _ = problem.set(error.full_text()), |_| problem.clear());
                sleep(SURVEY.max(start.elapsed()).min(2 * SURVEY)).await;
            }
        };
        over.run_until_cancelled(surveys).await;
        let _ = timeout(PATIENCE, source.close()).await;
    }
}
