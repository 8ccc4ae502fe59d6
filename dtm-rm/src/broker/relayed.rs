//! A broker as an outbox sees it, and moving a transaction's messages into one.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dtm_core::kit::{NodeRef, dismiss};
use dtm_core::rm::Declared;
use dtm_core::{AbortKind, AbortReason, BoxError, FullText, Name, TxnRef, async_trait};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::batch::Origin;
use super::manager::Manager;
use super::pace::Load;
use super::reach::Reach;
use super::{Batch, Broker, Letter, OutboxId, Resumed, Source};
use crate::outbox::{Outgoing, Registry, Sender, Sent, Stored};
use crate::staged::Format;

/// The limits of one transaction's messages are looked up this often, in the background.
const LEARNING: Duration = Duration::from_millis(100);
/// How long a look at a limit that refuses a message may take, and one in the background.
const SECOND_LOOK: Duration = Duration::from_secs(1);
const LONGEST_LOOK: Duration = Duration::from_secs(10);

pub(super) struct Relayed<B> {
    name: Name,
    reach: Arc<Reach<B>>,
    node: NodeRef,
    learner: Arc<Semaphore>,
}

impl<B: Broker> Relayed<B> {
    pub fn new(name: Name, reach: Arc<Reach<B>>, node: NodeRef) -> Arc<Self> {
        Arc::new(Self { name, reach, node, learner: Arc::new(Semaphore::new(1)) })
    }

    /// Moves the messages of `txn` into one of its SQL stores. If none takes them, they stay for the log.
    pub async fn hand_over(
        &self,
        manager: &Declared<Manager<B>>,
        txn: &TxnRef,
    ) -> Result<(), BoxError> {
        let mut work = manager.join(txn).await?;
        let messages = work.messages.items();
        if messages.is_empty() {
            dismiss(work);
            return Ok(());
        }
        if txn.is_read_only() {
            return Err(self.veto("it was written to in a transaction that is `read_only`".into()));
        }
        let encode = || {
            let encode = |it| Ok(Outgoing::new(&B::key(it), Format(B::FORMAT).encode(it)?));
            messages.iter().map(encode).collect()
        };
        let checked = self.check(messages).await;
        checked.map_err(|why| self.veto(why))?;
        if Registry::carry(&self.node, txn, self.name, encode).await? {
            self.learn_from(work.messages.take());
            dismiss(work);
        } else if !self.node.has_log() {
            let why = "a node with no log keeps messages in a SQL store, and none can take these; \
                       declare one that may be written, or open the node with `Node::open`";
            return Err(self.veto(why.into()));
        }
        Ok(())
    }

    /// It waits for the broker only if a limit refuses a message, since that may have been raised.
    async fn check(&self, messages: &[B::Message]) -> Result<(), BoxError> {
        let broker = &self.reach.broker;
        let checked = broker.check_from_memory(messages);
        if checked.is_ok() || self.is_down() {
            return checked;
        }
        let _ = Box::pin(timeout(SECOND_LOOK, broker.learn(messages, Duration::ZERO))).await;
        broker.check_from_memory(messages)
    }

    fn learn_from(&self, messages: Vec<B::Message>) {
        if let Ok(alone) = self.learner.clone().try_acquire_owned()
            && !self.is_down()
        {
            let reach = self.reach.clone();
            self.node.spawn(async move {
                let _ = timeout(LONGEST_LOOK, reach.broker.learn(&messages, LONGEST_LOOK)).await;
                sleep(LEARNING).await;
                drop(alone);
            });
        }
    }

    fn veto(&self, why: BoxError) -> BoxError {
        AbortReason::new(AbortKind::Vetoed).with_participant(self.name).with_source(why).into()
    }
}

#[async_trait]
impl<B: Broker> Sender for Relayed<B> {
    fn name(&self) -> Name {
        self.name
    }

    fn is_down(&self) -> bool {
        !self.reach.is_up()
    }

    fn identity(&self) -> String {
        self.reach.broker.identity()
    }

    fn may_be(&self, identity: &str) -> bool {
        self.reach.may_be(identity)
    }

    fn room(&self) -> usize {
        self.reach.pace.room()
    }

    async fn resume(
        &self,
        outbox: OutboxId,
        mark: Option<i64>,
    ) -> Result<Option<Resumed>, BoxError> {
        self.reach.watching(self.reach.broker.resume(outbox, mark)).await
    }

    async fn send(
        &self,
        outbox: OutboxId,
        mark: Option<i64>,
        messages: Vec<Stored>,
        were_held: bool,
    ) -> Sent {
        let (mut read, mut unreadable_lanes, mut load) = (Vec::new(), Vec::new(), Load::default());
        for Stored { id: row, lane, overlap, body } in messages {
            load.add(body.len());
            let letter = |message| Letter {
                message: Arc::new(message),
                is_repeat: false,
                was_held: were_held,
                origin: Origin::Outbox { outbox, row, overlap },
                lane: lane.to_be_bytes().into(),
                answer: OnceLock::new(),
            };
            let is_next = !unreadable_lanes.contains(&lane);
            let letter = is_next.then(|| Format(B::FORMAT).read(&body).map(letter).map(Arc::new));
            unreadable_lanes.extend(matches!(letter, Some(Err(_))).then_some(lane));
            read.push(letter);
        }
        let letters = read.iter().flatten().flatten().cloned().collect();
        let mut batch = Batch::new(Source::Outbox(outbox), letters, Vec::new());
        batch.known_mark = mark;
        let mut failure = self.reach.publish(&mut batch, load).await.err();
        let is_refused = |letter: &Arc<Letter<_>>| matches!(letter.answer.get(), Some(Err(_)));
        // What a broker does as it goes down says nothing about the messages.
        let is_down = batch.letters.iter().any(is_refused) && !self.reach.answers().await;
        failure = failure.or(self.reach.outage().filter(|_| is_down).map(Into::into));
        let answer = |letter: Option<Result<Arc<Letter<_>>, BoxError>>| match letter? {
            Ok(letter) => letter.answer.get().filter(|answer| answer.is_ok() || !is_down).cloned(),
            Err(error) => Some(Err(format!("it cannot be read: {}", error.full_text()).into())),
        };
        Sent {
            answers: read.into_iter().map(answer).collect(),
            mark: batch.mark.get().copied(),
            failure,
        }
    }
}
