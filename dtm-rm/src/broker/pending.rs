//! A message as a test sees it.

use std::fmt;

/// A message that its transaction will publish if it commits.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingMessage {
    /// Its subject, topic or exchange.
    pub destination: String,
    /// Its Kafka key, or its routing key.
    pub key: Option<Vec<u8>>,
    /// Its headers, without the id that it gets when it is published. Of RabbitMQ's, only texts.
    pub headers: Vec<(String, Vec<u8>)>,
    /// Its body. A tombstone's is empty.
    pub payload: Vec<u8>,
}

impl PendingMessage {
    /// One with no key and no headers.
    pub fn new(destination: &str, payload: &[u8]) -> Self {
        Self {
            destination: destination.into(),
            key: None,
            headers: Vec::new(),
            payload: payload.into(),
        }
    }
}

impl fmt::Debug for PendingMessage {
    /// Leaves out what is users' data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PendingMessage")
            .field("destination", &self.destination)
            .finish_non_exhaustive()
    }
}
