//! Checking messages before the vote, and publishing them after the decision.

use std::collections::{BTreeMap, HashMap};
use std::error::Error as _;
use std::sync::Arc;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::{self, ErrorCode};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, Name, TxnId, async_trait};
use dtm_lock::Mode;
use tokio::time::timeout;

use super::PATIENCE;
use super::message::Message;
use super::recent::Recent;
use super::rights::Rights;
use super::room::{Account, Promise, Promises, Stream};
use crate::staged::{Format, Held, Keys, List};

#[derive(Participant)]
#[participant(state = Outbox)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    pub jetstream: jetstream::Context,
    pub keys: Keys,
    rights: Rights,
    promises: Promises,
    /// Whether the account has limits. Set if the user may ask.
    limited: Option<Recent<bool>>,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub(super) messages: List<Message>,
    pub(super) locks: Held,
    /// How many the stream has acknowledged, so that a later attempt does not repeat them.
    sent: usize,
    /// The room that its vote has taken in each stream, by subject.
    promises: HashMap<String, Arc<Promise>>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, cx: &Context, outbox: &mut Outbox) -> Vote {
        let messages = outbox.messages.items();
        if messages.is_empty() {
            return Vote::ReadOnly;
        }
        match self.check(cx.xid().txn(), messages).await {
            Ok(promises) => outbox.promises = promises,
            Err(refusal) => return Vote::veto(refusal),
        }
        Format::Nats.vote(messages)
    }

    async fn commit(&self, cx: &Context, outbox: Option<&mut Outbox>) -> Ack {
        self.publish(cx, outbox.unwrap_or(&mut Outbox::default())).await.into()
    }

    async fn abort(&self, _: &Context, outbox: Option<&mut Outbox>) -> Ack {
        outbox.into_iter().for_each(Outbox::release);
        Ack::Forget
    }

    async fn interrupt(&self, cx: &Context) -> bool {
        self.keys.interrupt(cx.xid().txn());
        true
    }

    async fn savepoint(&self, step: Savepoint, outbox: &mut Outbox) -> Result<(), BoxError> {
        outbox.messages.savepoint(step);
        Ok(())
    }

    async fn recover(&self) -> Result<Vec<String>, BoxError> {
        Ok(Vec::new())
    }

    /// An account has no id of its own, so this only tells the store from other kinds.
    async fn identity(&self) -> Result<Option<String>, BoxError> {
        Ok(Some("NATS JetStream".into()))
    }

    async fn restore(&self, cx: &Context) -> Result<Option<Outbox>, BoxError> {
        let mut outbox = Outbox::default();
        for message in Format::Nats.decode::<Vec<Message>>(cx)? {
            self.keys
                .restore(&mut outbox.locks, Some(message.subject.as_bytes()), Mode::CW)
                .await?;
        }
        Ok(Some(outbox))
    }
}

impl Manager {
    pub async fn connect(name: Name, jetstream: jetstream::Context) -> Self {
        let account = timeout(PATIENCE, Account::fetch(&jetstream));
        let (account, rights) = tokio::join!(account, Rights::discover(name, jetstream.client()));
        let limited = account.ok().and_then(Result::ok).map(|it| Recent::new(it.has_limits()));
        if limited.is_none() {
            tracing::warn!(store = %name, "the account's limits cannot be checked before a vote; let the user publish to $JS.API.INFO");
        }
        let (keys, promises) = (Keys::new(name), Promises::default());
        Self { name, jetstream, keys, rights, promises, limited }
    }

    /// Takes room for the messages. It fails if the server would refuse any of them now.
    async fn check(
        &self,
        txn: TxnId,
        messages: &[Message],
    ) -> Result<HashMap<String, Arc<Promise>>, BoxError> {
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
        let mut promises = HashMap::new();
        for (name, messages) in by_stream {
            let promise = self.take_room(txn, &name, &messages).await.map_err(|why| {
                format!(
                    "the stream {name:?} would refuse a message to {:?}: {why}",
                    messages[0].subject
                )
            })?;
            let promise = Arc::new(promise);
            promises.extend(messages.iter().map(|it| (it.subject.clone(), promise.clone())));
        }
        for subject in names.into_keys() {
            self.rights.check(subject).await?;
        }
        Ok(promises)
    }

    async fn take_room(
        &self,
        txn: TxnId,
        name: &str,
        messages: &[&Message],
    ) -> Result<Promise, BoxError> {
        // First, so that a message that is published meanwhile counts twice rather than not at all.
        let (promise, promised) = self.promises.make(name, txn, messages)?;
        let stream = Stream::fetch(&self.jetstream, name).await?;
        stream.admit(messages, promised, self.jetstream.client().max_payload())?;
        let fetch = || Account::fetch(&self.jetstream);
        if let Some(limited) = &self.limited
            && limited.get(async { Ok(fetch().await?.has_limits()) }).await?
        {
            let discards_first = !self.jetstream.client().is_server_compatible(2, 10, 0);
            fetch().await?.admit(&stream, promised, discards_first)?;
        }
        Ok(promise)
    }

    /// One at a time, since a message that overtook a refused one would break the order.
    async fn publish(&self, cx: &Context, outbox: &mut Outbox) -> Result<(), BoxError> {
        let messages: Vec<Message> = Format::Nats.decode(cx)?;
        for (place, message) in messages.into_iter().enumerate().skip(outbox.sent) {
            let (mut headers, Message { subject, payload, .. }) = (message.header_map()?, message);
            if headers.get(NATS_MESSAGE_ID).is_none() {
                headers.insert(NATS_MESSAGE_ID, format!("{}:{place}", cx.xid()));
            }
            let sent =
                self.jetstream.publish_with_headers(subject.clone(), headers, payload.into());
            let why = match async { sent.await?.await }.await {
                // A replicated stream notes an id before it stores the message. Some servers keep
                // the note when they then refuse the message, and answer so until it expires.
                Ok(ack) if ack.sequence == 0 => {
                    "the stream knows its id and has not stored it; that lasts for at most its \
                     `duplicate_window`"
                        .to_owned()
                }
                Ok(_) => {
                    outbox.sent = place + 1;
                    continue;
                }
                Err(error) => {
                    self.rights.doubt(&subject);
                    let answer =
                        error.source().and_then(|it| it.downcast_ref::<jetstream::Error>());
                    if answer.is_some_and(|it| it.error_code() == ErrorCode::INSUFFICIENT_RESOURCES)
                        && let Some(promise) = outbox.promises.get(&subject)
                    {
                        promise.refused(&error.to_string());
                    }
                    error.to_string()
                }
            };
            return Err(format!("cannot publish to {subject:?}: {why}").into());
        }
        outbox.release();
        Ok(())
    }
}

impl Outbox {
    fn release(&mut self) {
        self.promises.clear();
        self.locks.release();
    }
}
