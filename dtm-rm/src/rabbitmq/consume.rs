//! Handling each message of a queue in a transaction.

use dtm_core::{BoxError, Error, TxnRef};
use futures::StreamExt;
use lapin::BasicProperties;
use lapin::message::Delivery;
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicGetOptions, BasicQosOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::{Message, RabbitMq, Received};
use crate::broker::{AsideCopy, Delivered, SOURCE_HEADER, TRACE_PARENT};
use crate::inbox::Consumer;

const PREFETCH: u16 = 32;

impl RabbitMq {
    /// Handles each message of `queue` in a transaction, as [`Consumer`] describes, and acknowledges
    /// it after the commit. A message that is set aside goes to the consumer's queue.
    ///
    /// A message is known by its `message_id`. One that has none is set aside, since a repeat of it
    /// could not be told from a new one.
    ///
    /// It has a connection of its own, which it replaces when that is lost. It runs until the node
    /// shuts down, or the future is dropped.
    pub async fn consume<F, E>(
        &self,
        consumer: &Consumer,
        queue: &str,
        handler: impl Fn(Received) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let queue = ShortString::try_new(queue);
        let queue =
            queue.map_err(|_| Error::Limit("a queue's name has at most 255 bytes".into()))?;
        while let Err(error) = self.consume_until_lost(consumer, &queue, &handler).await {
            consumer.pause_after(self.store.name(), &*error).await;
        }
        Ok(())
    }

    /// `Ok` if the node has shut down.
    async fn consume_until_lost<F, E>(
        &self,
        consumer: &Consumer,
        queue: &ShortString,
        handler: &impl Fn(Received) -> F,
    ) -> Result<(), BoxError>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let Some(connection) = consumer.unless_stopped(self.connector.connect()).await else {
            return Ok(());
        };
        let connection = connection?;
        let channel = connection.create_channel().await?;
        // The broker counts a delivery for each message that a lost connection had. In case one of
        // those is what ended the last connection, or the last process, they come one at a time.
        for _ in 0..PREFETCH {
            let Some(got) = channel.basic_get(queue.clone(), BasicGetOptions::default()).await?
            else {
                break;
            };
            if !self.handle(consumer, queue, got.delivery, handler).await? {
                return Ok(());
            }
        }
        channel.basic_qos(PREFETCH, BasicQosOptions::default()).await?;
        let (options, arguments) = (BasicConsumeOptions::default(), FieldTable::default());
        let mut deliveries =
            channel.basic_consume(queue.clone(), "".into(), options, arguments).await?;
        while let Some(delivery) = consumer.unless_stopped(deliveries.next()).await {
            let gone = "the broker has cancelled the consumer; its queue may be gone";
            if !self.handle(consumer, queue, delivery.ok_or(gone)??, handler).await? {
                break;
            }
        }
        Ok(())
    }

    /// False if the node has shut down.
    async fn handle<F, E>(
        &self,
        consumer: &Consumer,
        queue: &ShortString,
        delivery: Delivery,
        handler: &impl Fn(Received) -> F,
    ) -> Result<bool, BoxError>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let Delivery { exchange, routing_key, properties, data, acker, .. } = delivery;
        let (exchange, routing_key) = (exchange.into(), routing_key.into());
        let message = Received { exchange, routing_key, properties, body: data };
        let set_aside = |txn: TxnRef, copy: AsideCopy<'_>| {
            let copy = message_for(&message, &copy, queue, consumer.set_aside_to());
            async move { self.publish(&txn, copy).await }
        };
        let delivered = describe(&message, queue);
        let is_handled = consumer.handle(&delivered, || handler(message.clone()), set_aside).await;
        if is_handled {
            acker.ack(BasicAckOptions::default()).await?;
        }
        Ok(is_handled)
    }
}

fn describe<'m>(
    Received { properties, body, .. }: &'m Received,
    queue: &ShortString,
) -> Delivered<'m> {
    let header = properties.headers().as_ref().and_then(|it| it.inner().get(TRACE_PARENT));
    Delivered {
        id: properties
            .message_id()
            .as_ref()
            .filter(|id| !id.as_str().is_empty())
            .map(|id| format!("{queue}\0{id}").into()),
        trace_parent: header.and_then(AMQPValue::as_long_string).map(ToString::to_string),
        body,
    }
}

/// It gets an id of its own, so that it counts as new if it is sent back. It leaves out the properties
/// that would make the broker refuse it, drop it or copy it.
fn message_for(
    message: &Received,
    copy: &AsideCopy<'_>,
    source: &ShortString,
    queue: &str,
) -> Message {
    let old = &message.properties;
    let mut headers = old.headers().as_ref().map(|it| it.inner().clone()).unwrap_or_default();
    headers.retain(|name, value| {
        !matches!(name.as_str(), "CC" | "BCC") && copy.keeps(name.as_str(), size(value))
    });
    let id = old.message_id().as_ref().map_or("", ShortString::as_str);
    let route = [
        (SOURCE_HEADER, format!("{source}/{id}")),
        ("dtm-exchange", message.exchange.clone()),
        ("dtm-routing-key", message.routing_key.clone()),
    ];
    let reply_to = old.reply_to().iter().map(|to| ("dtm-reply-to", to.to_string()));
    for (name, value) in copy.notes.iter().cloned().chain(route).chain(reply_to) {
        headers.insert(name.into(), AMQPValue::LongString(value.into()));
    }
    let mut new = BasicProperties::default().with_headers(headers.into());
    new = old.content_type().iter().cloned().fold(new, BasicProperties::with_content_type);
    new = old.content_encoding().iter().cloned().fold(new, BasicProperties::with_content_encoding);
    new = old.correlation_id().iter().cloned().fold(new, BasicProperties::with_correlation_id);
    new = old.kind().iter().cloned().fold(new, BasicProperties::with_type);
    new = old.app_id().iter().cloned().fold(new, BasicProperties::with_app_id);
    new = old.timestamp().iter().copied().fold(new, BasicProperties::with_timestamp);
    Message::to_queue(queue, copy.body).properties(new)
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
