//! One message: as the application makes it, as the log keeps it, and as a consumer gets it.

use std::fmt;

use dtm_core::{BoxError, Error};
use lapin::BasicProperties;
use lapin::protocol::basic::{gen_properties, parse_properties};
use lapin::types::{AMQPValue, ShortString};
use serde::{Deserialize, Serialize};

use crate::PendingMessage;
use crate::broker::TRACE_PARENT;

const MAX_NAME: usize = 255;
/// They must fit one frame, which has 128 KiB unless the connection asks for less.
const MAX_PROPERTIES: usize = 65_536;
const PERSISTENT: u8 = 2;
/// The start of an address for a direct reply, and what a request names to get one.
const DIRECT_REPLY: &str = "amq.rabbitmq.reply-to";
/// The longest `expiration`, in milliseconds.
const TEN_YEARS: u64 = 315_360_000_000;

/// A message for one exchange.
#[derive(Clone)]
#[must_use]
pub struct Message {
    exchange: String,
    routing_key: String,
    body: Vec<u8>,
    properties: BasicProperties,
    is_mandatory: bool,
}

/// A message that [`RabbitMq::consume`](super::RabbitMq::consume) gives to its handler.
#[derive(Clone)]
#[non_exhaustive]
pub struct Received {
    /// The exchange that it was published to.
    pub exchange: String,
    /// Its routing key.
    pub routing_key: String,
    /// Its properties and headers.
    pub properties: BasicProperties,
    /// Its body.
    pub body: Vec<u8>,
}

/// Its postcard encoding is a stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct Staged {
    pub exchange: String,
    pub routing_key: String,
    /// As AMQP 0-9-1 encodes them.
    pub properties: Vec<u8>,
    pub body: Vec<u8>,
    pub is_mandatory: bool,
}

impl Message {
    /// A message that must reach some queue. While none is bound for it, it is kept, and
    /// holds up the later ones of its routing key.
    pub fn new(exchange: &str, routing_key: &str, body: impl AsRef<[u8]>) -> Self {
        let (exchange, routing_key, body) =
            (exchange.into(), routing_key.into(), body.as_ref().into());
        Self {
            exchange,
            routing_key,
            body,
            properties: BasicProperties::default(),
            is_mandatory: true,
        }
    }

    /// A message for one queue, through the default exchange.
    pub fn to_queue(queue: &str, body: impl AsRef<[u8]>) -> Self {
        Self::new("", queue, body)
    }

    /// Sets its properties and headers, which may take 64 KiB.
    pub fn properties(mut self, properties: BasicProperties) -> Self {
        self.properties = properties;
        self
    }

    /// Lets the broker drop it if no queue is bound for it, as for an event that nobody needs yet.
    pub fn optional(mut self) -> Self {
        self.is_mandatory = false;
        self
    }

    pub(super) fn stage(self, trace_parent: &str) -> Result<Staged, Error> {
        let Self { exchange, routing_key, body, properties, is_mandatory } = self;
        if exchange.len().max(routing_key.len()) > MAX_NAME {
            let why =
                format!("an exchange or a routing key has at most {MAX_NAME} bytes; shorten it");
            return Err(Error::Limit(why));
        }
        let is_time = |ms: &ShortString| ms.as_str().parse().is_ok_and(|ms: u64| ms <= TEN_YEARS);
        if !properties.expiration().as_ref().is_none_or(is_time) {
            return Err(Error::Invalid(
                "an `expiration` is a number of milliseconds, up to ten years; change it".into(),
            ));
        }
        if properties.reply_to().as_ref().is_some_and(|it| it.as_str() == DIRECT_REPLY) {
            return Err(Error::Invalid(
                "a direct reply needs the requester's own channel; name a queue in `reply_to`"
                    .into(),
            ));
        }
        let mut headers = properties.headers().clone().unwrap_or_default();
        if !headers.contains_key(TRACE_PARENT) {
            headers.insert(TRACE_PARENT.into(), AMQPValue::LongString(trace_parent.into()));
        }
        let mode = properties.delivery_mode().unwrap_or(PERSISTENT);
        let properties = properties.with_headers(headers).with_delivery_mode(mode);
        let encoded = gen_properties(&properties)(Vec::new().into());
        let encoded =
            encoded.map_err(|error| Error::Invalid(format!("a property is malformed: {error}")))?;
        let staged =
            Staged { exchange, routing_key, properties: encoded.write, body, is_mandatory };
        if staged.properties.len() > MAX_PROPERTIES {
            return Err(Error::Limit(
                "the properties are over 64 KiB; move data to the body".into(),
            ));
        }
        staged.decode_properties().map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(staged)
    }
}

impl Staged {
    pub fn decode_properties(&self) -> Result<BasicProperties, BoxError> {
        let malformed = |_| "its properties cannot be read back; nest its headers less deeply";
        Ok(parse_properties(&self.properties[..]).map_err(malformed)?.1)
    }

    pub fn to_pending(&self) -> PendingMessage {
        let headers =
            self.decode_properties().ok().and_then(|it| it.headers().clone()).unwrap_or_default();
        let texts = headers.inner().iter().filter_map(|(name, value)| {
            Some((name.to_string(), value.as_long_string()?.as_bytes().into()))
        });
        PendingMessage {
            destination: self.exchange.clone(),
            key: Some(self.routing_key.clone().into()),
            headers: texts.collect(),
            payload: self.body.clone(),
        }
    }

    /// Whether it must reach a queue. Some versions return a direct reply even though they deliver it.
    pub fn needs_queue(&self) -> bool {
        self.is_mandatory
            && !(self.exchange.is_empty() && self.routing_key.starts_with(DIRECT_REPLY))
    }

    /// Where it goes, for an error.
    pub fn route(&self) -> String {
        match &*self.exchange {
            "" => format!("the queue {:?}", self.routing_key),
            exchange => format!("{:?} in the exchange {exchange:?}", self.routing_key),
        }
    }
}

impl fmt::Debug for Message {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut message = f.debug_struct("Message");
        message
            .field("exchange", &self.exchange)
            .field("routing_key", &self.routing_key)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Received {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut message = f.debug_struct("Received");
        message
            .field("exchange", &self.exchange)
            .field("routing_key", &self.routing_key)
            .finish_non_exhaustive()
    }
}
