//! Checking messages before the vote, and publishing them after the decision.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use dtm_core::{BoxError, TxnId};
use lapin::options::{BasicPublishOptions, QueueDeclareOptions};
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, ErrorKind};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::Connector;
use super::channels::{Channels, Mode};
use super::message::Staged;
use crate::PendingMessage;
use crate::broker::{Batch, Broker, FRESH_CHECK, Letter, Unanswered, remembered};
use crate::staged::Format;

const CHECKS_AT_ONCE: usize = 32;
/// lapin loses the cause of a refusal that comes between two calls, so a probe is repeated to get it.
const PROBES: u32 = 5;
/// How long the next confirm may take, and how long a ping, before the connection is replaced.
const CONFIRMS: Duration = Duration::from_secs(20);
const PING: Duration = Duration::from_secs(4);
/// What a header frame has beside the properties, with a `message_id`.
const FRAME_OVERHEAD: usize = 20 + 125;

pub(super) struct Server {
    channels: Channels,
    checks: Semaphore,
    /// When each lane last passed a check.
    passed: Mutex<LruCache<Vec<u8>, Instant>>,
    /// The broker does not tell its limit, so a body that is larger than any before is tried on it.
    largest_body: AtomicUsize,
}

/// A message that has been sent.
struct Sent<'b> {
    letter: &'b Letter<Staged>,
    id: ShortString,
}

impl Server {
    pub fn new(connector: Connector) -> Self {
        let (passed, largest_body) = (remembered(), AtomicUsize::new(0));
        let (channels, checks) = (Channels::new(connector), Semaphore::new(CHECKS_AT_ONCE));
        Self { channels, checks, passed, largest_body }
    }

    async fn try_out(
        &self,
        message: &Staged,
        properties: &BasicProperties,
    ) -> Result<(), BoxError> {
        let mut tries_left = PROBES;
        let mut seeks_queue = message.exchange.is_empty() && message.is_mandatory;
        loop {
            let channel = self.channels.take(Mode::Probing).await.map_err(Unanswered)?;
            let Err(error) = self.probe(&channel, message, properties.clone(), seeks_queue).await
            else {
                self.channels.give_back(Mode::Probing, channel);
                return Ok(());
            };
            tries_left -= 1;
            if !self.is_refusal(&error) {
                return Err(Unanswered(error.into()).into());
            } else if is_anothers_queue(&error) && tries_left > 0 {
                seeks_queue = false;
            } else if error.is_amqp_soft_error() || tries_left == 0 {
                return Err(
                    format!("a message to {} would be refused: {error}", message.route()).into()
                );
            }
        }
    }

    /// Publishes in an AMQP transaction, and rolls that back. The broker checks the exchange, the
    /// rights, the size and the properties at the publish, and routes only at a commit.
    async fn probe(
        &self,
        channel: &Channel,
        message: &Staged,
        properties: BasicProperties,
        seeks_queue: bool,
    ) -> lapin::Result<()> {
        let (exchange, key) = (message.exchange.as_str(), message.routing_key.as_str());
        if seeks_queue {
            let passive = QueueDeclareOptions { passive: true, ..QueueDeclareOptions::default() };
            channel.queue_declare(key.into(), passive, FieldTable::default()).await?;
        }
        let is_largest = message.body.len() > self.largest_body.load(Relaxed);
        let body = if is_largest { &message.body[..] } else { &[] };
        let options = BasicPublishOptions::default();
        channel.basic_publish(exchange.into(), key.into(), options, body, properties).await?;
        channel.tx_rollback().await?;
        self.largest_body.fetch_max(message.body.len(), Relaxed);
        Ok(())
    }

    /// Whether the broker closed the channel, and not the connection.
    fn is_refusal(&self, error: &lapin::Error) -> bool {
        let found_it_closed = matches!(error.kind(), ErrorKind::InvalidChannelState(..));
        error.is_amqp_soft_error() || found_it_closed && self.channels.is_connected()
    }

    fn has_passed_since(
        &self,
        since: Instant,
        message: &Staged,
        properties: &BasicProperties,
    ) -> bool {
        let has_copies =
            |headers: &FieldTable| headers.contains_key("CC") || headers.contains_key("BCC");
        let is_plain = properties.user_id().is_none()
            && properties.expiration().is_none()
            && properties.reply_to().is_none()
            && !properties.headers().as_ref().is_some_and(has_copies);
        is_plain
            && message.body.len() <= self.largest_body.load(Relaxed)
            && self.passed.lock().get(&Self::lane(message)).is_some_and(|at| *at >= since)
    }

    /// Sends them on one channel, and answers for those that the broker does. It gives the error with
    /// which the broker has closed the channel, if it has.
    async fn send(
        &self,
        letters: &[Arc<Letter<Staged>>],
    ) -> Result<Option<lapin::Error>, BoxError> {
        let channel = self.channels.take(Mode::Confirming).await?;
        let mut publishes = Vec::new();
        for letter in letters {
            let (message, own_id) = (&*letter.message, || letter.id().into());
            let properties = message.decode_properties()?;
            let id = properties.message_id().clone().unwrap_or_else(own_id);
            let options = BasicPublishOptions { mandatory: message.is_mandatory, immediate: false };
            let (exchange, key) =
                (message.exchange.as_str().into(), message.routing_key.as_str().into());
            let properties = properties.with_message_id(id.clone());
            // Its first poll queues it, so the order is fixed before the next is made.
            let mut publish =
                Box::pin(channel.basic_publish(exchange, key, options, &message.body, properties));
            let early = futures::future::poll_immediate(&mut publish).await;
            publishes.push((Sent { letter, id }, early, publish));
        }
        let (mut confirmed, mut failure) = (Vec::new(), None);
        for (sent, early, publish) in publishes {
            let confirmation = async {
                match early {
                    Some(confirm) => confirm?.await,
                    None => publish.await?.await,
                }
            };
            let late = |_| format!("it did not confirm within {CONFIRMS:?}");
            match timeout(CONFIRMS, confirmation).await.map_err(late)? {
                Ok(confirmation) => confirmed.push((sent, confirmation)),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        settle(confirmed);
        match &failure {
            None => self.channels.give_back(Mode::Confirming, channel),
            Some(error) if self.is_refusal(error) => {}
            Some(error) => return Err(error.clone().into()),
        }
        Ok(failure)
    }
}

impl Broker for Server {
    type Message = Staged;
    type Hold = ();

    const FORMAT: u8 = Format::RABBITMQ.0;
    const RUNNERS: usize = 8;

    fn lane(message: &Staged) -> Vec<u8> {
        [message.exchange.as_bytes(), b"\0", message.routing_key.as_bytes()].concat()
    }

    fn show(message: &Staged) -> PendingMessage {
        message.to_pending()
    }

    async fn ping(&self) -> Result<(), BoxError> {
        let ping = async {
            let _turn = self.checks.acquire().await?;
            let channel = self.channels.take(Mode::Probing).await?;
            channel.tx_rollback().await?;
            self.channels.give_back(Mode::Probing, channel);
            Ok(())
        };
        timeout(PING, ping).await.unwrap_or_else(|_| {
            self.channels.abandon();
            Err(format!("it gave no answer within {PING:?}; check that it is up").into())
        })
    }

    async fn check(&self, _: TxnId, messages: &[Staged], is_busy: bool) -> Result<(), BoxError> {
        self.check_from_memory(messages)?;
        let start = Instant::now();
        let since = start.checked_sub(FRESH_CHECK).filter(|_| is_busy).unwrap_or(start);
        for message in messages {
            let properties = message.decode_properties()?;
            if self.has_passed_since(since, message, &properties) {
                continue;
            }
            let (_turn, asked) = (self.checks.acquire().await?, Instant::now());
            self.try_out(message, &properties).await?;
            self.passed.lock().put(Self::lane(message), asked);
        }
        Ok(())
    }

    fn check_from_memory(&self, messages: &[Staged]) -> Result<(), BoxError> {
        // The broker would close the whole connection for this.
        let frame = self.channels.frame_max().unwrap_or(usize::MAX);
        match messages.iter().find(|it| it.properties.len() + FRAME_OVERHEAD > frame) {
            Some(message) => Err(format!("the properties of a message to {} do not fit a frame of {frame} bytes; move data to the body", message.route()).into()),
            None => Ok(()),
        }
    }

    async fn publish(&self, batch: &Batch<Staged>) -> Result<(), BoxError> {
        // A queue that is nearly full may reject one and take the next, so these do not go together.
        let were_held = batch.letters.iter().any(|it| it.is_repeat && it.row().is_some());
        if !were_held && self.send(&batch.letters).await?.is_none() {
            return Ok(());
        }
        // When the broker closes the channel, it does not say for which message.
        let mut stopped = HashSet::new();
        for letter in &batch.letters {
            if !letter.is_answered()
                && !stopped.contains(letter.lane())
                && let Some(error) = self.send(std::slice::from_ref(letter)).await?
            {
                letter.refuse(format!("cannot publish to {}: {error}", letter.message.route()));
            }
            stopped.extend((!letter.is_confirmed()).then(|| letter.lane()));
        }
        Ok(())
    }

    /// A virtual host has no id of its own, so this only tells the store from other kinds.
    fn identity(&self) -> String {
        "RabbitMQ".into()
    }
}

/// Answers for each letter that the broker has.
fn settle(confirmed: Vec<(Sent<'_>, Confirmation)>) {
    let (mut sent, mut returned) = (Vec::new(), Vec::new());
    for (message, confirmation) in confirmed {
        sent.push((message, confirmation.is_ack()));
        // lapin gives a returned message with whichever confirm comes next, which may be another's.
        returned.extend(confirmation.take_message().map(|it| it.delivery));
    }
    for (Sent { letter, id }, is_acked) in sent {
        let message = &letter.message;
        let is_returned = returned.iter().any(|it| {
            it.properties.message_id().as_ref() == Some(&id)
                && (it.exchange.as_str(), it.routing_key.as_str())
                    == (&message.exchange, &message.routing_key)
        });
        if is_returned {
            letter.refuse(format!("no queue takes a message to {}; bind one", message.route()));
        } else if !is_acked {
            let route = message.route();
            letter.refuse(format!(
                "the broker did not take a message to {route}; its queue may be full"
            ));
        } else {
            letter.confirm();
        }
    }
}

/// An exclusive queue takes anybody's messages, but only its owner may ask about it.
fn is_anothers_queue(error: &lapin::Error) -> bool {
    const RESOURCE_LOCKED: u16 = 405;
    matches!(error.kind(), ErrorKind::ProtocolError(it) if it.get_id() == RESOURCE_LOCKED)
}
