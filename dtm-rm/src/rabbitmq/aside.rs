//! The queue of the messages that were set aside, and the headers that keep a message's route.

use dtm_core::{BoxError, Error, TxnRef};
use lapin::message::Delivery;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Acker, BasicProperties, Channel, Connection};

use super::deliveries::{inspect, queue_name, renew_if_due};
use super::{Message, RabbitMq, Received};
use crate::broker::consume::{Piece, Shelf};
use crate::broker::{AsideCopy, SOURCE_HEADER, SetAsideMessage};

const EXCHANGE_HEADER: &str = "dtm-exchange";
const KEY_HEADER: &str = "dtm-routing-key";
const REPLY_HEADER: &str = "dtm-reply-to";
/// The queue in which the three above stand for the message's own route.
const QUEUE_HEADER: &str = "dtm-queue";

pub(super) struct Queue {
    rabbitmq: RabbitMq,
    name: ShortString,
    _connection: Connection,
    channel: Channel,
    left: u32,
}

pub(super) struct Held {
    properties: BasicProperties,
    acker: Acker,
}

impl Queue {
    pub async fn open(rabbitmq: &RabbitMq, name: &str) -> Result<Self, BoxError> {
        let (name, connection) = (queue_name(name)?, rabbitmq.connector.connect().await?);
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        let left = inspect(&channel, &name).await?.message_count();
        Ok(Self { rabbitmq: rabbitmq.clone(), name, _connection: connection, channel, left })
    }
}

impl Shelf for Queue {
    type Handle = Held;

    async fn next(&mut self) -> Result<Option<Piece<Held>>, BoxError> {
        while self.left > 0
            && let Some(got) = self.channel.basic_get(self.name.clone(), Default::default()).await?
        {
            let (message, acker) = received(got.delivery, &self.name);
            if !renew_if_due(&self.channel, &self.name, &message, &acker).await? {
                self.left -= 1;
                let Received { properties, body, .. } = message;
                let id = properties.message_id().iter().map(ToString::to_string).collect();
                let headers =
                    texts(&properties).map(|(name, value)| (name.into(), value.into())).collect();
                return Ok(Some(Piece {
                    id,
                    key: None,
                    headers,
                    body: Some(body),
                    handle: Held { properties, acker },
                }));
            }
        }
        Ok(None)
    }

    async fn send_back(
        &mut self,
        txn: &TxnRef,
        message: SetAsideMessage,
        pieces: &[Held],
    ) -> Result<(), Error> {
        let old = pieces.first().map(|first| first.properties.clone()).unwrap_or_default();
        let mut headers = old.headers().as_ref().map(|it| it.inner().clone()).unwrap_or_default();
        let is_kept = |name: &str| message.headers.iter().any(|(own, _)| own == name);
        headers.retain(|name, value| is_kept(name.as_str()) || value.as_long_string().is_none());
        // Version 0.1 names the queue only before the message's id.
        let named = texts(&old)
            .find(|(name, _)| *name == QUEUE_HEADER)
            .map(|(_, it)| String::from_utf8_lossy(it));
        let queue = named.as_deref().or(message.source.split('/').next()).unwrap_or_default();
        let properties = plain(&old, headers.into());
        self.rabbitmq
            .publish(
                txn,
                Message::to_queue(queue, message.body.unwrap_or_default()).properties(properties),
            )
            .await
    }

    async fn remove(&mut self, piece: &Held) -> Result<(), BoxError> {
        piece.acker.ack(Default::default()).await?;
        Ok(())
    }

    async fn close(&mut self) {
        let _ = self.channel.close(200, "".into()).await;
    }
}

/// A message that was replayed or renewed gets its first route back.
pub(super) fn received(delivery: Delivery, queue: &ShortString) -> (Received, Acker) {
    let Delivery { exchange, routing_key, mut properties, data, acker, .. } = delivery;
    let text = |wanted| {
        texts(&properties)
            .find(|(name, _)| *name == wanted)
            .map(|(_, it)| String::from_utf8_lossy(it).into_owned())
    };
    let (mut exchange, mut routing_key) = (String::from(exchange), String::from(routing_key));
    if exchange.is_empty() && text(QUEUE_HEADER).is_some_and(|it| it == queue.as_str()) {
        let reply_to = text(REPLY_HEADER).and_then(|to| ShortString::try_new(to).ok());
        (exchange, routing_key) =
            (text(EXCHANGE_HEADER).unwrap_or(exchange), text(KEY_HEADER).unwrap_or(routing_key));
        properties = reply_to.into_iter().fold(properties, BasicProperties::with_reply_to);
    }
    (Received { exchange, routing_key, properties, body: data }, acker)
}

pub(super) fn copy_for(
    queue: &str,
    original: &Received,
    copy: &AsideCopy<'_>,
    source: &ShortString,
) -> Message {
    let id = original.properties.message_id().as_ref().map_or("", ShortString::as_str);
    let notes = [&copy.notes[..], &[(SOURCE_HEADER, format!("{source}/{id}"))]].concat();
    let properties =
        with_route(original, source, |name, value| copy.keeps(name, size(value)), &notes);
    Message::to_queue(queue, copy.body).properties(properties)
}

/// The properties for a copy of a message from `queue`, with its route among the headers.
pub(super) fn with_route(
    Received { exchange, routing_key, properties: old, .. }: &Received,
    queue: &ShortString,
    keeps: impl Fn(&str, &AMQPValue) -> bool,
    notes: &[(&'static str, String)],
) -> BasicProperties {
    let mut headers = old.headers().as_ref().map(|it| it.inner().clone()).unwrap_or_default();
    headers.retain(|name, value| keeps(name.as_str(), value));
    let route = [
        (QUEUE_HEADER, queue.to_string()),
        (EXCHANGE_HEADER, exchange.clone()),
        (KEY_HEADER, routing_key.clone()),
    ];
    let reply_to = old.reply_to().iter().map(|to| (REPLY_HEADER, to.to_string()));
    // A copy that is renewed where it was set aside keeps the route that it has.
    let is_aside = notes.is_empty() && headers.contains_key("dtm-error");
    for (name, value) in
        notes.iter().cloned().chain(route.into_iter().chain(reply_to).filter(|_| !is_aside))
    {
        headers.insert(name.into(), AMQPValue::LongString(value.into()));
    }
    plain(old, headers.into())
}

pub(super) fn texts(properties: &BasicProperties) -> impl Iterator<Item = (&str, &[u8])> {
    let headers = properties.headers().iter().flat_map(FieldTable::inner);
    headers.filter_map(|(name, value)| Some((name.as_str(), value.as_long_string()?.as_bytes())))
}

/// Leaves out the id, and what would make the broker refuse a copy, drop it or copy it.
fn plain(old: &BasicProperties, headers: FieldTable) -> BasicProperties {
    let mut headers = headers.inner().clone();
    headers.retain(|name, _| !matches!(name.as_str(), "CC" | "BCC" | "x-delivery-count"));
    let mut new = BasicProperties::default().with_headers(headers.into());
    new = old.content_type().iter().cloned().fold(new, BasicProperties::with_content_type);
    new = old.content_encoding().iter().cloned().fold(new, BasicProperties::with_content_encoding);
    new = old.correlation_id().iter().cloned().fold(new, BasicProperties::with_correlation_id);
    new = old.kind().iter().cloned().fold(new, BasicProperties::with_type);
    new = old.app_id().iter().cloned().fold(new, BasicProperties::with_app_id);
    old.timestamp().iter().copied().fold(new, BasicProperties::with_timestamp)
}

/// About as many bytes as it takes in a message.
fn size(value: &AMQPValue) -> usize {
    match value {
        AMQPValue::LongString(text) => text.as_bytes().len(),
        AMQPValue::ByteArray(bytes) => bytes.as_slice().len(),
        AMQPValue::FieldArray(items) => items.as_slice().iter().map(size).sum(),
        AMQPValue::FieldTable(table) => {
            table.inner().iter().map(|(name, value)| name.as_str().len() + size(value)).sum()
        }
        _ => 8,
    }
}
