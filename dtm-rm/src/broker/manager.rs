//! The resource manager of every broker's store.

use std::sync::Arc;
use std::time::Duration;

use dtm_core::kit::{Line, NodeRef};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{AbortKind, AbortReason, BoxError, LogId, Name, Node, Xid, async_trait};

use super::outlet::{Outlet, Parcel};
use super::reach::Reach;
use super::{Broker, Options, Unanswered};
use crate::staged::queue::{Queue, Ticket};
use crate::staged::{Format, List};

/// With an outbox, a commit waits at most this long for the broker, and not at all behind a job
/// that has waited longer.
pub(super) const MOMENT: Duration = Duration::from_millis(250);
/// How often a check is tried on a broker that is up. What it leaves open is found after the commit.
const CHECKS: usize = 3;

pub(super) struct Manager<B: Broker> {
    name: Name,
    log: LogId,
    has_log: bool,
    /// The identity that the log had for this store before it was declared.
    logged: Option<String>,
    has_outbox: bool,
    queue: Arc<Queue<Outlet<B>>>,
}

pub(super) struct Outgoing<B: Broker> {
    pub messages: List<B::Message>,
    /// The transaction will offer them to its SQL stores before the vote.
    pub will_hand_over: bool,
    /// Set from the vote on.
    ticket: Option<Ticket<Outlet<B>>>,
}

impl<B: Broker> Manager<B> {
    pub fn new(name: Name, reach: Arc<Reach<B>>, node: &Node, options: &Options) -> Self {
        let (log, node) = (node.log_id(), NodeRef::of(node));
        let (has_log, logged) = (node.has_log(), node.logged_identity(name));
        let queue = Queue::new(name, Outlet { reach }, node, options.outbox);
        Self { name, log, has_log, logged, has_outbox: options.outbox.is_some(), queue }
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
        let mut is_busy = self.queue.is_busy();
        for _ in 0..CHECKS {
            if !reach.is_up() {
                break;
            }
            let checked = tokio::select! {
                biased;
                checked = reach.broker.check(xid.txn(), messages, is_busy) => checked,
                () = reach.watch() => break,
            };
            match checked {
                Ok(hold) if is_busy => return Ok(hold),
                Ok(hold) => {
                    reach.hear();
                    return Ok(hold);
                }
                // A refusal must rest on fresh answers.
                Err(why) if reach.answers().await && !is_busy && !why.is::<Unanswered>() => {
                    return Err(refused(why));
                }
                Err(_) => is_busy = false,
            }
        }
        if let Some(why) = reach.outage().filter(|_| !self.has_outbox) {
            let why =
                format!("{why}; to commit meanwhile, declare the store with `Options::outbox`");
            return Err(AbortReason::new(AbortKind::CommFail).with_source(why));
        }
        reach.broker.check_from_memory(messages).map(|()| B::Hold::default()).map_err(refused)
    }

    fn restore_ticket(&self, cx: &Context) -> Result<Ticket<Outlet<B>>, BoxError> {
        let (messages, bytes) =
            (Format(B::FORMAT).decode(cx)?, cx.payload().map_or(0, <[u8]>::len));
        Ok(self
            .queue
            .restore(Parcel::job(*cx.xid(), messages, bytes, B::Hold::default()), cx.place()))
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

    /// On a node with no log, its messages ride in a SQL store, or their transaction aborts.
    fn needs_log(&self) -> bool {
        false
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
        let vote = Format(B::FORMAT).vote(&messages);
        match self.queue.admit(Parcel::job(*cx.xid(), messages, bytes, hold)) {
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
            if is_behind || !self.reach().is_up() { Duration::ZERO } else { MOMENT }
        });
        match ticket.commit(cx, patience).await {
            Ok(ack) => ack,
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

    async fn ping(&self) -> Result<(), BoxError> {
        self.reach().ping_for_health().await
    }

    /// Until the broker has been inspected, it is taken to be the one that the log knows.
    async fn identity(&self) -> Result<Option<String>, BoxError> {
        let logged = self.logged.clone().filter(|_| !self.reach().is_inspected());
        Ok(logged.or_else(|| Some(self.reach().broker.identity())))
    }

    fn is_awaited(&self) -> bool {
        !self.has_outbox
    }

    fn had_identity(&self, identity: &str) -> bool {
        self.reach().is_inspected() && self.reach().broker.had_identity(identity)
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Outgoing<B>>, BoxError> {
        let logged = self.logged.as_ref().filter(|_| cx.xid().log() == self.log);
        if let Some(logged) = logged.filter(|it| !it.is_empty() && !self.reach().may_be(it)) {
            return Err(format!("messages wait for {logged}; point the store back").into());
        }
        Ok(Some(Outgoing { ticket: Some(self.restore_ticket(cx)?), ..Outgoing::default() }))
    }

    async fn marks(&self, log: LogId) -> Result<Vec<Xid>, BoxError> {
        let broker = self.require_reach()?;
        if self.has_log && self.reach().is_up() { broker.marks(log).await } else { Ok(Vec::new()) }
    }

    async fn remove_marks(&self, marks: &[Xid]) -> Result<(), BoxError> {
        self.require_reach()?.remove_marks(marks).await
    }

    fn line(&self) -> Option<&dyn Line> {
        Some(&*self.queue)
    }
}

impl<B: Broker> Default for Outgoing<B> {
    fn default() -> Self {
        Self { messages: List::default(), will_hand_over: false, ticket: None }
    }
}
