//! RabbitMQ as a broker, and what can be read of it before the vote.

use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use dtm_core::kit::NodeRef;
use dtm_core::{BoxError, Node, TxnId};
use lapin::options::{BasicQosOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::FieldTable;
use lapin::{ErrorKind, ExchangeKind};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::channels::Channels;
use super::message::Staged;
use super::{Connector, sending};
use crate::PendingMessage;
use crate::broker::answers::{Answers, fresh_for_check};
use crate::broker::identity::{Identity, Likeness, digest};
use crate::broker::{Batch, Broker, Unanswered};
use crate::staged::Format;

const CHECKS_AT_ONCE: usize = 32;
/// How long a question may take, before its connection is replaced.
const PATIENCE: Duration = Duration::from_secs(4);
/// What a header frame has beside the properties, with a `message_id`.
const FRAME_OVERHEAD: usize = 20 + 125;
const NOT_FOUND: u16 = 404;

pub(super) struct Server {
    publishing: Channels,
    streak: AtomicUsize,
    /// It has a connection of its own, so that no question waits behind messages.
    asking: Channels,
    checks: Semaphore,
    /// Each has the broker's words if it is missing.
    exchanges: Answers<Option<String>>,
    queues: Answers<Option<String>>,
    is_nameless: bool,
    /// Its one trait is the virtual host.
    identity: Mutex<Identity>,
}

impl Server {
    pub fn new(node: &Node, connector: &Connector) -> Self {
        let traits = Vec::from_iter(connector.virtual_host.as_deref().map(digest));
        Self {
            publishing: Channels::new(connector.clone()),
            streak: AtomicUsize::new(0),
            asking: Channels::new(connector.clone()),
            checks: Semaphore::new(CHECKS_AT_ONCE),
            exchanges: Answers::default(),
            queues: Answers::default(),
            is_nameless: NodeRef::of(node).service().is_empty(),
            identity: Identity { kind: "RabbitMQ", address: connector.address.clone(), traits }
                .into(),
        }
    }

    /// Says so if the message's exchange is missing, or else the queue that it names.
    async fn find_missing(&self, message: &Staged) -> Result<Option<String>, BoxError> {
        let _turn = self.checks.acquire().await?;
        let (channel, none) =
            (timeout(PATIENCE, self.asking.take()).await??, FieldTable::default());
        let found = async {
            if message.exchange.is_empty() {
                let passive = QueueDeclareOptions { passive: true, ..Default::default() };
                return channel
                    .queue_declare(message.routing_key.as_str().into(), passive, none)
                    .await
                    .map(drop);
            }
            let passive = ExchangeDeclareOptions { passive: true, ..Default::default() };
            channel
                .exchange_declare(
                    message.exchange.as_str().into(),
                    ExchangeKind::Direct,
                    passive,
                    none,
                )
                .await
        };
        let Err(error) = timeout(PATIENCE, found).await? else {
            self.asking.give_back(channel);
            return Ok(None);
        };
        match error.kind() {
            // It has the same code for a queue whose node is down.
            ErrorKind::ProtocolError(it) if it.get_id() == NOT_FOUND => {
                Ok(Some(it.get_message().to_string()).filter(|why| why.contains("NOT_FOUND - no ")))
            }
            // The user may not ask, or the queue is another's own. It may take the message all the same.
            _ if error.is_amqp_soft_error() => Ok(None),
            _ => Err(error.into()),
        }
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

    async fn inspect(&self) -> Result<(), BoxError> {
        let virtual_host = self.asking.virtual_host().ok_or("the connection was lost")?;
        self.identity.lock().traits = vec![digest(&virtual_host)];
        Ok(())
    }

    async fn ping(&self) -> Result<(), BoxError> {
        self.publishing.require_unblocked()?;
        let ping = async {
            let channel = self.asking.take().await?;
            channel.basic_qos(0, BasicQosOptions::default()).await?;
            self.asking.give_back(channel);
            Ok(())
        };
        timeout(PATIENCE, ping).await.unwrap_or_else(|_| {
            self.asking.abandon();
            Err(format!("it gave no answer within {PATIENCE:?}; check that it is up").into())
        })
    }

    async fn check(&self, _: TxnId, messages: &[Staged], is_busy: bool) -> Result<(), BoxError> {
        self.check_from_memory(messages)?;
        self.publishing.require_unblocked().map_err(Unanswered)?;
        let (since, mut has_asked) = (fresh_for_check(is_busy), is_busy);
        for message in messages {
            let (answers, name) = match &*message.exchange {
                "" if message.needs_queue() && !message.routing_key.is_empty() => {
                    (&self.queues, &*message.routing_key)
                }
                "" => continue,
                exchange => (&self.exchanges, exchange),
            };
            let missing = answers.since(name, since, || self.find_missing(message));
            if let Some(why) = missing.await.map_err(Unanswered)? {
                return Err(format!(
                    "a message to {} would be refused: {why}; declare it",
                    message.route()
                )
                .into());
            }
            has_asked = true;
        }
        if !has_asked {
            let ping = || async { self.ping().await.map(|()| None) };
            self.exchanges.since("", since, ping).await.map_err(Unanswered)?;
        }
        Ok(())
    }

    fn check_from_memory(&self, messages: &[Staged]) -> Result<(), BoxError> {
        // The broker would close the whole connection for this.
        let frame = self.asking.frame_max().unwrap_or(usize::MAX);
        match messages.iter().find(|it| it.properties.len() + FRAME_OVERHEAD > frame) {
            Some(message) => Err(format!("the properties of a message to {} do not fit a frame of {frame} bytes; move data to the body", message.route()).into()),
            None => Ok(()),
        }
    }

    async fn publish(&self, batch: &Batch<Staged>) -> Result<(), BoxError> {
        sending::publish(&self.publishing, &self.streak, batch).await
    }

    fn identity(&self) -> String {
        self.identity.lock().to_string()
    }

    /// A broker tells no id. Another address may lead to it too, but only a name says that it is meant to.
    fn had_identity(&self, identity: &str) -> bool {
        self.identity.lock().compare(identity).is_some_and(
            |Likeness { is_elsewhere, shares_a_trait }| {
                shares_a_trait != Some(false) && !(is_elsewhere && self.is_nameless)
            },
        )
    }
}
