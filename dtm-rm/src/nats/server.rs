//! Checking messages before the vote.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::jetstream::{self, context::GetStreamByNameErrorKind};
use dtm_core::{BoxError, Name, TxnId};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::message::Message;
use super::recent::Recent;
use super::rights::Rights;
use super::room::{Account, Load, Promise, Promises, Stream};
use super::{PATIENCE, waves};
use crate::PendingMessage;
use crate::broker::{Batch, Broker, FRESH_CHECK, Unanswered, remembered};
use crate::staged::Format;

/// The `max_payload` of a server as it is shipped.
const USUAL_MAX_PAYLOAD: usize = 1 << 20;
/// Between looks at the connection, whose events go only to its owner.
const LOOK: Duration = Duration::from_millis(20);

pub(super) struct Server {
    name: Name,
    pub jetstream: jetstream::Context,
    found: OnceLock<Found>,
    pub promises: Promises,
    /// The latest check that each subject has passed.
    passed: Mutex<LruCache<String, Passed>>,
    limits: Mutex<LruCache<String, Limit>>,
}

/// The largest message that a subject's stream took when it was last asked.
struct Limit {
    at: Instant,
    bytes: usize,
}

/// What the first inspection has found.
struct Found {
    rights: Rights,
    /// Whether the account has limits. Set if the user may ask.
    limited: Option<Recent<bool>>,
}

#[derive(Clone)]
struct Passed {
    at: Instant,
    stream: Arc<Described>,
}

struct Described {
    name: String,
    stream: Stream,
    /// It, or its account, refuses messages when it is full. So every vote must ask for its state.
    can_fill: bool,
}

/// The room that a vote has taken in each stream, by subject.
pub(super) type Room = HashMap<String, Arc<Promise>>;

impl Server {
    pub fn new(name: Name, jetstream: jetstream::Context) -> Self {
        let (found, promises) = Default::default();
        Self { name, jetstream, found, promises, passed: remembered(), limits: remembered() }
    }

    /// Has the rights on `subject` checked again, after a publish to it has failed.
    pub fn doubt(&self, subject: &str) {
        self.passed.lock().pop(subject);
        self.found.get().inspect(|found| found.rights.doubt(subject));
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

    /// Checks against fresh descriptions, if there is one for each subject and none can fill.
    fn check_again(&self, txn: TxnId, messages: &[Message]) -> Option<Room> {
        let (passed, mut room) = (self.passed.lock(), Room::new());
        for message in messages {
            let Passed { at, stream: described } = passed.peek(&message.subject)?;
            if at.elapsed() > FRESH_CHECK || described.can_fill {
                return None;
            }
            described.stream.admit(&[message], Load::default(), self.max_payload()).ok()?;
            if !room.contains_key(&message.subject) {
                let (promise, _) = self.promises.make(&described.name, txn, &[message]).ok()?;
                room.insert(message.subject.clone(), Arc::new(promise));
            }
        }
        Some(room)
    }

    async fn check_afresh(&self, txn: TxnId, messages: &[Message]) -> Result<Room, BoxError> {
        let (found, at) = (self.found.get().ok_or("the server is not known yet")?, Instant::now());
        let (mut names, mut by_stream) = (HashMap::new(), BTreeMap::<String, Vec<_>>::new());
        for message @ Message { subject, .. } in messages {
            if !names.contains_key(subject) {
                let name = self.jetstream.stream_by_subject(subject).await.map_err(|error| {
                    format!("no stream was found for {subject:?} ({error}); create one")
                })?;
                names.insert(subject, name);
            }
            by_stream.entry(names[subject].clone()).or_default().push(message);
        }
        let (mut room, mut passed) = (Room::new(), HashMap::new());
        for (name, messages) in by_stream {
            let (promise, stream) =
                self.take_room(found, txn, &name, &messages).await.map_err(|why| {
                    let subject = &messages[0].subject;
                    format!("the stream {name:?} would refuse a message to {subject:?}: {why}")
                })?;
            let (promise, stream) = (Arc::new(promise), Arc::new(stream));
            for Message { subject, .. } in messages {
                room.insert(subject.clone(), promise.clone());
                self.note_limit(subject, Some(&stream.stream));
                passed.insert(subject.clone(), Passed { at, stream: stream.clone() });
            }
        }
        for subject in names.into_keys() {
            found.rights.check(subject).await?;
        }
        let mut all = self.passed.lock();
        passed.into_iter().for_each(|(subject, passed)| drop(all.put(subject, passed)));
        Ok(room)
    }

    async fn take_room(
        &self,
        found: &Found,
        txn: TxnId,
        name: &str,
        messages: &[&Message],
    ) -> Result<(Promise, Described), BoxError> {
        // First, so that a message that is published meanwhile counts twice rather than not at all.
        let (promise, promised) = self.promises.make(name, txn, messages)?;
        let stream = Stream::fetch(&self.jetstream, name).await?;
        stream.admit(messages, promised, self.max_payload())?;
        let (fetch, mut can_fill) =
            (|| Account::fetch(&self.jetstream), stream.refuses_when_full());
        if let Some(limited) = &found.limited
            && limited.get(async { Ok(fetch().await?.has_limits()) }).await?
        {
            let discards_first = !self.jetstream.client().is_server_compatible(2, 10, 0);
            fetch().await?.admit(&stream, promised, discards_first)?;
            can_fill = true;
        }
        Ok((promise, Described { name: name.into(), stream, can_fill }))
    }

    fn note_limit(&self, subject: &str, stream: Option<&Stream>) {
        let bytes = stream.and_then(Stream::max_message_size).unwrap_or(usize::MAX);
        self.limits.lock().put(subject.into(), Limit { at: Instant::now(), bytes });
    }

    fn max_payload(&self) -> usize {
        Some(self.jetstream.client().max_payload())
            .filter(|it| *it > 0)
            .unwrap_or(USUAL_MAX_PAYLOAD)
    }
}

impl Broker for Server {
    type Message = Message;
    type Hold = Room;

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
        let (name, client) = (self.name, self.jetstream.client());
        let account = timeout(PATIENCE, Account::fetch(&self.jetstream));
        let (account, rights) = tokio::join!(account, Rights::discover(name, client));
        let limited = account.ok().and_then(Result::ok).map(|it| Recent::new(it.has_limits()));
        if limited.is_none() {
            tracing::warn!(store = %name, "the account's limits cannot be checked before a vote; let the user publish to $JS.API.INFO");
        }
        let _ = self.found.set(Found { rights, limited });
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
    ) -> Result<Room, BoxError> {
        self.connected().await;
        match is_busy.then(|| self.check_again(txn, messages)).flatten() {
            Some(room) => Ok(room),
            None => tokio::select! {
                biased;
                lost = self.disconnected() => Err(lost.into()),
                checked = Box::pin(self.check_afresh(txn, messages)) => checked,
            },
        }
    }

    fn check_from_memory(&self, messages: &[Message]) -> Result<(), BoxError> {
        let limits = self.limits.lock();
        for message @ Message { subject, .. } in messages {
            let own_limit = limits.peek(subject).map_or(usize::MAX, |limit| limit.bytes);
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
        for Message { subject, .. } in messages {
            if self.limits.lock().get(subject).is_some_and(|limit| limit.at.elapsed() < fresh) {
                continue;
            }
            self.connected().await;
            let stream = match self.jetstream.stream_by_subject(subject).await {
                Ok(name) => Stream::fetch(&self.jetstream, &name).await.ok(),
                Err(_) => None,
            };
            self.note_limit(subject, stream.as_ref());
        }
    }

    async fn publish(&self, batch: &Batch<Message>) -> Result<(), BoxError> {
        waves::publish(self, batch).await
    }

    /// An account has no id of its own, so this only tells the store from other kinds.
    fn identity(&self) -> String {
        "NATS JetStream".into()
    }
}
