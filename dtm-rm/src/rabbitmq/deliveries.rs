//! One connection's deliveries from a queue.
//!
//! A quorum queue counts each delivery that is not acknowledged, and from RabbitMQ 4 it drops a message
//! at the twentieth. So a loop takes none that it cannot use, and renews one that is near that limit.
//! A process may not live to renew a whole window. So it leaves a note at half the limit, and until
//! those messages are gone, its successors take one at a time.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::{BoxError, Error, TxnRef};
use futures::StreamExt;
use lapin::options::{BasicPublishOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, ShortString};
use lapin::{Acker, Channel, Connection};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::aside::{copy_for, received, texts, with_route};
use super::{RabbitMq, Received};
use crate::broker::AsideCopy;
use crate::broker::consume::{Arrival, Delivery, Intake, Loop, Lost, Source};
use crate::inbox::Envelope;

const COUNT_HEADER: &str = "x-delivery-count";
const NOTED_AT: i64 = 10;
const RENEWED_AT: i64 = 16;
const NOTE_KEPT: Duration = Duration::from_secs(366 * 86_400);
const NOTING: Duration = Duration::from_secs(1);

pub(super) struct Deliveries {
    rabbitmq: RabbitMq,
    of: Arc<Loop>,
    queue: ShortString,
    connection: Connection,
    channel: Channel,
    /// To drop it would cancel it, and another consumer would go on before the messages in hand are back.
    subscription: Mutex<Option<lapin::Consumer>>,
    /// How many sessions in a row have acknowledged nothing.
    fruitless: Arc<AtomicU32>,
    in_hand: AtomicU64,
}

impl Deliveries {
    pub async fn open(
        rabbitmq: &RabbitMq,
        of: &Arc<Loop>,
        queue: &ShortString,
        fruitless: &Arc<AtomicU32>,
    ) -> Result<Self, Lost> {
        let connection = rabbitmq.connector.connect().await?;
        let channel = connection.create_channel().await?;
        // A replica that has lost its lease keeps its messages until the broker sees it go.
        if inspect(&channel, queue).await?.consumer_count() > 0 && of.consumer.order.is_by_key() {
            connection.close(200, "".into()).await?;
            return Err(Lost::Standby);
        }
        channel.confirm_select(Default::default()).await?;
        let (rabbitmq, of, queue, fruitless) =
            (rabbitmq.clone(), of.clone(), queue.clone(), fruitless.clone());
        let (subscription, in_hand) = Default::default();
        Ok(Self { rabbitmq, of, queue, connection, channel, subscription, fruitless, in_hand })
    }

    async fn take_messages(&self, intake: &Intake<Self>) -> Result<Infallible, Lost> {
        let Self { of, queue, channel, .. } = self;
        // The client may be losing its connection at a message that it cannot read. Then they come one
        // at a time, so that no other's deliveries are used up.
        let is_wary = self.fruitless.fetch_add(1, Relaxed) >= 2;
        let (inbox, wear) = (&of.consumer.inbox, of.subscriber.key(&of.consumer.inbox, "wear", ""));
        let mut noted = inbox.read(&wear).await?;
        let is_sparing = noted.note.is_some();
        let mut has_noted = is_sparing;
        let window =
            if is_wary || is_sparing { 1 } else { of.window().try_into().unwrap_or(u16::MAX) };
        channel.basic_qos(window, Default::default()).await?;
        let mut deliveries = channel
            .basic_consume(queue.clone(), "".into(), Default::default(), Default::default())
            .await?;
        *self.subscription.lock() = Some(deliveries.clone());
        loop {
            let gone = "the broker has cancelled the consumer; its queue may be gone";
            let delivery = deliveries.next().await.ok_or(gone)??;
            let is_again = delivery.redelivered;
            let (message, acker) = received(delivery, queue);
            let is_worn = deliveries_of(&message) >= NOTED_AT;
            if is_worn && !std::mem::replace(&mut has_noted, true) {
                let _ = timeout(NOTING, inbox.note(&wear, &mut noted, Some(1), NOTE_KEPT)).await;
            }
            if is_wary && !is_again || is_sparing && !is_worn {
                inbox.note(&wear, &mut noted, None, NOTE_KEPT).await?;
                self.fruitless.store(0, Relaxed);
                return Err(Lost::Finished);
            }
            if renew_if_due(channel, queue, &message, &acker).await? {
                continue;
            }
            let Received { routing_key, properties, body, .. } = &message;
            let envelope = Envelope {
                route: routing_key,
                key: None,
                headers: texts(properties).collect(),
                body,
            };
            let id = properties
                .message_id()
                .as_ref()
                .map(ShortString::as_str)
                .filter(|id| !id.is_empty());
            let (name, shared_id) = (queue.as_str(), id.map(|id| format!("{queue}\0{id}").into()));
            let delivery = Delivery {
                destination: name,
                scope: name,
                id: id.map(str::as_bytes),
                place: None,
                shared_id,
            };
            let mut case = of.subscriber.case(&of.consumer.inbox, &envelope, delivery);
            case.is_suspect |= is_again;
            let lane = intake.lane(&envelope, 0, Some(routing_key.as_bytes()), &mut case);
            self.in_hand.fetch_add(1, Relaxed);
            intake.give(Arrival { message, receipt: acker, case, lane, stop: intake.stop.clone() });
        }
    }
}

impl Source for Deliveries {
    type Message = Received;
    type Receipt = Acker;
    const KEEPS_KEYS_TOGETHER: bool = false;

    fn body(message: &Received) -> &[u8] {
        &message.body
    }

    async fn feed(&self, intake: &Intake<Self>) -> Lost {
        let Err(lost) = self.take_messages(intake).await;
        lost
    }

    async fn acknowledge(&self, acker: &Acker) -> Result<(), BoxError> {
        self.in_hand.fetch_sub(1, Relaxed);
        if acker.ack(Default::default()).await? {
            self.fruitless.store(0, Relaxed);
        }
        Ok(())
    }

    async fn set_aside(
        &self,
        txn: TxnRef,
        message: &Received,
        copy: AsideCopy<'_>,
    ) -> Result<(), Error> {
        self.rabbitmq
            .publish(&txn, copy_for(&self.of.consumer.set_aside_to, message, &copy, &self.queue))
            .await
    }

    async fn survey(&self) -> Result<u64, BoxError> {
        let ready = inspect(&self.channel, &self.queue).await?.message_count();
        Ok(u64::from(ready) + self.in_hand.load(Relaxed))
    }

    async fn close(self: Arc<Self>) {
        // The broker deals with a channel's acknowledgements before it confirms its end.
        let _ = self.channel.close(200, "".into()).await;
        let _ = self.connection.close(200, "".into()).await;
    }
}

pub(super) fn queue_name(name: &str) -> Result<ShortString, Error> {
    let name = ShortString::try_new(name).ok().filter(|_| !name.is_empty());
    name.ok_or_else(|| Error::Limit("a queue's name has 1 to 255 bytes".into()))
}

pub(super) async fn inspect(channel: &Channel, queue: &ShortString) -> lapin::Result<lapin::Queue> {
    let passive = QueueDeclareOptions { passive: true, ..Default::default() };
    channel.queue_declare(queue.clone(), passive, Default::default()).await
}

/// How often the broker has counted a delivery of it before this one.
fn deliveries_of(message: &Received) -> i64 {
    let count = message.properties.headers().as_ref().and_then(|it| it.inner().get(COUNT_HEADER));
    count.and_then(AMQPValue::as_long_long_int).unwrap_or(0)
}

/// Moves a message that is near the limit to the end of its queue, where its count starts again.
pub(super) async fn renew_if_due(
    channel: &Channel,
    queue: &ShortString,
    message: &Received,
    acker: &Acker,
) -> Result<bool, BoxError> {
    if deliveries_of(message) < RENEWED_AT {
        return Ok(false);
    }
    let mut properties = with_route(message, queue, |_, _| true, &[]);
    properties = message
        .properties
        .message_id()
        .iter()
        .cloned()
        .fold(properties, lapin::BasicProperties::with_message_id);
    let options = BasicPublishOptions { mandatory: true, ..Default::default() };
    let sent = channel.basic_publish(
        "".into(),
        queue.clone(),
        options,
        &message.body,
        properties.with_delivery_mode(2),
    );
    let confirmation = sent.await?.await?;
    // If the queue is full, it is still better handled than left.
    Ok(confirmation.is_ack()
        && confirmation.take_message().is_none()
        && acker.ack(Default::default()).await?)
}
