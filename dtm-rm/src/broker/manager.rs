//! The resource manager of every broker's store.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::internal::stores::{Bounds, Lazy, Line, place};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{
    AbortKind, AbortReason, BoxError, Error, LogId, Name, Node, TxnRef, Xid, async_trait,
};

use super::reach::Reach;
use super::{Broker, Options, Parcel, PendingMessage, Unanswered};
use crate::staged::List;
use crate::staged::queue::{Batch, Job, Queue, Sink, Ticket};

/// With an outbox, a commit waits at most this long for the broker, and not at all behind a job
/// that has waited longer.
const MOMENT: Duration = Duration::from_millis(250);
/// How often a check is tried on a broker that answers pings, and loses the check.
const CHECKS: usize = 3;
/// A runner that waits for the broker gives up after this long, in case its node has stopped.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Manager<B: Broker> {
    name: Name,
    has_outbox: bool,
    queue: Arc<Queue<Outlet<B>>>,
}

/// A broker as its queue sees it.
pub(crate) struct Outlet<B> {
    reach: Arc<Reach<B>>,
}

pub(crate) struct Outgoing<B: Broker> {
    messages: List<B::Message>,
    /// Set from the vote on.
    ticket: Option<Ticket<Outlet<B>>>,
}

impl<B: Broker> Manager<B> {
    pub async fn declare(
        node: &Node,
        name: Name,
        broker: B,
        options: Options,
    ) -> Result<Lazy<Self>, Error> {
        let reach = Reach::new(name, broker, options.patience);
        reach.inspect().await.map_err(|error| Error::store(name, error))?;
        Lazy::declare_now(node, Self::new(name, reach, Bounds::of(node), &options)).await
    }

    /// With an outbox the store takes work at once. Without one it takes none until it is reached.
    pub async fn declare_lazy(
        node: &Node,
        name: Name,
        broker: B,
        options: Options,
    ) -> Result<Lazy<Self>, Error> {
        let (reach, bounds) = (Reach::new(name, broker, options.patience), Bounds::of(node));
        if options.outbox.is_some() {
            reach.count_as_unreached();
            // A broker that is up then checks even the first message.
            reach.wait_until_up(MOMENT).await;
            return Lazy::declare_now(node, Self::new(name, reach, bounds, &options)).await;
        }
        Lazy::declare(node, name, move || {
            let (reach, options) = (reach.clone(), options.clone());
            async move {
                reach.inspect().await?;
                Ok(Self::new(name, reach, bounds, &options))
            }
        })
    }

    /// Adds a message to `txn`.
    pub async fn stage(store: &Lazy<Self>, txn: &TxnRef, message: B::Message) -> Result<(), Error> {
        store.get(txn).await?.join(txn).await?.messages.push(store.name(), message)
    }

    /// What `txn` has staged so far, as `show` gives each message.
    pub async fn pending(
        store: &Lazy<Self>,
        txn: &TxnRef,
        show: fn(&B::Message) -> PendingMessage,
    ) -> Result<Vec<PendingMessage>, Error> {
        Ok(store.get(txn).await?.join(txn).await?.messages.items().iter().map(show).collect())
    }

    fn new(name: Name, reach: Arc<Reach<B>>, bounds: Bounds, options: &Options) -> Self {
        let queue = Queue::new(name, Outlet { reach }, bounds, options.outbox);
        Self { name, has_outbox: options.outbox.is_some(), queue }
    }

    fn reach(&self) -> &Arc<Reach<B>> {
        &self.queue.sink.reach
    }

    async fn check(&self, xid: &Xid, messages: &[B::Message]) -> Result<B::Hold, AbortReason> {
        let (reach, refused) =
            (self.reach(), |why| AbortReason::new(AbortKind::Vetoed).with_source(why));
        if !self.has_outbox {
            reach.give_a_moment().await;
        }
        let mut failure = None;
        for _ in 0..CHECKS {
            if reach.outage().is_some() {
                break;
            }
            let checked = tokio::select! {
                biased;
                checked = reach.broker.check(xid.txn(), messages, self.queue.is_busy()) => checked,
                () = reach.watch() => break,
            };
            match checked {
                Ok(hold) => return Ok(hold),
                Err(why) if reach.answers().await && !why.is::<Unanswered>() => {
                    return Err(refused(why));
                }
                Err(why) => failure = Some(why.to_string()),
            }
        }
        if !self.has_outbox {
            let why =
                reach.outage().or(failure).unwrap_or_else(|| "the broker did not answer".into());
            let why =
                format!("{why}; to commit meanwhile, declare the store with `Options::outbox`");
            return Err(AbortReason::new(AbortKind::CommFail).with_source(why));
        }
        reach.broker.check_from_memory(messages).map(|()| B::Hold::default()).map_err(refused)
    }

    fn restore_ticket(&self, cx: &Context) -> Result<Ticket<Outlet<B>>, BoxError> {
        let (messages, bytes) = (B::FORMAT.decode(cx)?, cx.payload().map_or(0, <[u8]>::len));
        Ok(self.queue.restore(job(cx, messages, bytes, B::Hold::default()), place(cx)))
    }

    fn require_reach(&self) -> Result<&B, BoxError> {
        self.reach().outage().map_or(Ok(&self.reach().broker), |why| Err(why.into()))
    }
}

impl<B: Broker> Participant for Manager<B> {
    type State = Outgoing<B>;

    fn name(&self) -> &str {
        self.name.as_str()
    }
}

#[async_trait]
impl<B: Broker> ResourceManager for Manager<B> {
    async fn prepare(&self, cx: &Context, outgoing: &mut Outgoing<B>) -> Vote {
        let (bytes, messages) = (outgoing.messages.size(), outgoing.messages.take());
        if messages.is_empty() {
            return Vote::ReadOnly;
        }
        let hold = match self.check(cx.xid(), &messages).await {
            Ok(hold) => hold,
            Err(reason) => return Vote::Veto(reason),
        };
        let vote = B::FORMAT.vote(&messages);
        match self.queue.admit(job(cx, messages, bytes, hold)) {
            Ok(ticket) => outgoing.ticket = Some(ticket),
            Err(why) => return Vote::Veto(AbortReason::new(AbortKind::CommFail).with_source(why)),
        }
        vote
    }

    async fn commit(&self, cx: &Context, outgoing: Option<&mut Outgoing<B>>) -> Ack {
        let mut own = None;
        let ticket = match outgoing.and_then(|outgoing| outgoing.ticket.as_mut()) {
            Some(ticket) => ticket,
            None => match self.restore_ticket(cx) {
                Ok(ticket) => own.insert(ticket),
                Err(error) => return Ack::Remember(error),
            },
        };
        let patience = (self.has_outbox && !ticket.is_overdue()).then(|| {
            let is_behind = self.queue.oldest().is_some_and(|since| since.elapsed() > MOMENT);
            if is_behind || self.reach().outage().is_some() { Duration::ZERO } else { MOMENT }
        });
        match ticket.commit(cx, patience).await {
            Ok(ack) => ack,
            Err(why) if self.has_outbox => Ack::Later(why.into()),
            Err(why) => Ack::remember(why),
        }
    }

    async fn abort(&self, _: &Context, outgoing: Option<&mut Outgoing<B>>) -> Ack {
        outgoing.into_iter().for_each(|outgoing| outgoing.ticket = None);
        Ack::Forget
    }

    async fn interrupt(&self, _: &Context) -> bool {
        true
    }

    async fn savepoint(&self, step: Savepoint, outgoing: &mut Outgoing<B>) -> Result<(), BoxError> {
        outgoing.messages.savepoint(step);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some(self.reach().broker.identity()))
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.reach().broker.had_identity(identity)
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Outgoing<B>>, BoxError> {
        Ok(Some(Outgoing { messages: List::default(), ticket: Some(self.restore_ticket(cx)?) }))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        self.require_reach()?.marks(log).await
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        self.require_reach()?.remove_marks(marks).await
    }

    fn dtm_line(&self) -> Option<&dyn Line> {
        Some(&*self.queue)
    }
}

impl<B: Broker> Sink for Outlet<B> {
    type Work = Parcel<B>;

    const BATCH: usize = B::BATCH;
    const RUNNERS: usize = B::RUNNERS;

    async fn ready(&self) {
        self.reach.wait_until_up(LONGEST_WAIT).await;
    }

    fn outage(&self) -> Option<String> {
        self.reach.outage()
    }

    async fn apply(&self, batch: &Batch<Self>) -> Result<(), BoxError> {
        if self.outage().is_some() {
            return Ok(());
        }
        let mut publish = std::pin::pin!(self.reach.broker.publish(batch));
        // It is never cut short, since the broker may only be slow.
        let published = tokio::select! {
            biased;
            published = &mut publish => published,
            () = self.reach.watch() => publish.await,
        };
        if published.is_err() {
            self.reach.answers().await;
        }
        published
    }
}

impl<B: Broker> Default for Outgoing<B> {
    fn default() -> Self {
        Self { messages: List::default(), ticket: None }
    }
}

fn job<B: Broker>(
    cx: &Context,
    messages: Vec<B::Message>,
    bytes: usize,
    hold: B::Hold,
) -> Job<Parcel<B>> {
    let lanes = messages.iter().map(B::lane).collect();
    Job::new(*cx.xid(), lanes, bytes, Parcel::new(messages, hold))
}
