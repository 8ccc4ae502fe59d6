//! Checking messages before the vote.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::{self, context::GetStreamByNameErrorKind};
use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Node, TxnId};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::facts::Facts;
use super::message::Message;
use super::room::{Promise, Promises};
use super::waves;
use crate::PendingMessage;
use crate::broker::answers::{ago, fresh_for_check};
use crate::broker::identity::{Identity, Likeness};
use crate::broker::{Batch, Broker, Unanswered};
use crate::staged::Format;

/// The `max_payload` of a server as it is shipped.
const USUAL_MAX_PAYLOAD: usize = 1 << 20;
/// Between looks at the connection, whose events go only to its owner.
const LOOK: Duration = Duration::from_millis(20);
const NEVER: Duration = Duration::from_secs(86_400);

pub(super) struct Server {
    jetstream: jetstream::Context,
    /// The same, with no timeout of its own on an acknowledgement.
    pub publisher: jetstream::Context,
    pub facts: Facts,
    pub promises: Promises,
    is_nameless: bool,
    identity: Mutex<Identity>,
}

impl Server {
    pub fn new(node: &Node, jetstream: jetstream::Context) -> Self {
        let mut publisher = jetstream.clone();
        publisher.set_timeout(NEVER);
        let (address, traits) = Default::default();
        Self {
            facts: Facts::new(jetstream.clone()),
            jetstream,
            publisher,
            promises: Promises::default(),
            is_nameless: NodeRef::of(node).service().is_empty(),
            identity: Identity { kind: "NATS JetStream", address, traits }.into(),
        }
    }

    /// Waits for the connection. A request that is made without one lingers in the client.
    async fn connected(&self) {
        while self.jetstream.client().connection_state() != State::Connected {
            sleep(LOOK).await;
        }
    }

    /// Ends once the present connection is lost, and with it any request that was under way.
    pub async fn disconnected(&self) -> Unanswered {
        let client = self.jetstream.client();
        let connects = || client.statistics().connects.load(Relaxed);
        let before = connects();
        while client.connection_state() == State::Connected && connects() == before {
            sleep(LOOK).await;
        }
        Unanswered("the connection to the server was lost".into())
    }

    async fn take_room(
        &self,
        txn: TxnId,
        messages: &[Message],
        since: Instant,
    ) -> Result<Vec<Promise>, BoxError> {
        let (mut by_stream, mut room) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for message @ Message { subject, .. } in messages {
            let name = self.facts.stream_for(subject, since).await.map_err(Unanswered)?;
            by_stream.entry(name.ok_or_else(|| no_stream(subject))?).or_default().push(message);
        }
        for (name, messages) in by_stream {
            let subject = &messages[0].subject;
            let refuse =
                |why| format!("the stream {name:?} would refuse a message to {subject:?}: {why}");
            let stream = async |since| {
                let stream = self.facts.stream(&name, since).await.map_err(Unanswered)?;
                stream.ok_or_else(|| no_stream(subject))
            };
            // First, so that a message that is published meanwhile counts twice rather than not at all.
            let (promise, promised) = self.promises.make(&name, txn, &messages).map_err(refuse)?;
            let promised_at = Instant::now();
            let (mut state, account) =
                (stream(since).await?, self.facts.limited_account(promised_at).await);
            if state.refuses_when_full() || account.is_some() {
                state = stream(promised_at).await?;
            }
            state.admit(&messages, promised, self.max_payload()).map_err(refuse)?;
            if let Some(account) = account {
                let discards_first = !self.jetstream.client().is_server_compatible(2, 10, 0);
                account.admit(&state, promised, discards_first).map_err(refuse)?;
            }
            room.push(promise);
        }
        let rights = self.facts.rights().await;
        messages.iter().try_for_each(|message| rights.check(&message.subject))?;
        Ok(room)
    }

    fn max_payload(&self) -> usize {
        Some(self.jetstream.client().max_payload())
            .filter(|it| *it > 0)
            .unwrap_or(USUAL_MAX_PAYLOAD)
    }
}

impl Broker for Server {
    type Message = Message;
    type Hold = Vec<Promise>;

    const FORMAT: u8 = Format::NATS.0;
    const BATCH: usize = 256;
    const RUNNERS: usize = 64;

    fn lane(message: &Message) -> Vec<u8> {
        message.subject.as_bytes().into()
    }

    fn show(message: &Message) -> PendingMessage {
        message.to_pending()
    }

    async fn inspect(&self) -> Result<(), BoxError> {
        let (traits, _) =
            tokio::join!(self.facts.traits(), self.facts.limited_account(Instant::now()));
        let (traits, pool) = (traits?, self.jetstream.client().server_pool().await?);
        let given = pool.iter().filter(|server| !server.is_discovered);
        let mut servers =
            Vec::from_iter(given.map(|it| format!("{}:{}", it.addr.host(), it.addr.port())));
        servers.sort_unstable();
        let mut identity = self.identity.lock();
        (identity.address, identity.traits) = (servers.join(","), traits);
        Ok(())
    }

    async fn ping(&self) -> Result<(), BoxError> {
        self.connected().await;
        match self.jetstream.stream_by_subject("dtm").await {
            Err(error) if error.kind() != GetStreamByNameErrorKind::NotFound => {
                Err(format!("{error}; check that the server is up and has JetStream on").into())
            }
            _ => Ok(()),
        }
    }

    async fn check(
        &self,
        txn: TxnId,
        messages: &[Message],
        is_busy: bool,
    ) -> Result<Vec<Promise>, BoxError> {
        self.connected().await;
        tokio::select! {
            biased;
            checked = Box::pin(self.take_room(txn, messages, fresh_for_check(is_busy))) => checked,
            lost = self.disconnected() => Err(lost.into()),
        }
    }

    fn check_from_memory(&self, messages: &[Message]) -> Result<(), BoxError> {
        for message @ Message { subject, .. } in messages {
            let stream = self.facts.known_stream_for(subject);
            let own_limit = stream.and_then(|it| it.max_message_size()).unwrap_or(usize::MAX);
            let (size, limit) = (message.size(), own_limit.min(self.max_payload()));
            if size > limit {
                let why = format!(
                    "a message to {subject:?} takes up to {size} bytes with its headers, and the limit is {limit}"
                );
                return Err(why.into());
            }
        }
        Ok(())
    }

    async fn learn(&self, messages: &[Message], fresh: Duration) {
        self.connected().await;
        let since = ago(fresh);
        for Message { subject, .. } in messages {
            if let Ok(Some(name)) = self.facts.stream_for(subject, since).await {
                let _ = self.facts.stream(&name, since).await;
            }
        }
    }

    async fn publish(&self, batch: &Batch<Message>) -> Result<(), BoxError> {
        waves::publish(self, batch).await
    }

    fn identity(&self) -> String {
        self.identity.lock().to_string()
    }

    /// All of an account's streams may have been made again. But two services may also reach two
    /// accounts at one address, and only a name tells that from the first.
    fn had_identity(&self, identity: &str) -> bool {
        self.identity.lock().compare(identity).is_some_and(
            |Likeness { is_elsewhere, shares_a_trait }| match shares_a_trait {
                Some(is_shared) => is_shared || !(is_elsewhere || self.is_nameless),
                None => !(is_elsewhere && self.is_nameless),
            },
        )
    }
}

fn no_stream(subject: &str) -> BoxError {
    format!("no stream was found for {subject:?}; create one").into()
}
