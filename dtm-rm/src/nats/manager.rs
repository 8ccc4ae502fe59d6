//! Checking messages before the vote, and publishing them after the decision.

use std::collections::HashMap;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::stream::{DiscardPolicy, Info};
use async_nats::{HeaderMap, HeaderName, HeaderValue, jetstream};
use dtm_core::rm::{Ack, Context, Participant, ResourceManager, Savepoint, Vote};
use dtm_core::{BoxError, Error, Name, async_trait};
use dtm_lock::Mode;
use serde::{Deserialize, Serialize};

use super::Nats;
use crate::staged::{Format, Held, Keys, List};

/// The header block's first and last lines, and the longest `Nats-Msg-Id` line that is added.
const HEADER_OVERHEAD: usize = 12 + 15 + 112 + 9;
/// A stream stores no longer header block.
const MAX_HEADERS: usize = 65_535;

#[derive(Participant)]
#[participant(state = Outbox)]
pub(super) struct Manager {
    #[participant(name)]
    name: Name,
    pub jetstream: jetstream::Context,
    pub keys: Keys,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub(super) messages: List<Message>,
    pub(super) locks: Held,
    /// How many the stream has acknowledged, so that a later attempt does not repeat them.
    sent: usize,
}

/// Its postcard encoding is a stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Message {
    subject: String,
    headers: Vec<(String, String)>,
    payload: Vec<u8>,
}

#[async_trait]
impl ResourceManager for Manager {
    async fn prepare(&self, _: &Context, outbox: &mut Outbox) -> Vote {
        let messages = outbox.messages.items();
        if messages.is_empty() {
            return Vote::ReadOnly;
        }
        self.check(messages).await.map_or_else(Vote::veto, |()| Format::Nats.vote(messages))
    }

    async fn commit(&self, cx: &Context, outbox: Option<&mut Outbox>) -> Ack {
        self.publish(cx, outbox.unwrap_or(&mut Outbox::default())).await.into()
    }

    async fn abort(&self, _: &Context, outbox: Option<&mut Outbox>) -> Ack {
        outbox.into_iter().for_each(|outbox| outbox.locks.release());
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
    pub fn new(name: Name, jetstream: jetstream::Context) -> Self {
        Self { name, jetstream, keys: Keys::new(name) }
    }

    /// Fails if the server would refuse any of the messages now.
    async fn check(&self, messages: &[Message]) -> Result<(), BoxError> {
        let (mut names, mut streams) = (HashMap::new(), HashMap::<String, Info>::new());
        for message @ Message { subject, .. } in messages {
            if !names.contains_key(subject) {
                let name = self.jetstream.stream_by_subject(subject).await.map_err(|error| {
                    format!("no stream was found for {subject:?} ({error}); create one")
                })?;
                if !streams.contains_key(&name) {
                    let stream = self.jetstream.get_stream(&name).await?;
                    streams.insert(name.clone(), stream.cached_info().clone());
                }
                names.insert(subject, name);
            }
            let stream = streams.get_mut(&names[subject]).ok_or("its stream has gone")?;
            admit(stream, message.size(), self.jetstream.client().max_payload()).map_err(
                |why| {
                    format!(
                        "the stream {:?} would refuse a message to {subject:?}: {why}",
                        names[subject]
                    )
                },
            )?;
        }
        Ok(())
    }

    /// One at a time, since a message that overtook a refused one would break the order.
    async fn publish(&self, cx: &Context, outbox: &mut Outbox) -> Result<(), BoxError> {
        let messages: Vec<Message> = Format::Nats.decode(cx)?;
        for (place, message) in messages.into_iter().enumerate().skip(outbox.sent) {
            let (mut headers, Message { subject, payload, .. }) = (message.header_map()?, message);
            if headers.get(NATS_MESSAGE_ID).is_none() {
                headers.insert(NATS_MESSAGE_ID, format!("{}:{place}", cx.xid()));
            }
            let failed = |error| format!("cannot publish to {subject:?}: {error}");
            let sent =
                self.jetstream.publish_with_headers(subject.clone(), headers, payload.into());
            sent.await.map_err(failed)?.await.map_err(failed)?;
            outbox.sent = place + 1;
        }
        outbox.locks.release();
        Ok(())
    }
}

impl Message {
    pub fn new(subject: &str, headers: &HeaderMap, payload: &[u8]) -> Result<Self, Error> {
        let odd = |token: &str| {
            token.is_empty()
                || token
                    .contains(|it: char| it.is_whitespace() || it.is_control() || "*>".contains(it))
        };
        if subject.len() > Nats::MAX_SUBJECT || subject.split('.').any(odd) {
            let start: String = subject.chars().take(120).collect();
            return Err(Error::Invalid(format!(
                "{start:?} is not a subject to publish to; join words with dots, within 1024 bytes \
                 and with no spaces or wildcards"
            )));
        }
        let pairs = headers.iter().flat_map(|(name, values)| {
            values.iter().map(move |value| (name.to_string(), value.to_string()))
        });
        let message =
            Self { subject: subject.into(), headers: pairs.collect(), payload: payload.into() };
        let reserved = |name: &&String| {
            name.to_ascii_lowercase().starts_with("nats-") && *name != "Nats-Msg-Id"
        };
        if let Some(name) = message.headers.iter().map(|(name, _)| name).find(reserved) {
            return Err(Error::Invalid(format!(
                "the header {name:?} is the server's; leave it out"
            )));
        }
        if message.size() - payload.len() > MAX_HEADERS {
            return Err(Error::Limit(
                "the headers are over 64 KiB; move data to the payload".into(),
            ));
        }
        message
            .header_map()
            .map_err(|error| Error::Invalid(format!("a header is malformed: {error}")))?;
        Ok(message)
    }

    fn header_map(&self) -> Result<HeaderMap, BoxError> {
        let mut map = HeaderMap::new();
        for (name, value) in &self.headers {
            map.append(name.parse::<HeaderName>()?, value.parse::<HeaderValue>()?);
        }
        Ok(map)
    }

    fn size(&self) -> usize {
        let headers = self.headers.iter().map(|(name, value)| name.len() + value.len() + 4);
        HEADER_OVERHEAD + headers.sum::<usize>() + self.payload.len()
    }
}

/// Counts one more message of `size` bytes in `stream`, or says why it does not fit.
fn admit(Info { config, state, .. }: &mut Info, size: usize, most: usize) -> Result<(), String> {
    let most = usize::try_from(config.max_message_size)
        .ok()
        .filter(|own| *own > 0)
        .map_or(most, |own| own.min(most));
    (state.messages, state.bytes) = (state.messages + 1, state.bytes + size as u64);
    let over = |used: u64, limit: i64| u64::try_from(limit).is_ok_and(|it| it > 0 && used > it);
    let full = over(state.messages, config.max_messages) || over(state.bytes, config.max_bytes);
    if size > most {
        Err(format!("with its headers it takes up to {size} bytes, and the limit is {most}"))
    } else if config.sealed || config.no_ack {
        Err("it is sealed, or gives no acknowledgements".into())
    } else if config.discard_new_per_subject {
        Err("with `discard_new_per_subject` it could refuse after the decision; turn that off"
            .into())
    } else if full && config.discard == DiscardPolicy::New {
        Err("it is full; consume from it, or raise its limits".into())
    } else {
        Ok(())
    }
}
