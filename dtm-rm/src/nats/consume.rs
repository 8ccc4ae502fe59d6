//! Handling each message of a JetStream consumer in a transaction.

use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{self, AckKind};
use async_nats::{HeaderMap, Message};
use dtm_core::{BoxError, Error, TxnRef};
use futures::StreamExt;

use super::Nats;
use crate::broker::{AsideCopy, Delivered, SOURCE_HEADER, TRACE_PARENT};
use crate::inbox::Consumer;

const PREFETCH: usize = 16;

impl Nats {
    /// Handles each message of `source` in a transaction, as [`Consumer`] describes, and acknowledges
    /// it after the commit. A message that is set aside goes to the consumer's subject.
    ///
    /// A message is known by its `Nats-Msg-Id`, or else by its place in its stream. `source` must have
    /// no `max_deliver`, since the server could then give up on a message first.
    ///
    /// It runs until the node shuts down, or the future is dropped.
    pub async fn consume<F, E>(
        &self,
        consumer: &Consumer,
        source: &PullConsumer,
        handler: impl Fn(Message) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let config = &source.cached_info().config;
        if config.ack_policy != jetstream::consumer::AckPolicy::Explicit || config.max_deliver > 0 {
            let why = "its consumer could lose messages; give that `AckPolicy::Explicit`, and no \
                       `max_deliver`";
            return Err(Error::store(self.store.name(), why));
        }
        while let Err(error) = self.consume_until_lost(consumer, source, &handler).await {
            consumer.pause_after(self.store.name(), &*error).await;
        }
        Ok(())
    }

    /// `Ok` if the node has shut down.
    async fn consume_until_lost<F, E>(
        &self,
        consumer: &Consumer,
        source: &PullConsumer,
        handler: &impl Fn(Message) -> F,
    ) -> Result<(), BoxError>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let config = &source.cached_info().config;
        let most = usize::try_from(config.max_batch).ok().filter(|most| *most > 0);
        let longest = Some(config.max_expires).filter(|it| !it.is_zero()).unwrap_or(Duration::MAX);
        let expires = longest.min(Duration::from_secs(10));
        let pull = source.stream().max_messages_per_batch(PREFETCH.min(most.unwrap_or(PREFETCH)));
        let mut messages = pull.expires(expires).heartbeat(expires / 4).messages().await?;
        while let Some(message) = consumer.unless_stopped(messages.next()).await {
            let message = message.ok_or("the server has ended its consumer")??;
            let set_aside = |txn: TxnRef, copy: AsideCopy<'_>| {
                let (headers, payload) = (copy_headers(&message, &copy), copy.body.to_vec());
                async move {
                    self.publish_with_headers(&txn, consumer.set_aside_to(), &headers, payload)
                        .await
                }
            };
            let delivered = describe(&message)?;
            let handled =
                consumer.handle(&delivered, || handler(message.message.clone()), set_aside);
            let is_handled = tokio::select! {
                is_handled = handled => is_handled,
                never = hold(&message, config.ack_wait / 3) => match never {},
            };
            if !is_handled {
                break;
            }
            message.ack().await?;
        }
        Ok(())
    }
}

/// Keeps the server from giving the message to another consumer.
async fn hold(message: &jetstream::Message, interval: Duration) -> std::convert::Infallible {
    loop {
        tokio::time::sleep(interval.max(Duration::from_millis(100))).await;
        let _ = message.ack_with(AckKind::Progress).await;
    }
}

fn describe(message: &jetstream::Message) -> Result<Delivered<'_>, BoxError> {
    let (info, headers) = (message.info()?, message.headers.as_ref());
    let id =
        match headers.and_then(|it| it.get(NATS_MESSAGE_ID)).filter(|id| !id.as_str().is_empty()) {
            Some(id) => format!("{} id {id}", info.stream),
            // The time tells it from a message of an earlier stream of the same name.
            None => format!("{} {} {}", info.stream, info.stream_sequence, timestamp(message)),
        };
    let trace_parent = headers.and_then(|it| it.get(TRACE_PARENT)).map(ToString::to_string);
    Ok(Delivered { id: Some(id.into()), trace_parent, body: &message.payload })
}

/// The copy gets an id of its own, so that it counts as new if it is sent back.
fn copy_headers(message: &jetstream::Message, copy: &AsideCopy<'_>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, values) in message.headers.iter().flat_map(HeaderMap::iter) {
        let text = name.to_string();
        if !text.to_ascii_lowercase().starts_with("nats-") {
            let kept = values.iter().filter(|value| copy.keeps(&text, value.as_str().len()));
            kept.for_each(|value| headers.append(name.clone(), value.clone()));
        }
    }
    copy.notes.iter().for_each(|(name, value)| headers.insert(*name, value.as_str()));
    headers.insert(SOURCE_HEADER, message.subject.escape_debug().to_string());
    headers
}

/// When the message was stored, as its reply subject says. The client's own type for that depends on
/// Cargo features that the application chooses.
fn timestamp(message: &jetstream::Message) -> &str {
    let words: Vec<_> = message.reply.iter().flat_map(|reply| reply.split('.')).collect();
    // The longer form has a domain and an account before the stream.
    words.get(if words.len() > 9 { 9 } else { 7 }).copied().unwrap_or_default()
}
